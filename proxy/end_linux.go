package proxy

import (
	"errors"
	"io"
	"net"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// maxBacklog is far above what one read can add. Only a peer that provokes TLS
// replies and never reads them gets there.
const maxBacklog = 16 * bulkReadSize

// end is a non-blocking socket that a loop owns.
type end struct {
	relay   *relay
	link    *link
	fd      int
	watched uint32
	// backlog[sent:] is what the socket has not taken yet.
	backlog []byte
	sent    int
	// allowance is how much TLS may still read from the socket for this event.
	allowance int
	drained   bool // nothing more will be read
	shut      bool // nothing more can be written
}

// duplicate returns a descriptor for a connection that outlives its Close,
// which is how a socket leaves the runtime's poller. Wrapped connections do not
// qualify, since their bytes may differ from the socket's.
func duplicate(conn net.Conn) (fd int, err error) {
	var raw syscall.RawConn
	switch conn := conn.(type) {
	case *net.TCPConn:
		raw, err = conn.SyscallConn()
	case *net.UnixConn:
		raw, err = conn.SyscallConn()
	default:
		err = errors.ErrUnsupported
	}
	if err != nil {
		return 0, err
	}
	controlErr := raw.Control(func(original uintptr) { fd, err = unix.FcntlInt(original, unix.F_DUPFD_CLOEXEC, 0) })
	return fd, errors.Join(controlErr, err)
}

// transfer is recv or send. They cannot block, so the scheduler need not know.
func (e *end) transfer(call uintptr, p []byte) (int, syscall.Errno) {
	for {
		n, _, errno := unix.RawSyscall6(call, uintptr(e.fd), uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p)), unix.MSG_NOSIGNAL, 0, 0)
		if errno == 0 {
			return int(n), 0
		}
		if errno != unix.EINTR {
			return 0, errno
		}
	}
}

// Read serves the TLS layer, which takes EAGAIN for a passing timeout.
func (e *end) Read(p []byte) (int, error) {
	if e.allowance <= 0 {
		return 0, unix.EAGAIN
	}
	n, errno := e.transfer(unix.SYS_RECVFROM, p)
	if e.allowance -= n; n < len(p) {
		e.allowance = 0
	}
	switch {
	case errno != 0:
		return 0, errno
	case n == 0:
		return 0, io.EOF
	}
	return n, nil
}

// Write serves the TLS layer, which cannot resume a partial write.
func (e *end) Write(p []byte) (int, error) {
	if len(e.backlog) > maxBacklog {
		e.drained = true
		e.giveUp()
	}
	if !e.shut {
		e.backlog = extend(e.backlog, p)
	}
	return len(p), nil
}

// receive reads what has arrived. more says that TLS may hold further data,
// of which epoll knows nothing.
func (e *end) receive(buffer []byte) (data []byte, more bool) {
	if e.link.tls == nil {
		n, errno := e.transfer(unix.SYS_RECVFROM, buffer)
		e.drained = n == 0 && errno != unix.EAGAIN
		return buffer[:n], false
	}
	for filled := 0; filled < len(buffer); {
		n, err := e.link.tls.Read(buffer[filled:])
		if filled += n; err != nil {
			e.drained = e.drained || !errors.Is(err, unix.EAGAIN)
			return buffer[:filled], false
		}
	}
	return buffer, true
}

// send writes what the socket takes and keeps the rest.
func (e *end) send(p []byte) {
	switch {
	case e.shut || len(p) == 0:
	case e.link.tls != nil:
		if e.link.write(p) != nil {
			e.giveUp()
		}
		e.flush()
	case e.blocked():
		e.backlog = extend(e.backlog, p)
	default:
		if n := e.push(p); !e.shut {
			e.backlog = extend(e.backlog, p[n:])
		}
	}
}

func (e *end) push(p []byte) int {
	n, errno := e.transfer(unix.SYS_SENDTO, p)
	if errno != 0 && errno != unix.EAGAIN {
		e.giveUp()
	}
	return n
}

func (e *end) flush() {
	if !e.blocked() {
		return
	}
	n := e.push(e.backlog[e.sent:])
	if e.sent += n; !e.blocked() {
		e.backlog, e.sent = recycle(e.backlog), 0
	}
}

func (e *end) blocked() bool { return e.sent < len(e.backlog) }

func (e *end) giveUp() { e.shut, e.backlog, e.sent = true, recycle(e.backlog), 0 }

// closeWrite passes on the end of the stream, once the backlog has gone.
func (e *end) closeWrite() {
	if e.shut || e.blocked() {
		return
	}
	e.link.endTLS() // does nothing the second time
	if e.flush(); !e.blocked() {
		_ = unix.Shutdown(e.fd, unix.SHUT_WR)
		e.shut = true
	}
}

// wants returns the events to wait for. Not reading while the other end is
// blocked is what carries back-pressure through the proxy.
func (e *end) wants(other *end) (events uint32) {
	if !e.drained && !other.blocked() && !other.shut {
		events |= unix.EPOLLIN
	}
	if e.blocked() {
		events |= unix.EPOLLOUT
	}
	return events
}
