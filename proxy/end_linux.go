package proxy

import (
	"errors"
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
	sealed  []byte // TLS records in the loop's buffer, during receive
	drained bool   // nothing more will be read
	shut    bool   // nothing more can be written
	reset   bool   // the connection broke, and did not just end
	hungUp  bool   // epoll has reported EPOLLHUP, which it would repeat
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

// Read serves the TLS layer, which takes EAGAIN for a passing timeout and keeps
// the start of a record until the rest has come.
func (e *end) Read(p []byte) (int, error) {
	if len(e.sealed) == 0 {
		return 0, unix.EAGAIN
	}
	n := copy(p, e.sealed)
	e.sealed = e.sealed[n:]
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

// receive returns what has arrived, in the loop's buffer.
func (e *end) receive() []byte {
	l := e.relay.loop
	if e.link.tls == nil {
		return l.buffer[:e.pull(l.buffer[:bulkReadSize])]
	}
	e.sealed = l.sealed[:e.pull(l.sealed)]
	for filled := 0; ; {
		n, err := e.link.tls.Read(l.buffer[filled:])
		filled += n
		if err != nil || filled == len(l.buffer) {
			e.drained = e.drained || !errors.Is(err, unix.EAGAIN)
			e.sealed = nil
			return l.buffer[:filled]
		}
	}
}

func (e *end) pull(into []byte) int {
	n, errno := e.transfer(unix.SYS_RECVFROM, into)
	e.drained = n == 0 && errno != unix.EAGAIN
	e.reset = e.reset || (e.drained && errno != 0)
	return n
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
		e.reset = true
		e.giveUp()
	}
	return n
}

func (e *end) flush() {
	if !e.blocked() {
		return
	}
	n := e.push(e.backlog[e.sent:])
	e.sent += n
	if !e.blocked() {
		e.backlog, e.sent = recycle(e.backlog), 0
	}
}

func (e *end) blocked() bool { return e.sent < len(e.backlog) }

// hasUnsent reports whether bytes wait for the peer to read, here or in a TCP socket.
func (e *end) hasUnsent() bool {
	queued, err := unix.IoctlGetUint32(e.fd, unix.SIOCOUTQNSD)
	return e.blocked() || (err == nil && queued > 0)
}

func (e *end) giveUp() {
	e.shut = true
	e.backlog = recycle(e.backlog)
	e.sent = 0
}

// closeWrite passes on the end of the stream, once the backlog has gone.
func (e *end) closeWrite() {
	if e.shut || e.blocked() {
		return
	}
	e.link.endTLS() // does nothing the second time
	e.flush()
	if !e.blocked() {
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
