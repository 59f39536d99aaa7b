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
	"net/http"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/hosts"
	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
	"github.com/pgfeedback/pgfeedback/proxy"
)

const (
	// flushTimeout bounds the wait, at shutdown, for the last executions to be stored.
	flushTimeout = 15 * time.Second
	// reloadTimeout bounds the wait for the learner to read its files again.
	reloadTimeout = 5 * time.Second
)

// Server is a running pgfeedback. Parts that its role does not need are nil.
type Server struct {
	settings *config.Settings
	logger   *slog.Logger

	listeners    []*listener
	proxy        *proxy.Server
	hosts        *hosts.Chooser
	capture      *capture.Capture
	learner      *supervisor
	uplink       *uplink
	httpListener *listener
	http         *http.Server
	predecessor  *predecessor
	succession   succession
	steerage

	draining atomic.Bool
	stop     context.CancelFunc
	failed   chan error
}

// Start returns once clients can connect. Logs of both processes go to log.
func Start(settings *config.Settings, log io.Writer) (*Server, error) {
	log = shareable(log)
	ctx, stop := context.WithCancel(context.Background())
	s := &Server{settings: settings, logger: settings.UseLog(log), stop: stop}
	// Nothing is accepted until nothing can fail: the sockets may be a predecessor's.
	if err := s.prepare(log); err != nil {
		s.release()
		return nil, err
	}
	s.failed = make(chan error, len(s.listeners)+1)
	for _, l := range s.listeners {
		go func() { s.failed <- s.proxy.Serve(l) }()
	}
	s.http = newHTTPServer(s.front(), s.logger)
	go func() { s.failed <- s.http.Serve(s.httpListener) }()
	s.retirePredecessor(ctx)
	if s.learner != nil {
		s.learner.start()
	}
	if s.capture != nil {
		go s.capture.Run(ctx)
	}
	if s.uplink != nil {
		s.uplink.start(ctx, s.capture)
	}
	s.startSteering(ctx)
	s.openRendezvous(ctx)
	go s.warnOfRisks(ctx)
	s.logger.Info("serving", "listen", s.Addr(), "http", s.HTTPAddr(), "role", string(settings.Role), "learning", settings.Learning)
	return s, nil
}

func (s *Server) prepare(log io.Writer) error {
	if err := s.listen(); err != nil {
		return err
	}
	sink, err := s.openSink(log)
	if err == nil {
		err = s.prepareSteering()
	}
	if err != nil || s.settings.Role == config.Learner {
		return err
	}
	var observer proxy.Observer
	if sink != nil {
		s.capture = capture.New(s.settings.CaptureOptions(), sink)
		observer = s.capture
	}
	if s.steerer != nil {
		observer = s.steerer.Observer(s.capture)
	}
	s.proxy, s.hosts, err = NewProxy(s.settings, observer)
	return err
}

// NewProxy returns the relay that the settings describe, and what chooses its
// hosts if there is a choice.
func NewProxy(settings *config.Settings, observer proxy.Observer) (_ *proxy.Server, chooser *hosts.Chooser, err error) {
	opts := settings.Proxy
	opts.Upstream = settings.Observe.Upstream
	opts.Observer = observer
	if hosts.Chooses(opts.Upstream) {
		chooser, err = hosts.NewChooser(opts.Upstream, opts.Logger)
		if err != nil {
			return nil, nil, err
		}
		opts.Hosts = chooser
	}
	relay, err := proxy.New(opts)
	if credentials := os.Getenv("CREDENTIALS_DIRECTORY"); credentials != "" && errors.Is(err, os.ErrPermission) {
		err = fmt.Errorf("%w; have systemd hand the file over with LoadCredential=, and name its copy in %s", err, credentials)
	}
	return relay, chooser, err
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
	s.learner, err = newSupervisor(s.settings, log, s.predecessor)
	return s.learner, err
}

func newHTTPServer(handler http.Handler, logger *slog.Logger) *http.Server {
	return &http.Server{
		Handler: handler, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: 2 * time.Minute,
		ErrorLog: slog.NewLogLogger(logger.Handler(), slog.LevelWarn),
	}
}

func (s *Server) warnOfRisks(ctx context.Context) {
	upstream := s.settings.Observe.Upstream
	if hosts.Unguided(upstream) {
		s.logger.Warn(hosts.UnguidedWarning)
	}
	if s.hosts != nil {
		s.hosts.Recheck()
	}
	exposed := slices.ContainsFunc(s.listeners, func(l *listener) bool { return !config.IsLoopback(l.Addr().String()) })
	if exposed && catalog.Trusts(ctx, upstream) {
		s.logger.Warn(catalog.TrustWarning)
	}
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

// Reload makes both processes read the certificates and the observer's password again.
func (s *Server) Reload() {
	ctx, cancel := context.WithTimeout(context.Background(), reloadTimeout)
	defer cancel()
	var errs []error
	if s.proxy != nil {
		errs = append(errs, s.proxy.ReloadCertificates())
	}
	if s.hosts != nil {
		errs = append(errs, s.hosts.Reload())
	}
	if s.learner != nil {
		errs = append(errs, s.learner.reload(ctx))
	}
	if err := errors.Join(errs...); err != nil {
		s.logger.Error("not everything was reloaded; what failed stays as it was", "error", err)
		return
	}
	s.logger.Info("certificates reloaded, and the observer's password")
}

// Shutdown fails /readyz, accepts clients for the shutdown delay, and lets
// transactions finish until the drain timeout; the end of ctx cuts both short.
// Then it stores what was relayed and stops.
func (s *Server) Shutdown(ctx context.Context) {
	s.draining.Store(true)
	s.linger(ctx)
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

// linger is the time between SIGTERM and the closing of the listeners.
func (s *Server) linger(ctx context.Context) {
	if retired := s.succession.retiredAt(); !retired.IsZero() {
		sleep(ctx, settleTime-time.Since(retired))
		return
	}
	if s.settings.ShutdownDelay > 0 {
		s.logger.Info("not ready; clients are still accepted", "delay", s.settings.ShutdownDelay)
		sleep(ctx, s.settings.ShutdownDelay)
	}
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	if accepting, _ := call[bool](ctx, s.predecessor, "Accept", struct{}{}); accepting {
		for _, l := range s.listeners {
			l.pause()
		}
		sleep(context.WithoutCancel(ctx), settleTime)
	}
}

// sessions include those that a predecessor still serves.
func (s *Server) sessions(ctx context.Context) []proxy.Session {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	all, _ := call[[]proxy.Session](ctx, s.predecessor, "Sessions", struct{}{})
	if s.proxy != nil {
		all = append(all, s.proxy.Sessions()...)
	}
	return append([]proxy.Session{}, all...) // [] in JSON, and not null
}

// flushAll includes what a predecessor still relays.
func (s *Server) flushAll(ctx context.Context) error {
	_, err := call[struct{}](ctx, s.predecessor, "Flush", struct{}{})
	return errors.Join(err, s.flush(ctx))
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
	for _, l := range s.allListeners() {
		_ = l.Close()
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
	// Last, so that a predecessor resumes only once the store is free.
	s.succession.end()
	if s.predecessor != nil {
		s.predecessor.close()
	}
}

var errNoLearner = errors.New("this process only relays: ask the learner's --http address, or start serve without --learning=false")
