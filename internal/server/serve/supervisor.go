package serve

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
)

const (
	firstRestartDelay = 100 * time.Millisecond
	lastRestartDelay  = 30 * time.Second
	// steadyRun is how long the learner must live for its crashes to be forgiven.
	steadyRun = time.Minute
	// restartTimeout is how long a request waits for a learner that is down.
	restartTimeout = 2 * time.Second
	// deliveryTimeout is when a learner counts as hung, and is ended.
	deliveryTimeout = 5 * time.Minute
	exitTimeout     = 20 * time.Second

	// deliveryAttempts are few: a learner may die of something else, or of this very batch.
	deliveryAttempts = 2
	// handoverAttempts apply after a take-over, since each further one ends another learner.
	handoverAttempts = 8
)

// supervisor keeps the learner's process alive, and is the way to it: a Sink for
// batches and a Handler for requests.
type supervisor struct {
	logger *slog.Logger
	log    io.Writer
	binary string
	orders orders
	// socket outlives each learner, so a request made during a restart waits for the next.
	socket  *os.File
	client  *api.Client
	forward *httputil.ReverseProxy

	// store is the absolute path of the data directory.
	store string
	// side describes the learner's connections to the server.
	side catalog.Options

	process   atomic.Pointer[os.Process]
	restarts  atomic.Int64
	lastCrash atomic.Pointer[crash]
	status    statusCache
	crowds    crowds
	// elsewhere says that the learner behind the socket is another serve's.
	elsewhere atomic.Bool
	// stalled says that a client has waited for the learner in vain.
	stalled atomic.Bool
	// openOrders has a token for each order to stand aside that is not answered yet.
	openOrders chan struct{}
	// begun is closed by the first start: a predecessor's learner may not read our batches.
	begun chan struct{}
	begin func()

	mu      sync.Mutex
	halt    func() // nil unless learners are being run
	stopped bool
}

type crash struct {
	at    time.Time
	cause string
}

var errLearnerDown = errors.New("the learner is down and being restarted: see /healthz and the log")

// newSupervisor takes the learner's socket from a predecessor with the same store, if there is one.
func newSupervisor(settings *config.Settings, log io.Writer, previous *predecessor) (*supervisor, error) {
	binary, err := os.Executable()
	if err != nil {
		return nil, fmt.Errorf("find this program, to start its learner: %w", err)
	}
	s := &supervisor{
		logger: settings.Observe.Logger, log: log, binary: binary, begun: make(chan struct{}),
		orders: orders{Args: settings.Args(), Token: rand.Text()},
		side:   catalog.DefaultOptions(settings.Observe.Upstream), openOrders: make(chan struct{}, maxOpenOrders),
	}
	s.side.Logins = catalog.SplitLogins(settings.Observe.Logins)
	s.begin = sync.OnceFunc(func() { close(s.begun) })
	s.status.ask = s.askStatus
	s.store, err = filepath.Abs(settings.Observe.DataDir)
	if err != nil {
		return nil, err
	}
	if previous != nil && sameDirectory(previous.Store, s.store) {
		s.store = previous.Store
		s.socket = previous.learnerSocket
		s.orders.Token = previous.Token
		previous.learnerSocket = nil
	}
	addr, err := s.openSocket()
	if err != nil {
		return nil, fmt.Errorf("listen for the learner: %w", err)
	}
	s.client = api.NewClient(addr, s.orders.Token)
	s.forward = &httputil.ReverseProxy{
		Transport: &http.Transport{},
		Rewrite: func(r *httputil.ProxyRequest) {
			r.Out.URL.Scheme = "http"
			r.Out.URL.Host = addr
			r.Out.Header.Set("Authorization", "Bearer "+s.orders.Token)
		},
		ErrorLog: slog.NewLogLogger(s.logger.Handler(), slog.LevelDebug),
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
			api.WriteError(w, unavailable(fmt.Errorf("the learner stopped in mid-request (%w): try again", err)))
		},
	}
	return s, nil
}

func sameDirectory(a, b string) bool {
	first, firstErr := os.Stat(a)
	second, secondErr := os.Stat(b)
	return a == b || (firstErr == nil && secondErr == nil && os.SameFile(first, second))
}

// openSocket makes a socket unless there is one, and returns its address.
func (s *supervisor) openSocket() (addr string, _ error) {
	if s.socket != nil {
		inherited, err := net.FileListener(s.socket)
		if err != nil {
			return "", err
		}
		return inherited.Addr().String(), inherited.Close()
	}
	fresh, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return "", err
	}
	defer fresh.Close()
	s.socket, err = fresh.File()
	return fresh.Addr().String(), err
}

func unavailable(err error) error {
	return &api.Error{Status: http.StatusServiceUnavailable, Message: err.Error()}
}

// start runs learners until yield or stop.
func (s *supervisor) start() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopped || s.halt != nil {
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { s.keepAlive(ctx) })
	s.halt = func() {
		cancel()
		running.Wait()
	}
	s.elsewhere.Store(false)
	s.begin()
}

// yield ends the learner and leaves the socket to a successor's.
func (s *supervisor) yield() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.elsewhere.Store(true)
	if s.halt != nil {
		s.halt()
		s.halt = nil
	}
}

func (s *supervisor) stop() {
	s.mu.Lock()
	s.stopped = true
	s.mu.Unlock()
	s.yield()
	s.client.Close()
	_ = s.socket.Close()
}

func (s *supervisor) keepAlive(ctx context.Context) {
	for delay := firstRestartDelay; ; delay = min(2*delay, lastRestartDelay) {
		started := time.Now()
		err := s.runOnce(ctx)
		if ctx.Err() != nil {
			return
		}
		if time.Since(started) > steadyRun {
			delay = firstRestartDelay
		}
		s.restarts.Add(1)
		s.lastCrash.Store(&crash{at: time.Now(), cause: fmt.Sprint(err)})
		s.logger.Error("degraded: the learner died; clients are relayed as before", "cause", err, "restart_in", delay)
		if !sleep(ctx, delay) {
			return
		}
	}
}

// runOnce runs a learner until it dies or is told to quit. Its standard input is
// its lifeline: the pipe closes however this process ends.
func (s *supervisor) runOnce(ctx context.Context) error {
	cmd := exec.Command(ownBinary(s.binary), LearnerCommand)
	cmd.Args[0] = s.binary
	cmd.Stderr = s.log
	cmd.ExtraFiles = []*os.File{s.socket}
	lifeline, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	s.process.Store(cmd.Process)
	defer s.process.Store(nil)
	s.logger.Info("learner started", "pid", cmd.Process.Pid)
	exited := make(chan error, 1)
	go func() {
		// The settings hold passwords, which arguments would show to other users.
		_ = json.NewEncoder(lifeline).Encode(s.orders)
		exited <- cmd.Wait()
	}()
	select {
	case err := <-exited:
		return err
	case <-ctx.Done():
	}
	_ = lifeline.Close()
	kill := time.AfterFunc(exitTimeout, func() { _ = cmd.Process.Kill() })
	defer kill.Stop()
	return <-exited
}

// ownBinary prefers the running image, which an upgrade on disk does not replace.
func ownBinary(path string) string {
	const running = "/proc/self/exe"
	if _, err := os.Stat(running); err == nil {
		return running
	}
	return path
}

// running reports whether a learner's process exists, or is another serve's concern.
func (s *supervisor) running() bool { return s.process.Load() != nil || s.elsewhere.Load() }

// await returns nil once a learner is running.
func (s *supervisor) await(ctx context.Context) error {
	select {
	case <-s.begun:
	case <-ctx.Done():
	}
	for start := time.Now(); !s.running(); time.Sleep(20 * time.Millisecond) {
		if time.Since(start) > restartTimeout || ctx.Err() != nil {
			return unavailable(errLearnerDown)
		}
	}
	return nil
}

func (s *supervisor) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if err := s.await(r.Context()); err != nil {
		api.WriteError(w, err)
		return
	}
	s.forward.ServeHTTP(w, r)
}

func (s *supervisor) askStatus(ctx context.Context) (api.Status, error) {
	if err := s.await(ctx); err != nil {
		return api.Status{}, err
	}
	return s.client.Status(ctx)
}

// Deliver tries again if the learner ends meanwhile. A learner ignores a batch that it has stored.
func (s *supervisor) Deliver(ctx context.Context, batch *capture.Batch) error {
	message := capture.Encode(batch)
	for attempt := 1; ; attempt++ {
		err := s.post(ctx, message)
		limit := deliveryAttempts
		if s.elsewhere.Load() {
			limit = handoverAttempts
		}
		if !errors.Is(err, api.ErrUnreachable) || attempt >= limit {
			return err
		}
		s.client.Close() // the other idle connections lead to the same learner
	}
}

func (s *supervisor) post(ctx context.Context, batch []byte) error {
	if err := s.await(ctx); err != nil {
		return err
	}
	limited, cancel := context.WithTimeout(ctx, deliveryTimeout)
	defer cancel()
	reply, err := s.client.Open(limited, http.MethodPost, batchPath, nil, bytes.NewReader(batch))
	if err == nil {
		return s.takeReceipt(reply)
	}
	if process := s.process.Load(); process != nil && limited.Err() != nil && ctx.Err() == nil {
		s.logger.Error("the learner hangs; ending it")
		_ = process.Kill()
	}
	return err
}
