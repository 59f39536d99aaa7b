package proxy

import (
	"errors"
	"runtime"
	"sync"

	"golang.org/x/sys/unix"
)

const (
	maxLoops  = 16
	maxEvents = 128
)

// loops are the event loops of a Server, started as sessions need them.
type loops struct {
	mu      sync.Mutex
	started []*loop
	turn    int
	running sync.WaitGroup
}

// adopt moves a session to a loop. If it cannot, the session is left as it was.
func (ls *loops) adopt(s *session) bool {
	l, err := ls.pick()
	if err != nil {
		s.server.log.warn("cannot start an event loop; relaying with goroutines", "error", err)
		return false
	}
	r, ok := newRelay(l, s)
	if !ok {
		return false
	}
	waker := func() { l.post(r) }
	s.waker.Store(&waker)
	waker()
	return true
}

// pick deals sessions out in turn. Half the processors are left to the observer,
// and fewer loops find more work at each wake-up.
func (ls *loops) pick() (*loop, error) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if len(ls.started) < min(max(runtime.GOMAXPROCS(0)/2, 1), maxLoops) {
		l, err := newLoop()
		if err != nil {
			return nil, err
		}
		ls.started = append(ls.started, l)
		ls.running.Go(l.run)
	}
	ls.turn++
	return ls.started[ls.turn%len(ls.started)], nil
}

// stop ends the loops once they have no sessions.
func (ls *loops) stop() {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	for _, l := range ls.started {
		l.post(nil)
	}
	ls.started = nil
	ls.running.Wait()
}

// loop relays many sessions on one goroutine with shared buffers. Its epoll is
// level-triggered: whatever a read leaves behind, data or the end of the
// stream, is reported again, so one read for each event is enough.
type loop struct {
	epoll, wakeup int
	ends          []*end // by descriptor
	// buffer holds what is being relayed, and sealed the TLS records that it came from.
	// It also has room for the few records that TLS may have read ahead.
	buffer, sealed []byte

	mu      sync.Mutex
	inbox   []*relay // to be looked at; nil stops the loop
	stopped bool
}

func newLoop() (*loop, error) {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	wakeup, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, errors.Join(err, unix.Close(epoll))
	}
	if err := unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, wakeup, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(wakeup)}); err != nil {
		return nil, errors.Join(err, unix.Close(epoll), unix.Close(wakeup))
	}
	return &loop{epoll: epoll, wakeup: wakeup, buffer: make([]byte, 3*bulkReadSize), sealed: make([]byte, bulkReadSize)}, nil
}

func (l *loop) post(r *relay) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.stopped {
		return
	}
	if l.inbox = append(l.inbox, r); len(l.inbox) == 1 {
		_, _ = unix.Write(l.wakeup, []byte{1, 0, 0, 0, 0, 0, 0, 1}) // nonzero in either byte order
	}
	l.stopped = r == nil
}

func (l *loop) run() {
	events := make([]unix.EpollEvent, maxEvents)
	var own thread
	defer own.claim(false)
	for {
		n, _ := unix.EpollWait(l.epoll, events, -1) // only a signal can fail it
		rung := false
		for _, event := range events[:max(n, 0)] {
			if int(event.Fd) == l.wakeup {
				rung = true
			} else if e := l.ends[event.Fd]; e != nil {
				e.relay.handle(e, event.Events)
			}
		}
		// New sessions come last, as they may reuse descriptors that these events name.
		if rung && !l.readInbox() {
			_, _ = unix.Close(l.epoll), unix.Close(l.wakeup)
			return
		}
		own.served(n)
	}
}

func (l *loop) readInbox() (goOn bool) {
	l.mu.Lock()
	_, _ = unix.Read(l.wakeup, l.buffer[:8])
	inbox := l.inbox
	l.inbox = nil
	l.mu.Unlock()
	for _, r := range inbox {
		if r == nil {
			return false
		}
		r.attend()
	}
	return true
}

// watch sets the events that an end waits for. With none it leaves the epoll
// set, which would otherwise report a hang-up over and over.
func (l *loop) watch(e *end, events uint32) error {
	if events == e.watched {
		return nil
	}
	if missing := e.fd + 1 - len(l.ends); missing > 0 {
		l.ends = append(l.ends, make([]*end, missing)...)
	}
	op := unix.EPOLL_CTL_MOD
	l.ends[e.fd] = e
	if e.watched == 0 {
		op = unix.EPOLL_CTL_ADD
	} else if events == 0 {
		op, l.ends[e.fd] = unix.EPOLL_CTL_DEL, nil
	}
	e.watched = events
	return unix.EpollCtl(l.epoll, op, e.fd, &unix.EpollEvent{Events: events, Fd: int32(e.fd)})
}
