package serve

import (
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/server/config"
	"github.com/pgfeedback/pgfeedback/proxy"
)

const (
	// firstActivatedFD is SD_LISTEN_FDS_START of sd_listen_fds(3).
	firstActivatedFD = 3
	// httpName is the HTTP listener's name, here and as a socket unit's FileDescriptorName.
	httpName = "http"
)

type socketListener interface {
	net.Listener
	syscall.Conn
	SetDeadline(time.Time) error
}

// listener can leave its socket to another process for a while, without closing it.
type listener struct {
	socketListener
	// name is httpName, or the address as --listen spelled it.
	name string

	mu sync.Mutex
	// resumed is not nil while another process accepts.
	resumed chan struct{}
	// ownsPath says that no other process has this Unix socket, so Close removes it.
	ownsPath bool
}

func newListener(name string, socket net.Listener) *listener {
	l := &listener{socketListener: socket.(socketListener), name: name}
	if unix, ok := socket.(*net.UnixListener); ok {
		unix.SetUnlinkOnClose(false)
		l.ownsPath = true
	}
	return l
}

// inheritListener closes the file.
func inheritListener(name string, file *os.File) (*listener, error) {
	defer file.Close()
	socket, err := net.FileListener(file)
	if err != nil {
		return nil, err
	}
	l := newListener(name, socket)
	l.share()
	return l, nil
}

func (l *listener) Accept() (net.Conn, error) {
	for {
		conn, err := l.socketListener.Accept()
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return conn, err
		}
		l.mu.Lock()
		resumed := l.resumed
		l.mu.Unlock()
		if resumed != nil {
			<-resumed
		}
	}
}

func (l *listener) pause() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.resumed == nil && l.SetDeadline(time.Unix(1, 0)) == nil {
		l.resumed = make(chan struct{})
	}
}

func (l *listener) resume() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.resumed != nil {
		_ = l.SetDeadline(time.Time{})
		close(l.resumed)
		l.resumed = nil
	}
}

func (l *listener) share() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.ownsPath = false
}

func (l *listener) Close() error {
	l.mu.Lock()
	if l.ownsPath {
		l.ownsPath = false
		_ = os.Remove(l.Addr().String())
	}
	l.mu.Unlock()
	defer l.resume()
	return l.socketListener.Close()
}

// canonical spells the addresses that mean one socket in one way.
func canonical(addr string) string {
	if strings.Contains(addr, "/") {
		return addr
	}
	resolved, err := net.ResolveTCPAddr("tcp", addr)
	if err != nil {
		return addr
	}
	if resolved.IP.IsUnspecified() {
		resolved.IP = nil
	}
	return resolved.String()
}

// spareListeners were opened by another process.
type spareListeners []*listener

// take removes the listener with that name or address; nil if there is none.
func (s *spareListeners) take(name, addr string) *listener {
	i := slices.IndexFunc(*s, func(l *listener) bool { return l.name == name || canonical(l.Addr().String()) == canonical(addr) })
	if i < 0 {
		return nil
	}
	l := (*s)[i]
	l.name = name
	*s = slices.Delete(*s, i, i+1)
	return l
}

func (s *spareListeners) close() {
	for _, l := range *s {
		_ = l.Close()
	}
	*s = nil
}

// activatedListeners returns the sockets that systemd has passed to this process.
func activatedListeners() (all spareListeners, _ error) {
	if os.Getenv("LISTEN_PID") != strconv.Itoa(os.Getpid()) {
		return nil, nil
	}
	count, _ := strconv.Atoi(os.Getenv("LISTEN_FDS"))
	names := strings.Split(os.Getenv("LISTEN_FDNAMES"), ":")
	for _, variable := range []string{"LISTEN_PID", "LISTEN_FDS", "LISTEN_FDNAMES"} {
		_ = os.Unsetenv(variable)
	}
	for i := range count {
		l, err := inheritListener("", os.NewFile(uintptr(firstActivatedFD+i), "activated"))
		if err != nil {
			all.close()
			return nil, fmt.Errorf("take socket %d from systemd: %w; the socket unit needs ListenStream= and Accept=no", i+1, err)
		}
		l.name = l.Addr().String()
		if i < len(names) && names[i] == httpName {
			l.name = httpName
		}
		all = append(all, l)
	}
	return all, nil
}

// listen gets each address from systemd, from the predecessor, or else from the system.
func (s *Server) listen() error {
	activated, err := activatedListeners()
	if err != nil {
		return err
	}
	defer activated.close()
	httpAddr := s.settings.HTTP
	s.httpListener = activated.take(httpName, httpAddr)
	if s.httpListener != nil {
		httpAddr = s.httpListener.Addr().String()
		if !config.IsLoopback(httpAddr) && s.settings.HTTPToken == "" {
			return fmt.Errorf("systemd's HTTP socket %s is beyond loopback, where anybody could read the queries: set --http-token", httpAddr)
		}
	}
	var offered spareListeners
	defer offered.close()
	if s.settings.TakeOver {
		s.predecessor, offered, err = meetPredecessor(httpAddr)
		if err != nil {
			return fmt.Errorf("take over from the serve at %s: %w", httpAddr, err)
		}
	}
	if s.httpListener == nil {
		s.httpListener, err = s.open(&offered, httpName, httpAddr, "--http")
	}
	if err != nil || s.settings.Role == config.Learner {
		return err
	}
	if len(activated) > 0 {
		s.listeners = slices.Clone(activated)
		activated = nil
		return nil
	}
	for _, addr := range s.settings.Listen {
		l, err := s.open(&offered, addr, addr, "--listen")
		if err != nil {
			return err
		}
		s.listeners = append(s.listeners, l)
	}
	return nil
}

func (s *Server) open(offered *spareListeners, name, addr, flag string) (*listener, error) {
	if l := offered.take(name, addr); l != nil {
		return l, nil
	}
	socket, err := proxy.Listen(addr)
	switch {
	case err == nil:
		return newListener(name, socket), nil
	case s.settings.TakeOver:
		return nil, fmt.Errorf("%w, and no running serve with the same --http hands it over: stop what uses that address, or choose another with %s", err, flag)
	}
	return nil, fmt.Errorf("%w: stop what uses that address, choose another with %s, or replace a running serve with --take-over", err, flag)
}

func (s *Server) allListeners() []*listener {
	if s.httpListener == nil {
		return s.listeners
	}
	return append(slices.Clone(s.listeners), s.httpListener)
}
