package serve

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/signal"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/report/web"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
	"github.com/pgfeedback/pgfeedback/internal/server/learner"
	"github.com/pgfeedback/pgfeedback/observe"
)

// LearnerCommand is the only argument of a learner's process. A program that
// calls Start must call RunLearner when it is run so.
const LearnerCommand = "internal-learner"

const (
	batchPath = "/internal/batch"
	// socketFD is the first of exec.Cmd.ExtraFiles.
	socketFD    = 3
	reopenDelay = 2 * time.Second
)

// orders are what a learner reads from its standard input.
type orders struct {
	Args  []string
	Token string
}

// RunLearner is the learner's process. It returns when its standard input ends, or else ends the process in time.
func RunLearner() error {
	// Signals for the whole group are the relay's to act on; it ends us last.
	signal.Ignore(syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	var given orders
	if err := json.NewDecoder(os.Stdin).Decode(&given); err != nil {
		return fmt.Errorf("this command is for serve to run: %w", err)
	}
	settings, err := config.FromArgs(given.Args)
	if err != nil {
		return err
	}
	logger := settings.UseLog(os.Stderr)
	listener, err := net.FileListener(os.NewFile(socketFD, "learner"))
	if err != nil {
		return fmt.Errorf("take over the socket: %w", err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		// First, so that a batch which is cut short and sent again waits for the next learner.
		_ = listener.Close()
		cancel()
		// A relay that was killed cannot end us, and the store's log makes a sudden end safe.
		// Nothing is logged, since a write to a log that nobody reads could be what hangs.
		time.Sleep(exitTimeout)
		os.Exit(1)
	}()

	var current atomic.Pointer[http.Handler]
	server := newHTTPServer(requireToken(given.Token, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		(*current.Load()).ServeHTTP(w, r)
	})), logger)
	server.BaseContext = func(net.Listener) context.Context { return ctx }
	answer := func(handler http.Handler) {
		if current.Swap(&handler) == nil {
			go func() { _ = server.Serve(listener) }()
		}
	}
	l := openPatiently(ctx, settings, answer)
	if l == nil {
		return server.Close()
	}
	var steering sync.WaitGroup
	steering.Go(func() { l.Steering.Run(ctx) })
	if settings.Role == config.Learner {
		err = consume(ctx, l, answer)
	} else {
		answer(learnerRoutes(l))
		<-ctx.Done()
	}
	finish, stop := context.WithTimeout(context.Background(), time.Second)
	defer stop()
	_ = server.Shutdown(finish)
	cancel()
	steering.Wait()
	return errors.Join(err, l.Close())
}

// openPatiently tries until the store opens or ctx ends, and meanwhile answers
// every request with the reason.
func openPatiently(ctx context.Context, settings *config.Settings, answer func(http.Handler)) *learner.Learner {
	logged := ""
	for delay := reopenDelay; ; delay = min(delay+reopenDelay, lastRestartDelay) {
		l, err := learner.Open(ctx, settings)
		if err == nil {
			return l
		}
		if err.Error() != logged {
			logged = err.Error()
			settings.Observe.Logger.Error("degraded: nothing is learned; clients are relayed as before", "error", err)
		}
		answer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { api.WriteError(w, unavailable(err)) }))
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(delay):
		}
	}
}

// Routes serves a learner's API and web report.
func Routes(l *learner.Learner) *http.ServeMux {
	mux := http.NewServeMux()
	api.Register(mux, l)
	web.Register(mux, l)
	return mux
}

func learnerRoutes(l *learner.Learner) http.Handler {
	mux := Routes(l)
	clusterRoutes(mux, l)
	rulesRoute(mux, l)
	mux.HandleFunc("POST "+batchPath, func(w http.ResponseWriter, r *http.Request) {
		switch err := takeBatch(l, r); {
		case err == nil:
			_ = api.WriteJSON(w, newReceipt(l))
		case r.Context().Err() != nil:
			panic(http.ErrAbortHandler) // with no reply, the relay sends the batch again
		default:
			api.WriteError(w, err)
		}
	})
	return mux
}

func takeBatch(l *learner.Learner, r *http.Request) error {
	message, err := io.ReadAll(r.Body)
	if err != nil {
		return err
	}
	batch, err := capture.Decode(message)
	if err != nil {
		return err
	}
	return intake{l.Observer}.Deliver(r.Context(), batch)
}

// intake is the learner's capture.Sink. It notes each database that clients use, which is
// then no sandbox, even if nothing that they do there is observed.
type intake struct{ observer *observe.Observer }

func (in intake) Deliver(ctx context.Context, batch *capture.Batch) error {
	if cluster, err := in.observer.Cluster(); err == nil {
		for _, event := range batch.Events {
			cluster.NoteClients(event.Database())
		}
	}
	return in.observer.Deliver(ctx, batch)
}
