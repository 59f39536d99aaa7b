// Package pgserver runs a throwaway PostgreSQL server on loopback, for the
// demo, the tests and the benchmarks.
package pgserver

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	embedded "github.com/fergusstrange/embedded-postgres/v2"
	"github.com/jackc/pgx/v5/pgconn"
)

// Superuser is the role that every server starts with.
const Superuser = "postgres"

const (
	startTimeout = time.Minute
	stopTimeout  = 20 * time.Second
	portAttempts = 3
)

// Options adjust a server. The zero value gives any installed version.
type Options struct {
	// Major demands one major version, which must be installed.
	Major int
	// Settings are lines added to postgresql.conf.
	Settings []string
	// StashAdvice preloads pg_stash_advice if it is installed, as it can be from PostgreSQL 19.
	StashAdvice bool
	// HBA are lines of pg_hba.conf that go before the default, SCRAM for all.
	HBA []string
	// Files are written, private, into the data directory before the start.
	Files []File
	// Progress is told of a download.
	Progress io.Writer

	provider embedded.BinaryProvider
}

// File is a file of the data directory, such as server.crt.
type File struct {
	Name    string
	Content []byte
}

// Server is a running PostgreSQL. Its methods are not for concurrent use,
// except those that only describe it.
type Server struct {
	// Port is the TCP port on 127.0.0.1, and names the socket in Dir.
	Port int
	// Password is the superuser's.
	Password string
	// Dir holds the Unix socket, the log and the data; Close removes it.
	Dir string

	install installation
	account Account
	process *os.Process
	exited  chan struct{}
}

// Start creates a cluster and returns once it accepts connections.
func Start(ctx context.Context, opts Options) (_ *Server, err error) {
	s := &Server{Password: rand.Text()}
	if s.account, err = Unprivileged(); err != nil {
		return nil, err
	}
	if s.Dir, err = os.MkdirTemp(tempRoot(), "pgfeedback-pg-"); err != nil {
		return nil, fmt.Errorf("create server directory: %w", err)
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, s.Close())
		}
	}()
	if s.install, err = locate(ctx, opts, s.Dir); err != nil {
		return nil, err
	}
	if err = s.initCluster(ctx, opts); err != nil {
		return nil, err
	}
	// Another process may take the port between our probe and the server's bind.
	for range portAttempts {
		if s.Port, err = FreePort(); err != nil {
			return nil, err
		}
		if err = s.Resume(ctx); err == nil || !strings.Contains(err.Error(), "already in use") {
			break
		}
	}
	if err != nil {
		return nil, err
	}
	return s, nil
}

// tempRoot avoids a TMPDIR that is too long for a socket or, under root,
// closed to the account that runs the server.
func tempRoot() string {
	if os.Geteuid() == 0 || len(os.TempDir()) > 50 {
		return "/tmp"
	}
	return ""
}

func locate(ctx context.Context, opts Options, workDir string) (installation, error) {
	if opts.provider == nil {
		found, err := findInstalled(ctx, opts.Major)
		if !errors.Is(err, errNotInstalled) {
			return found, err
		}
		opts.provider = embedded.DownloadProvider{}
	}
	if opts.Progress == nil {
		opts.Progress = io.Discard
	}
	return acquire(ctx, opts.provider, workDir, opts.Progress)
}

func (s *Server) initCluster(ctx context.Context, opts Options) error {
	passwordFile := filepath.Join(s.Dir, "password")
	if err := os.WriteFile(passwordFile, []byte(s.Password), 0o600); err != nil {
		return err
	}
	if err := s.account.Own(s.Dir); err != nil {
		return err
	}
	initdb := s.command(ctx, "initdb", "-D", s.DataDir(), "-U", Superuser, "--pwfile", passwordFile,
		"--auth=scram-sha-256", "--encoding=UTF8", "--locale=C", "--no-sync")
	if out, err := initdb.CombinedOutput(); err != nil {
		return fmt.Errorf("initdb: %w\n%s", err, out)
	}
	settings := append([]string{
		"listen_addresses = '127.0.0.1'",
		"unix_socket_directories = '" + s.Dir + "'",
		"password_encryption = 'scram-sha-256'",
		"timezone = 'UTC'",
		"fsync = off",
		"synchronous_commit = off",
		"full_page_writes = off",
		"dynamic_shared_memory_type = mmap",
	}, opts.Settings...)
	if opts.StashAdvice && s.install.has("pg_stash_advice") {
		settings = append(settings, "shared_preload_libraries = 'pg_plan_advice, pg_stash_advice'")
	}
	hba := append(append([]string{}, opts.HBA...),
		"local all all scram-sha-256",
		"host all all 127.0.0.1/32 scram-sha-256",
		"host replication all 127.0.0.1/32 scram-sha-256")
	files := append([]File{
		{"postgresql.conf", []byte(strings.Join(settings, "\n") + "\n")},
		{"pg_hba.conf", []byte(strings.Join(hba, "\n") + "\n")},
	}, opts.Files...)
	for _, file := range files {
		if err := os.WriteFile(filepath.Join(s.DataDir(), file.Name), file.Content, 0o600); err != nil {
			return err
		}
	}
	return s.account.Own(s.DataDir())
}

func (s *Server) command(ctx context.Context, name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, filepath.Join(s.install.bin, name), args...)
	cmd.Dir = s.Dir
	// The caller's PG* variables and locale must not steer this server.
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "LC_ALL=C"}
	s.account.Adopt(cmd)
	return cmd
}

// Resume starts the server, again after Stop, on the same port and data.
func (s *Server) Resume(ctx context.Context) error {
	log, err := os.OpenFile(s.logPath(), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }()
	cmd := s.command(context.WithoutCancel(ctx), "postgres", "-D", s.DataDir(), "-p", strconv.Itoa(s.Port))
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("start postgres: %w", err)
	}
	exited := make(chan struct{})
	s.process, s.exited = cmd.Process, exited
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()
	return s.awaitReady(ctx)
}

func (s *Server) awaitReady(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	for {
		conn, err := pgconn.Connect(ctx, s.URL("postgres"))
		if err == nil {
			return conn.Close(ctx)
		}
		select {
		case <-s.exited:
			return fmt.Errorf("postgres exited at start:\n%s", s.Log())
		case <-ctx.Done():
			return fmt.Errorf("wait for postgres: %w (last attempt: %w)", ctx.Err(), err)
		case <-time.After(15 * time.Millisecond):
		}
	}
}

// Stop shuts the server down, ending its sessions, and keeps the data.
func (s *Server) Stop() {
	if s.process == nil {
		return
	}
	_ = s.process.Signal(syscall.SIGINT)
	select {
	case <-s.exited:
	case <-time.After(stopTimeout):
		_ = s.process.Signal(syscall.SIGQUIT)
		<-s.exited
	}
	s.process = nil
}

// Close stops the server and removes everything it wrote.
func (s *Server) Close() error {
	s.Stop()
	return os.RemoveAll(s.Dir)
}

// Major returns the server's major version.
func (s *Server) Major() int { return s.install.major }

// Addr returns the server's host:port.
func (s *Server) Addr() string { return net.JoinHostPort("127.0.0.1", strconv.Itoa(s.Port)) }

// DataDir returns the cluster's data directory.
func (s *Server) DataDir() string { return filepath.Join(s.Dir, "data") }

// URL connects the superuser to a database.
func (s *Server) URL(database string) string { return URL(s.Addr(), Superuser, s.Password, database) }

// Log returns what the server has logged.
func (s *Server) Log() string {
	log, _ := os.ReadFile(s.logPath())
	return string(log)
}

func (s *Server) logPath() string { return filepath.Join(s.Dir, "postgres.log") }

// URL builds a connection URL without TLS, for a server or a proxy at addr.
func URL(addr, user, password, database string) string {
	u := url.URL{Scheme: "postgres", User: url.UserPassword(user, password), Host: addr, Path: "/" + database, RawQuery: "sslmode=disable"}
	return u.String()
}

// FreePort returns a loopback port that was free a moment ago.
func FreePort() (int, error) {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return 0, fmt.Errorf("find a free port: %w", err)
	}
	return listener.Addr().(*net.TCPAddr).Port, listener.Close()
}
