// Package served runs "pgfeedback serve" on loopback for the benchmarks.
package served

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/testutil/bouncer"
)

// Server is a running process with an empty store. Stop returns once it has exited.
type Server struct {
	Addr, HTTP string
	PID        int
	Stop       func()
}

// Start runs the binary in a new directory under dir, and waits until it listens.
func Start(ctx context.Context, binary, dir, upstream string, args ...string) (*Server, error) {
	port, portErr := pgserver.FreePort()
	httpPort, httpErr := pgserver.FreePort()
	dir, dirErr := os.MkdirTemp(dir, "serve")
	if err := errors.Join(portErr, httpErr, dirErr); err != nil {
		return nil, err
	}
	s := &Server{Addr: fmt.Sprintf("127.0.0.1:%d", port), HTTP: fmt.Sprintf("127.0.0.1:%d", httpPort)}
	cmd := exec.Command(binary, append([]string{"serve", "--upstream", upstream, "--listen", s.Addr, "--http", s.HTTP}, args...)...)
	var output strings.Builder
	cmd.Dir, cmd.Stderr = dir, &output
	pgserver.Account{}.Adopt(cmd)
	if err := cmd.Start(); err != nil {
		return nil, fmt.Errorf("start pgfeedback: %w", err)
	}
	exited := make(chan struct{})
	go func() { _ = cmd.Wait(); close(exited) }()
	s.PID = cmd.Process.Pid
	s.Stop = func() {
		_ = cmd.Process.Signal(syscall.SIGTERM)
		defer time.AfterFunc(10*time.Second, func() { _ = cmd.Process.Kill() }).Stop()
		<-exited
	}
	err := bouncer.AwaitListener(ctx, s.HTTP, exited)
	if err == nil && !slices.Contains(args, "learner") {
		err = bouncer.AwaitListener(ctx, s.Addr, exited)
	}
	if err != nil {
		s.Stop()
		return nil, fmt.Errorf("start pgfeedback: %w\n%s", err, &output)
	}
	return s, nil
}
