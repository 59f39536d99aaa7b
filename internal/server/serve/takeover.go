package serve

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/rpc"
	"net/rpc/jsonrpc"
	"os"
	"slices"
	"syscall"
	"time"
)

// predecessor is the serve that this one took over from; handover.go has the exchange.
type predecessor struct {
	offer
	calls      *rpc.Client
	rendezvous *listener
	// learnerSocket is nil if it has no learner, or once ours has the socket.
	learnerSocket *os.File
}

// meetPredecessor returns nil if no serve runs at that HTTP address.
func meetPredecessor(httpAddr string) (*predecessor, spareListeners, error) {
	addr, err := rendezvousAddr(httpAddr)
	if err != nil {
		return nil, nil, err
	}
	conn, err := net.DialUnix("unix", nil, addr)
	if errors.Is(err, syscall.ECONNREFUSED) {
		return nil, nil, nil
	} else if err != nil {
		return nil, nil, err
	}
	p := new(predecessor)
	listeners, err := p.receiveOffer(conn)
	if err != nil {
		_ = conn.Close()
		if errors.Is(err, syscall.ECONNRESET) || errors.Is(err, io.EOF) {
			return nil, nil, nil // it was on its way out
		}
		return nil, nil, err
	}
	p.calls = jsonrpc.NewClient(conn)
	return p, listeners, nil
}

func (p *predecessor) receiveOffer(conn *net.UnixConn) (listeners spareListeners, _ error) {
	if err := checkPeer(conn); err != nil {
		return nil, err
	}
	_ = conn.SetDeadline(time.Now().Add(handoverTimeout))
	files, err := receiveFiles(conn)
	if err == nil {
		err = json.NewDecoder(conn).Decode(&p.offer)
	}
	if err != nil {
		return nil, fmt.Errorf("it does not answer: %w", err)
	}
	if p.Store != "" && len(files) > 1 {
		p.learnerSocket = files[1]
		files = slices.Delete(files, 1, 2)
	}
	names := append([]string{""}, p.Listeners...)
	if len(files) != len(names) {
		return nil, errors.New("not all of its sockets arrived: check the limit on open files")
	}
	for i, file := range files {
		l, err := inheritListener(names[i], file)
		if err != nil {
			listeners.close()
			return nil, err
		}
		listeners = append(listeners, l)
	}
	p.rendezvous = listeners[0]
	return listeners[1:], conn.SetDeadline(time.Time{})
}

// call returns the zero Reply, and no error, if there is no predecessor or it has ended.
func call[Reply, Request any](ctx context.Context, p *predecessor, method string, request Request) (none Reply, _ error) {
	if p == nil {
		return none, nil
	}
	reply := new(Reply)
	select {
	case <-ctx.Done():
		return none, fmt.Errorf("the previous serve (pid %d) does not answer: %w", p.PID, ctx.Err())
	case done := <-p.calls.Go("Predecessor."+method, request, reply, nil).Done:
		if refusal, ok := errors.AsType[rpc.ServerError](done.Error); ok {
			return none, fmt.Errorf("the previous serve (pid %d): %w", p.PID, refusal)
		}
		return *reply, nil
	}
}

// retirePredecessor is for when this process accepts on all its listeners.
func (s *Server) retirePredecessor(ctx context.Context) {
	if s.predecessor == nil {
		return
	}
	taken := Retirement{PID: os.Getpid(), Store: s.learner != nil && s.learner.store == s.predecessor.Store}
	for _, l := range s.allListeners() {
		taken.Addresses = append(taken.Addresses, l.Addr().String())
	}
	ctx, cancel := context.WithTimeout(ctx, handoverTimeout)
	defer cancel()
	if _, err := call[struct{}](ctx, s.predecessor, "Retire", taken); err != nil {
		s.logger.Warn("the previous serve may still accept clients and hold the store: stop it", "error", err)
		return
	}
	s.logger.Info("took over; send the previous serve a SIGTERM to drain it", "previous_pid", s.predecessor.PID)
}

func (p *predecessor) close() {
	_ = p.calls.Close()
	_ = p.rendezvous.Close()
	if p.learnerSocket != nil {
		_ = p.learnerSocket.Close()
	}
}
