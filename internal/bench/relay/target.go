package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/bouncer"
	"github.com/pgfeedback/pgfeedback/internal/pgserver"
)

// The names of the targets.
const (
	direct      = "direct"
	pgbouncer   = "pgbouncer"
	learningOff = "off"
	learningOn  = "on"
	extra       = "extra"
)

type bench struct {
	settings
	dir      string
	database *pgserver.Server
}

// target is something that clients connect to.
type target struct {
	name, addr string
	pid        int // 0 for direct
	stop       func()
}

func (b *bench) startDatabase(ctx context.Context) (err error) {
	// Background work would fall on whichever target happens to run.
	b.database, err = pgserver.Start(ctx, pgserver.Options{Settings: []string{
		"max_connections = 300", "shared_buffers = 512MB", "autovacuum = off", "max_wal_size = 8GB", "checkpoint_timeout = 1d",
	}})
	return err
}

func (b *bench) url(addr string) string {
	return pgserver.URL(addr, pgserver.Superuser, b.database.Password, "postgres")
}

func (b *bench) startTarget(ctx context.Context, name, upstream string) (target, error) {
	switch name {
	case direct:
		return target{name: name, addr: upstream, stop: func() {}}, nil
	case pgbouncer:
		// Each run gets new backends, as on the other targets: relaying is compared, not pooling.
		pooler, err := bouncer.Start(ctx, bouncer.Options{Upstream: upstream, User: pgserver.Superuser, Password: b.database.Password,
			Settings: []string{"server_lifetime = 0"}})
		if err != nil {
			return target{}, err
		}
		return target{name: name, addr: pooler.Addr, pid: pooler.PID(), stop: func() { _ = pooler.Close() }}, nil
	case learningOff:
		return b.serve(ctx, name, upstream, "--learning=false")
	case extra:
		return b.serve(ctx, name, upstream, strings.Fields(b.extra)...)
	}
	return b.serve(ctx, name, upstream)
}

func (b *bench) serve(ctx context.Context, name, upstream string, args ...string) (target, error) {
	port, portErr := pgserver.FreePort()
	httpPort, httpErr := pgserver.FreePort()
	dir, dirErr := os.MkdirTemp(b.dir, name)
	if err := errors.Join(portErr, httpErr, dirErr); err != nil {
		return target{}, err
	}
	addr := fmt.Sprintf("127.0.0.1:%d", port)
	cmd := exec.Command(b.binary, append([]string{"serve", "--upstream", b.url(upstream), "--listen", addr,
		"--http", fmt.Sprintf("127.0.0.1:%d", httpPort), "--data-dir", filepath.Join(dir, "data")}, args...)...)
	cmd.Dir = dir // where there is no config file
	var output strings.Builder
	cmd.Stderr = &output
	if err := cmd.Start(); err != nil {
		return target{}, fmt.Errorf("start pgfeedback: %w", err)
	}
	exited := make(chan struct{})
	go func() {
		defer close(exited)
		_ = cmd.Wait()
	}()
	stop := func() {
		_ = cmd.Process.Signal(syscall.SIGTERM)
		defer time.AfterFunc(10*time.Second, func() { _ = cmd.Process.Kill() }).Stop()
		<-exited
	}
	if err := bouncer.AwaitListener(ctx, addr, exited); err != nil {
		stop()
		return target{}, fmt.Errorf("start pgfeedback: %w\n%s", err, &output)
	}
	return target{name: name, addr: addr, pid: cmd.Process.Pid, stop: stop}, nil
}

// family returns the /proc directories of a process and its descendants, such
// as a child that parses for it.
func family(pid string) []string {
	dirs := []string{"/proc/" + pid}
	lists, _ := filepath.Glob("/proc/" + pid + "/task/*/children")
	for _, list := range lists {
		children, _ := os.ReadFile(list)
		for child := range strings.FieldsSeq(string(children)) {
			dirs = append(dirs, family(child)...)
		}
	}
	return dirs
}

// sumField adds up a field of the files that match a pattern below the
// target's processes.
func (t target) sumField(pattern string, field int) (sum int64, err error) {
	found := false
	for _, dir := range family(strconv.Itoa(t.pid)) {
		paths, _ := filepath.Glob(filepath.Join(dir, pattern))
		for _, path := range paths {
			text, _ := os.ReadFile(path) // a thread may just have ended
			if fields := strings.Fields(string(text)); len(fields) > field {
				n, err := strconv.ParseInt(fields[field], 10, 64)
				if err != nil {
					return 0, fmt.Errorf("read %s: %w", path, err)
				}
				sum, found = sum+n, true
			}
		}
	}
	if !found {
		return 0, fmt.Errorf("no /proc/%d/%s: target %s has exited, or this is not Linux", t.pid, pattern, t.name)
	}
	return sum, nil
}

type cpuReading struct {
	used time.Duration
	err  error
}

// cpuAt reads, at a given time, the user and system time of all the target's threads.
func (t target) cpuAt(when time.Time) <-chan cpuReading {
	reading := make(chan cpuReading, 1)
	time.AfterFunc(time.Until(when), func() {
		if t.pid == 0 {
			reading <- cpuReading{}
			return
		}
		nanoseconds, err := t.sumField("task/*/schedstat", 0)
		reading <- cpuReading{time.Duration(nanoseconds), err}
	})
	return reading
}

// resident returns the target's resident memory in bytes.
func (t target) resident() (float64, error) {
	pages, err := t.sumField("statm", 1)
	return float64(pages) * float64(os.Getpagesize()), err
}
