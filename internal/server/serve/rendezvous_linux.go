package serve

import (
	"errors"
	"fmt"
	"net"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// maxPassedFiles is the kernel's SCM_MAX_FD.
const maxPassedFiles = 253

// rendezvousAddr is where a successor finds the serve of an HTTP address. An
// abstract socket has the scope of a port, and like one vanishes with its process.
func rendezvousAddr(httpAddr string) (*net.UnixAddr, error) {
	return &net.UnixAddr{Net: "unix", Name: "@pgfeedback/" + canonical(httpAddr)}, nil
}

// checkPeer stands in for the permissions that an abstract socket lacks.
func checkPeer(conn *net.UnixConn) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var peer *unix.Ucred
	controlErr := raw.Control(func(fd uintptr) { peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	if err := errors.Join(controlErr, err); err != nil {
		return err
	}
	if int(peer.Uid) != os.Geteuid() {
		return fmt.Errorf("the other process belongs to user %d, and this one to %d: run both as one user", peer.Uid, os.Geteuid())
	}
	return nil
}

// parcel holds copies of descriptors until they are sent.
type parcel []int

// add leaves the socket non-blocking, as os.File.Fd would not.
func (p *parcel) add(socket syscall.Conn) error {
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	var copied int
	controlErr := raw.Control(func(fd uintptr) { copied, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	if err := errors.Join(controlErr, err); err != nil {
		return err
	}
	*p = append(*p, copied)
	return nil
}

func (p *parcel) send(conn *net.UnixConn) error {
	_, _, err := conn.WriteMsgUnix([]byte{0}, unix.UnixRights(*p...), nil)
	return err
}

func (p *parcel) close() {
	for _, fd := range *p {
		_ = unix.Close(fd)
	}
}

func receiveFiles(conn *net.UnixConn) ([]*os.File, error) {
	control := make([]byte, unix.CmsgSpace(4*maxPassedFiles))
	_, n, _, _, err := conn.ReadMsgUnix(make([]byte, 1), control)
	if err != nil {
		return nil, err
	}
	messages, err := unix.ParseSocketControlMessage(control[:n])
	if err != nil || len(messages) == 0 {
		return nil, err
	}
	fds, err := unix.ParseUnixRights(&messages[0])
	var files []*os.File
	for _, fd := range fds {
		files = append(files, os.NewFile(uintptr(fd), "inherited"))
	}
	return files, err
}
