// Package bouncer runs a throwaway PgBouncer on loopback, for the tests and
// the benchmarks.
package bouncer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
)

const startTimeout = 30 * time.Second

// Options describe a PgBouncer.
type Options struct {
	// Upstream is the host:port of PostgreSQL, or of a proxy before it.
	Upstream string
	// User and Password are the one login that it accepts, by SCRAM, and uses.
	User, Password string
	// PoolMode is "session" by default.
	PoolMode string
	// Aliases has the database that each of some other names leads to.
	Aliases map[string]string
	// Settings are lines added to the [pgbouncer] section.
	Settings []string
	// Files are written beside the configuration, for Settings to name.
	Files []pgserver.File
}

// Bouncer is a running PgBouncer that serves every database of its upstream.
type Bouncer struct {
	// Addr is the host:port that it listens on.
	Addr string

	dir    string
	cmd    *exec.Cmd
	exited chan struct{}
}

// Start returns once PgBouncer accepts connections.
func Start(ctx context.Context, opts Options) (*Bouncer, error) {
	// Not TMPDIR, which may be closed to the account that runs PgBouncer.
	dir, err := os.MkdirTemp("/tmp", "pgfeedback-bouncer-")
	if err != nil {
		return nil, fmt.Errorf("start PgBouncer: %w", err)
	}
	b := &Bouncer{dir: dir}
	if err = b.configure(opts); err == nil {
		err = b.launch(ctx)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("start PgBouncer: %w", err), b.Close())
	}
	return b, nil
}

func (b *Bouncer) configure(opts Options) error {
	host, upstreamPort, err := net.SplitHostPort(opts.Upstream)
	if err != nil {
		return err
	}
	port, err := pgserver.FreePort()
	if err != nil {
		return err
	}
	b.Addr = net.JoinHostPort("127.0.0.1", strconv.Itoa(port))
	server := " = host=" + host + " port=" + upstreamPort
	databases := "*" + server
	for alias, database := range opts.Aliases {
		databases += "\n" + alias + server + " dbname=" + database
	}
	config := append([]string{
		"[databases]",
		databases,
		"[pgbouncer]",
		"listen_addr = 127.0.0.1",
		"listen_port = " + strconv.Itoa(port),
		"unix_socket_dir =",
		"auth_type = scram-sha-256",
		"auth_file = users.txt",
		"pool_mode = " + cmp.Or(opts.PoolMode, "session"),
		"max_client_conn = 200",
		"default_pool_size = 100",
		"ignore_startup_parameters = extra_float_digits",
		"logfile = log.txt",
		"log_connections = 0",
		"log_disconnections = 0",
	}, opts.Settings...)
	for _, file := range opts.Files {
		if err := os.WriteFile(filepath.Join(b.dir, file.Name), file.Content, 0o600); err != nil {
			return err
		}
	}
	quote := strings.NewReplacer(`"`, `""`).Replace
	return errors.Join(
		os.WriteFile(filepath.Join(b.dir, "pgbouncer.ini"), []byte(strings.Join(config, "\n")+"\n"), 0o600),
		os.WriteFile(filepath.Join(b.dir, "users.txt"), []byte(`"`+quote(opts.User)+`" "`+quote(opts.Password)+"\"\n"), 0o600))
}

func (b *Bouncer) launch(ctx context.Context) error {
	binary, err := exec.LookPath("pgbouncer")
	if err != nil {
		binary = "/usr/sbin/pgbouncer" // Debian's, which is not on a user's PATH
	}
	account, err := pgserver.Unprivileged()
	if err != nil {
		return err
	}
	if err := account.Own(b.dir); err != nil {
		return err
	}
	cmd := exec.Command(binary, "pgbouncer.ini")
	cmd.Dir = b.dir
	account.Adopt(cmd)
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("%w (.ci/install installs it)", err)
	}
	b.cmd, b.exited = cmd, make(chan struct{})
	go func() {
		_ = cmd.Wait()
		close(b.exited)
	}()
	if err := AwaitListener(ctx, b.Addr, b.exited); err != nil {
		return fmt.Errorf("%w\n%s", err, b.Log())
	}
	return nil
}

// AwaitListener waits until a process accepts connections at addr. It gives up
// when exited is closed.
func AwaitListener(ctx context.Context, addr string, exited <-chan struct{}) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	for tick := time.Tick(10 * time.Millisecond); ; {
		if conn, err := net.Dial("tcp", addr); err == nil {
			return conn.Close()
		}
		select {
		case <-tick:
		case <-exited:
			return errors.New("the process exited before it listened")
		case <-ctx.Done():
			return fmt.Errorf("wait for %s: %w", addr, ctx.Err())
		}
	}
}

// PID returns the ID of the process.
func (b *Bouncer) PID() int { return b.cmd.Process.Pid }

// Log returns what PgBouncer has logged.
func (b *Bouncer) Log() string {
	text, _ := os.ReadFile(filepath.Join(b.dir, "log.txt"))
	return string(text)
}

// Close stops PgBouncer and removes its files.
func (b *Bouncer) Close() error {
	if b.cmd != nil {
		_ = b.cmd.Process.Kill()
		<-b.exited
	}
	return os.RemoveAll(b.dir)
}
