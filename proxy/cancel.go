package proxy

import (
	"context"
	"errors"
	"io"
	"time"
)

// abandonTimeout bounds the cancel request for a session that Shutdown cut short.
const abandonTimeout = time.Second

// cancelKey is the body of BackendKeyData, and of a cancel request after its
// code: a process ID and a secret of up to 256 bytes.
type cancelKey string

// forwardCancel sends a cancel request to the server that issued the key. An
// unknown key may come from a session of another proxy before the same server.
func (s *Server) forwardCancel(ctx context.Context, key cancelKey) {
	s.mu.Lock()
	known, ok := s.backends[key]
	s.mu.Unlock()
	routes := []route{known}
	if !ok {
		routes = s.routes(ctx)
	}
	var failures []error
	for _, r := range routes {
		err := r.cancel(ctx, key)
		if err == nil {
			s.counters.cancels.Add(1)
			return
		}
		failures = append(failures, err)
	}
	s.log.warn("cannot forward a cancel request", "error", errors.Join(failures...))
}

// cancel returns once the server has hung up. Clients wait for that, lest the
// request hit their next statement.
func (r route) cancel(ctx context.Context, key cancelKey) error {
	server, err := r.connect(ctx, func(server *link) error {
		return server.write(startupPacket(cancelRequestCode, []byte(key)))
	})
	if err != nil {
		return err
	}
	defer server.close()
	return server.within(ctx, func() error {
		_, _ = io.Copy(io.Discard, server) // a reset is as good as a close
		return nil
	})
}
