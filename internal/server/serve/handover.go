package serve

import (
	"context"
	"encoding/json"
	"errors"
	"net"
	"net/rpc"
	"net/rpc/jsonrpc"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/pgfeedback/pgfeedback/proxy"
)

// This file is the running process's side of --take-over, and takeover.go its
// successor's. Different releases meet here, so the exchange may only gain fields.
//
//  1. The successor connects to the rendezvous socket, and both check the other's user.
//  2. It gets one byte with descriptors: the rendezvous socket, the learner's socket
//     if the offer has a Store, then the offer's Listeners. The offer follows as JSON.
//  3. Once it accepts on them it calls Retire, by JSON-RPC on the same connection.
//  4. The predecessor stops accepting and ends its learner. Its batches still go to
//     the learner's socket, where they wait for the successor's learner.
//
// The predecessor keeps its descriptors, and resumes if the rendezvous falls vacant.

const (
	// handoverTimeout bounds each step, which may include a learner's exit.
	handoverTimeout = exitTimeout + 10*time.Second
	vacancyInterval = 100 * time.Millisecond
	// settleTime lets the last clients that a predecessor accepted log in and
	// begin their work, before a drain would take them for idle.
	settleTime = 2 * time.Second
)

type offer struct {
	PID int
	// Listeners are names.
	Listeners []string
	// Store is the absolute path of the data directory, and Token its learner's.
	Store, Token string
}

// Retirement is what a successor has taken.
type Retirement struct {
	PID int
	// Addresses are all that it listens on.
	Addresses []string
	Store     bool
}

// succession is a Server's standing towards successors.
type succession struct {
	mu sync.Mutex
	// rendezvous is nil while another process has it.
	rendezvous *listener
	// retired is when a successor took over; zero if none has.
	retired time.Time
	ended   bool
}

func (s *succession) retiredAt() time.Time {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.retired
}

func (s *succession) end() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ended = true
	if s.rendezvous != nil {
		_ = s.rendezvous.Close()
	}
}

func (s *Server) listenForSuccessor() (*listener, error) {
	addr, err := rendezvousAddr(s.HTTPAddr())
	if err != nil {
		return nil, err
	}
	socket, err := net.ListenUnix("unix", addr)
	if err != nil {
		return nil, err
	}
	l := newListener("", socket)
	l.share() // it has no path
	return l, nil
}

// openRendezvous lets a successor find this process.
func (s *Server) openRendezvous(ctx context.Context) {
	var err error
	if s.predecessor != nil {
		s.succession.rendezvous = s.predecessor.rendezvous
	} else {
		s.succession.rendezvous, err = s.listenForSuccessor()
	}
	if err == nil {
		go s.awaitSuccessors(ctx, s.succession.rendezvous)
	} else if !errors.Is(err, errors.ErrUnsupported) {
		s.logger.Warn("--take-over will not find this process", "error", err)
	}
}

// awaitSuccessors deals with one at a time.
func (s *Server) awaitSuccessors(ctx context.Context, rendezvous *listener) {
	for {
		conn, err := rendezvous.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil {
			err = s.handOver(ctx, conn.(*net.UnixConn), rendezvous)
		}
		if err != nil {
			s.logger.Warn("a successor could not take over", "error", err)
			time.Sleep(vacancyInterval)
		}
	}
}

// handOver returns once the successor has taken over, or given up.
func (s *Server) handOver(ctx context.Context, conn *net.UnixConn, rendezvous *listener) error {
	_ = conn.SetDeadline(time.Now().Add(handoverTimeout))
	if err := s.sendOffer(conn, rendezvous); err != nil {
		_ = conn.Close()
		return err
	}
	retired := make(chan struct{})
	calls := rpc.NewServer()
	service := &Predecessor{server: s, ctx: ctx, onRetire: sync.OnceFunc(func() {
		_ = conn.SetDeadline(time.Time{})
		close(retired)
	})}
	if err := calls.Register(service); err != nil {
		return errors.Join(err, conn.Close())
	}
	gone := make(chan struct{})
	go func() {
		defer close(gone)
		calls.ServeCodec(jsonrpc.NewServerCodec(conn))
	}()
	select {
	case <-retired:
		return nil
	case <-gone:
		return errors.New("it gave up; its log says why")
	}
}

func (s *Server) sendOffer(conn *net.UnixConn, rendezvous *listener) error {
	if err := checkPeer(conn); err != nil {
		return err
	}
	terms := offer{PID: os.Getpid()}
	var files parcel
	defer files.close()
	if err := files.add(rendezvous); err != nil {
		return err
	}
	if s.learner != nil {
		terms.Store = s.learner.store
		terms.Token = s.learner.orders.Token
		if err := files.add(s.learner.socket); err != nil {
			return err
		}
	}
	for _, l := range s.allListeners() {
		l.share()
		// A drain has closed the clients' listeners, and the successor opens its own.
		if files.add(l) == nil {
			terms.Listeners = append(terms.Listeners, l.name)
		}
	}
	if err := files.send(conn); err != nil {
		return err
	}
	return json.NewEncoder(conn).Encode(terms)
}

// Predecessor has the calls that a successor makes; net/rpc needs them exported.
type Predecessor struct {
	server   *Server
	ctx      context.Context
	onRetire func()
}

// Retire returns once the store is free.
func (p *Predecessor) Retire(taken Retirement, _ *struct{}) error {
	s := p.server
	s.succession.mu.Lock()
	defer s.succession.mu.Unlock()
	defer p.onRetire()
	if s.succession.rendezvous == nil {
		return errors.New("another process has taken over already")
	}
	_ = s.succession.rendezvous.Close()
	s.succession.rendezvous = nil
	s.succession.retired = time.Now()
	for _, l := range s.allListeners() {
		if slices.Contains(taken.Addresses, l.Addr().String()) {
			l.pause()
		}
	}
	s.http.SetKeepAlivesEnabled(false)
	if taken.Store && s.learner != nil {
		s.learner.yield()
	}
	s.logger.Info("a successor has taken over; the open sessions go on here until SIGTERM", "successor_pid", taken.PID)
	go s.awaitVacancy(p.ctx)
	return nil
}

// Accept takes new clients again, for a successor that is about to stop.
func (p *Predecessor) Accept(_ struct{}, accepting *bool) error {
	*accepting = !p.server.draining.Load()
	for _, l := range p.server.listeners {
		l.resume()
	}
	return nil
}

// Flush hands on all that has been relayed.
func (p *Predecessor) Flush(_ struct{}, _ *struct{}) error { return p.server.flushAll(p.ctx) }

// Sessions lists the sessions that are left.
func (p *Predecessor) Sessions(_ struct{}, sessions *[]proxy.Session) error {
	*sessions = p.server.sessions(p.ctx)
	return nil
}

// awaitVacancy resumes when the successor, and any of its own, have ended.
func (s *Server) awaitVacancy(ctx context.Context) {
	for sleep(ctx, vacancyInterval) {
		if rendezvous, err := s.listenForSuccessor(); err == nil {
			s.resume(ctx, rendezvous)
			return
		}
	}
}

func (s *Server) resume(ctx context.Context, rendezvous *listener) {
	s.succession.mu.Lock()
	defer s.succession.mu.Unlock()
	if s.succession.ended {
		_ = rendezvous.Close()
		return
	}
	s.succession.rendezvous = rendezvous
	s.succession.retired = time.Time{}
	if s.learner != nil {
		s.learner.start()
	}
	s.http.SetKeepAlivesEnabled(true)
	for _, l := range s.allListeners() {
		l.resume()
	}
	s.logger.Warn("the successor has ended; this process serves again")
	go s.awaitSuccessors(ctx, rendezvous)
}

// sleep reports whether the time passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
