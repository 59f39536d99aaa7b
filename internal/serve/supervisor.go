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
	"sync/atomic"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/api"
	"github.com/pgfeedback/pgfeedback/internal/capture"
	"github.com/pgfeedback/pgfeedback/internal/codec"
	"github.com/pgfeedback/pgfeedback/internal/config"
)

const (
	firstRestartDelay = 100 * time.Millisecond
	lastRestartDelay  = 30 * time.Second
	// steadyRun is how long the learner must live for its crashes to be forgiven.
	steadyRun = time.Minute
	// restartPatience is how long a request waits for a learner that is down.
	restartPatience = 2 * time.Second
	// deliveryTimeout is when a learner counts as hung, and is ended.
	deliveryTimeout = 5 * time.Minute
	exitTimeout     = 20 * time.Second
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

	process   atomic.Pointer[os.Process]
	restarts  atomic.Int64
	lastCrash atomic.Pointer[crash]
	quit      chan struct{}
	done      chan struct{} // nil until start
}

type crash struct {
	at    time.Time
	cause string
}

func newSupervisor(settings *config.Settings, log io.Writer) (*supervisor, error) {
	binary, err := os.Executable()
	if err != nil {
		return nil, fmt.Errorf("find this program, to start its learner: %w", err)
	}
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return nil, fmt.Errorf("listen for the learner: %w", err)
	}
	defer listener.Close()
	s := &supervisor{
		logger: settings.Observe.Logger, log: log, binary: binary, quit: make(chan struct{}),
		orders: orders{Args: settings.Args(), Token: rand.Text()},
	}
	if s.socket, err = listener.File(); err != nil {
		return nil, fmt.Errorf("listen for the learner: %w", err)
	}
	addr := listener.Addr().String()
	s.client = api.NewClient(addr, s.orders.Token)
	s.forward = &httputil.ReverseProxy{
		Transport: &http.Transport{},
		Rewrite: func(r *httputil.ProxyRequest) {
			r.Out.URL.Scheme, r.Out.URL.Host = "http", addr
			r.Out.Header.Set("Authorization", "Bearer "+s.orders.Token)
		},
		ErrorLog: slog.NewLogLogger(s.logger.Handler(), slog.LevelDebug),
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
			api.WriteError(w, unavailable(fmt.Errorf("the learner stopped in mid-request (%w): try again", err)))
		},
	}
	return s, nil
}

func unavailable(err error) error {
	return &api.Error{Status: http.StatusServiceUnavailable, Message: err.Error()}
}

func (s *supervisor) start() {
	s.done = make(chan struct{})
	go func() {
		defer close(s.done)
		for delay := firstRestartDelay; ; delay = min(2*delay, lastRestartDelay) {
			started := time.Now()
			err := s.runOnce()
			select {
			case <-s.quit:
				return
			default:
			}
			if time.Since(started) > steadyRun {
				delay = firstRestartDelay
			}
			s.restarts.Add(1)
			s.lastCrash.Store(&crash{at: time.Now(), cause: fmt.Sprint(err)})
			s.logger.Error("degraded: the learner died; clients are relayed as before", "cause", err, "restart_in", delay)
			select {
			case <-s.quit:
				return
			case <-time.After(delay):
			}
		}
	}()
}

// runOnce runs a learner until it dies or is told to quit. Its standard input is
// its lifeline: the pipe closes however this process ends.
func (s *supervisor) runOnce() error {
	cmd := exec.Command(ownBinary(s.binary), LearnerCommand)
	cmd.Args[0] = s.binary
	cmd.Stderr, cmd.ExtraFiles = s.log, []*os.File{s.socket}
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
	case <-s.quit:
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

func (s *supervisor) stop() {
	close(s.quit)
	if s.done != nil {
		<-s.done
	}
	s.client.Close()
	_ = s.socket.Close()
}

// await returns nil once a learner's process exists.
func (s *supervisor) await(ctx context.Context) error {
	for start := time.Now(); s.process.Load() == nil; time.Sleep(20 * time.Millisecond) {
		if time.Since(start) > restartPatience || ctx.Err() != nil {
			return unavailable(errors.New("the learner is down and being restarted: see /healthz and the log"))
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

func (s *supervisor) status(ctx context.Context) (api.Status, error) {
	if err := s.await(ctx); err != nil {
		return api.Status{}, err
	}
	return s.client.Status(ctx)
}

// Deliver tries twice, as a learner may die of something else, and no more, as it
// may have died of this batch. The learner ignores a batch that it has stored.
func (s *supervisor) Deliver(ctx context.Context, batch *capture.Batch) error {
	message := codec.Encode(batch)
	err := s.post(ctx, message)
	if errors.Is(err, api.ErrUnreachable) {
		err = s.post(ctx, message)
	}
	return err
}

func (s *supervisor) post(ctx context.Context, batch []byte) error {
	if err := s.await(ctx); err != nil {
		return err
	}
	limited, cancel := context.WithTimeout(ctx, deliveryTimeout)
	defer cancel()
	reply, err := s.client.Open(limited, http.MethodPost, batchPath, nil, bytes.NewReader(batch))
	if err == nil {
		return reply.Close()
	}
	if process := s.process.Load(); process != nil && limited.Err() != nil && ctx.Err() == nil {
		s.logger.Error("the learner hangs; ending it")
		_ = process.Kill()
	}
	return err
}
