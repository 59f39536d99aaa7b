package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Server relays clients to PostgreSQL.
type Server struct {
	opts        Options
	capacity    capacity
	upstream    upstream
	balancers   networks
	certificate atomic.Pointer[tls.Certificate]
	counters    counters
	log         throttledLog
	loops       loops
	portable    bool // relay with goroutines even where there are loops

	// draining ends when Shutdown begins, forcing when it runs out of time.
	draining, forcing context.Context
	drain, force      context.CancelFunc
	running           sync.WaitGroup

	mu        sync.Mutex
	listeners map[net.Listener]struct{}
	sessions  map[*session]*Session // nil until the server has accepted it
	backends  map[cancelKey]route
}

// New checks the options and loads the certificates. It connects to nothing.
func New(opts Options) (*Server, error) {
	if err := opts.Validate(); err != nil {
		return nil, err
	}
	opts = opts.withDefaults()
	s := &Server{
		opts:      opts,
		capacity:  capacityFor(opts.MaxConnections, openFileLimit()),
		log:       throttledLog{logger: opts.Logger, topics: map[string]logTopic{}},
		listeners: map[net.Listener]struct{}{},
		sessions:  map[*session]*Session{},
		backends:  map[cancelKey]route{},
	}
	s.balancers, _ = parseNetworks(opts.ProxyProtocolFrom) // validated
	if err := s.ReloadCertificates(); err != nil {
		return nil, err
	}
	if s.capacity.seats < opts.MaxConnections {
		opts.Logger.Info("the limit on open files lowers the connection limit; raise it with ulimit -n or LimitNOFILE",
			"open_files", openFileLimit(), "connections", s.capacity.seats)
	}
	s.draining, s.drain = context.WithCancel(context.Background())
	s.forcing, s.force = context.WithCancel(context.Background())
	return s, nil
}

// ReloadCertificates reads the certificate, its key and the upstream's root
// certificates again, for new connections. After an error the old ones stay.
func (s *Server) ReloadCertificates() error {
	routes, err := parseUpstream(s.opts.Upstream, s.opts.Hosts != nil)
	if err != nil {
		return err
	}
	if s.opts.CertFile != "" {
		certificate, err := tls.LoadX509KeyPair(s.opts.CertFile, s.opts.KeyFile)
		if err != nil {
			return fmt.Errorf("load certificate %s with key %s: %w", s.opts.CertFile, s.opts.KeyFile, err)
		}
		s.certificate.Store(&certificate)
	}
	s.upstream.Store(&routes)
	return nil
}

// Serve accepts clients until Shutdown, and then returns nil. It closes the
// listener. It may run for several listeners at once.
func (s *Server) Serve(listener net.Listener) error {
	defer func() { _ = listener.Close() }()
	if s.upstream.leadsTo(listener.Addr()) {
		return fmt.Errorf("the upstream is the proxy's own address %s: point it at PostgreSQL", listener.Addr())
	}
	if !s.addListener(listener) {
		return nil
	}
	defer s.removeListener(listener)
	for {
		conn, err := listener.Accept()
		switch {
		case err == nil:
			s.admit(conn)
		case s.draining.Err() != nil:
			return nil //nolint:nilerr // Shutdown closed the listener
		case errors.Is(err, net.ErrClosed):
			return fmt.Errorf("accept: %w", err)
		default: // out of descriptors or memory, which passes as sessions end
			s.log.warn("cannot accept a client; check the limit on open files", "error", err)
			time.Sleep(20 * time.Millisecond)
		}
	}
}

func (s *Server) addListener(listener net.Listener) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.draining.Err() != nil {
		return false
	}
	s.listeners[listener] = struct{}{}
	return true
}

func (s *Server) removeListener(listener net.Listener) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.listeners, listener)
}

func (s *Server) admit(conn net.Conn) {
	s.counters.accepted.Add(1)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.draining.Err() != nil || len(s.sessions)-s.capacity.spare >= s.capacity.seats {
		s.counters.rejected.Add(1)
		_ = conn.Close()
		return
	}
	session := &session{server: s, client: newLink(conn), addr: conn.RemoteAddr()}
	s.sessions[session] = nil
	s.running.Add(1)
	go session.run()
}

// takeSeat counts a session against MaxConnections, if there is room.
func (s *Server) takeSeat() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.counters.active.Load() >= int64(s.capacity.seats) {
		return false
	}
	s.counters.active.Add(1)
	return true
}

// Shutdown stops accepting and ends each session, with error 57P01, as soon as
// it is outside a transaction. When ctx ends it cancels and closes the rest and
// returns ctx's error. Every Tap has been closed by the time it returns.
func (s *Server) Shutdown(ctx context.Context) error {
	s.mu.Lock()
	s.drain()
	for listener := range s.listeners {
		_ = listener.Close()
	}
	s.mu.Unlock()
	s.wakeSessions()

	var cutShort atomic.Bool
	stop := context.AfterFunc(ctx, func() {
		s.mu.Lock()
		cutShort.Store(len(s.sessions) > 0)
		s.mu.Unlock()
		s.force()
		s.wakeSessions()
	})
	defer stop()
	s.running.Wait()
	s.loops.stop()
	if cutShort.Load() {
		return fmt.Errorf("drain sessions: %w", ctx.Err())
	}
	return nil
}

func (s *Server) wakeSessions() {
	s.mu.Lock()
	sessions := slices.Collect(maps.Keys(s.sessions))
	s.mu.Unlock()
	for _, session := range sessions {
		session.wake()
	}
}
