// Package serve runs pgfeedback's server as two processes.
//
// The first relays, and answers HTTP. The second, started from the same binary,
// holds the SQL parser, the store and the models: C code and memory-mapped files,
// whose faults no recover can catch. When it dies it is started again, and the
// clients notice nothing. The two talk over loopback with a secret made for the run.
//
// In a fleet a broker stands between the two. A relay has no second process, and a
// learner's first only answers HTTP and restarts the second.
package serve

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/capture"
	"github.com/pgfeedback/pgfeedback/internal/catalog"
	"github.com/pgfeedback/pgfeedback/internal/config"
	"github.com/pgfeedback/pgfeedback/proxy"
)

// flushTimeout bounds the wait, at shutdown, for the last executions to be stored.
const flushTimeout = 15 * time.Second

// Server is a running pgfeedback. Parts that its role does not need are nil.
type Server struct {
	settings *config.Settings
	logger   *slog.Logger

	listeners    []net.Listener
	proxy        *proxy.Server
	capture      *capture.Capture
	learner      *supervisor
	uplink       *uplink
	httpListener net.Listener
	http         *http.Server

	stop   context.CancelFunc
	failed chan error
}

// Start returns once clients can connect. Logs of both processes go to log.
func Start(settings *config.Settings, log io.Writer) (_ *Server, err error) {
	log = shareable(log)
	ctx, stop := context.WithCancel(context.Background())
	s := &Server{settings: settings, logger: settings.UseLog(log), stop: stop, failed: make(chan error, len(settings.Listen)+1)}
	defer func() {
		if err != nil {
			s.release()
		}
	}()
	if s.httpListener, err = net.Listen("tcp", settings.HTTP); err != nil {
		return nil, fmt.Errorf("%w: stop what uses that address, or choose another with --http", err)
	}
	sink, err := s.openSink(log)
	if err != nil {
		return nil, err
	}
	if settings.Role != config.Learner {
		if err := s.startRelay(ctx, sink); err != nil {
			return nil, err
		}
	}
	if s.learner != nil {
		s.learner.start()
	}
	if s.uplink != nil {
		s.uplink.start(ctx, s.capture)
	}
	s.http = newHTTPServer(s.front(), s.logger)
	go func() { s.failed <- s.http.Serve(s.httpListener) }()
	s.logger.Info("serving", "listen", s.Addr(), "http", s.HTTPAddr(), "role", string(settings.Role), "learning", settings.Learning)
	return s, nil
}

// openSink prepares the role's way to a learner; nil if nothing is learned.
func (s *Server) openSink(log io.Writer) (_ capture.Sink, err error) {
	switch {
	case !s.settings.Learning:
		return nil, nil
	case s.settings.Role == config.Relay:
		s.uplink, err = newUplink(s.settings)
		return s.uplink, err
	case s.settings.Role == config.Learner:
		// The child could only report a wrong path by dying.
		if err := s.settings.Fleet.CheckFiles(); err != nil {
			return nil, err
		}
	}
	s.learner, err = newSupervisor(s.settings, log)
	return s.learner, err
}

func newHTTPServer(handler http.Handler, logger *slog.Logger) *http.Server {
	return &http.Server{
		Handler: handler, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: 2 * time.Minute,
		ErrorLog: slog.NewLogLogger(logger.Handler(), slog.LevelWarn),
	}
}

func (s *Server) startRelay(ctx context.Context, sink capture.Sink) (err error) {
	opts := s.settings.Proxy
	opts.Upstream = s.settings.Observe.Upstream
	if sink != nil {
		s.capture = capture.New(s.settings.CaptureOptions(), sink)
		opts.Observer = s.capture
		go s.capture.Run(ctx)
	}
	if s.proxy, err = proxy.New(opts); err != nil {
		return err
	}
	for _, addr := range s.settings.Listen {
		listener, err := proxy.Listen(addr)
		if err != nil {
			return fmt.Errorf("%w: stop what uses that address, or choose another with --listen", err)
		}
		s.listeners = append(s.listeners, listener)
	}
	for _, listener := range s.listeners {
		go func() { s.failed <- s.proxy.Serve(listener) }()
	}
	if slices.ContainsFunc(s.settings.Listen, func(addr string) bool { return !config.IsLoopback(addr) }) {
		go func() {
			if catalog.Trusts(ctx, opts.Upstream) {
				s.logger.Warn(catalog.TrustWarning)
			}
		}()
	}
	return nil
}

// Addr is the first address that clients connect to; empty for a learner.
func (s *Server) Addr() string {
	if len(s.listeners) == 0 {
		return ""
	}
	return s.listeners[0].Addr().String()
}

// HTTPAddr is the address of the web report and the API.
func (s *Server) HTTPAddr() string { return s.httpListener.Addr().String() }

// Failed yields an error if a listener stops before Shutdown.
func (s *Server) Failed() <-chan error { return s.failed }

// Reload reads the certificates again.
func (s *Server) Reload() {
	if s.proxy == nil {
		return
	}
	if err := s.proxy.ReloadCertificates(); err != nil {
		s.logger.Error("the certificates were not reloaded; the old ones stay in use", "error", err)
	} else {
		s.logger.Info("certificates reloaded")
	}
}

// Shutdown lets transactions finish until the drain timeout or the end of ctx,
// then stores what was relayed and stops.
func (s *Server) Shutdown(ctx context.Context) {
	if s.proxy != nil {
		s.logger.Info("draining", "connections", s.proxy.Stats().Active, "timeout", s.settings.DrainTimeout)
		drain, cancel := context.WithTimeout(ctx, s.settings.DrainTimeout)
		defer cancel()
		if err := s.proxy.Shutdown(drain); err != nil {
			s.logger.Warn("sessions were ended before they finished", "error", err)
		}
	}
	flush, cancel := context.WithTimeout(context.WithoutCancel(ctx), flushTimeout)
	defer cancel()
	if err := s.flush(flush); err != nil {
		s.logger.Warn("the last executions were not stored", "error", err)
	}
	s.release()
	s.logger.Info("stopped")
}

// flush hands on all that has been relayed.
func (s *Server) flush(ctx context.Context) error {
	if s.capture == nil {
		return nil
	}
	if s.uplink != nil {
		return s.uplink.flush(ctx, s.capture)
	}
	return s.capture.Flush(ctx)
}

func (s *Server) release() {
	s.stop()
	for _, listener := range append(s.listeners, s.httpListener) {
		if listener != nil {
			_ = listener.Close()
		}
	}
	if s.http != nil {
		_ = s.http.Close()
	}
	if s.learner != nil {
		s.learner.stop()
	}
	if s.uplink != nil {
		s.uplink.running.Wait()
	}
}

var errNoLearner = errors.New("this process only relays: ask the learner's --http address, or start serve without --learning=false")
