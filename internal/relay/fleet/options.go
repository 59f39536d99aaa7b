// Package fleet carries batches from many relays to one learner over NATS
// JetStream. A Publisher is the capture.Sink of a relay; a Consumer calls the
// learner's.
//
// For a PostgreSQL cluster named C, batches go to the subject
// pgfeedback.C.batches of the stream PGFEEDBACK_C, in the format of package
// capture.Format. A relay publishes one message at a time and the learner has one
// unacknowledged, so each relay's batches arrive in order, at least once. On core
// NATS, relays announce themselves on pgfeedback.C.relays, in JSON, and answer
// requests on pgfeedback.C.flush; they ask for the steering rules on
// pgfeedback.C.steer. Replies come below pgfeedback.C.inbox.ROLE.
//
// All methods are safe for concurrent use; Run is called once.
package fleet

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
)

// Options configure both ends.
type Options struct {
	// URL lists the brokers, with commas. It may hold user:password@ or token@.
	URL string
	// Cluster names the PostgreSQL cluster. Each has one stream and one learner.
	Cluster string
	// CredentialsFile is a NATS .creds file.
	CredentialsFile string
	// CAFile verifies the brokers; CertFile and KeyFile identify us. Any of them requires TLS.
	CAFile, CertFile, KeyFile string

	// BufferBytes bounds what a relay holds while the brokers do not take it.
	BufferBytes int

	// The learner gives the stream these limits; beyond them the oldest batches go.
	StreamBytes int64
	StreamAge   time.Duration
	Replicas    int

	// Timeout is how long silence is borne: a broker's before a retry, a
	// learner's before a redelivery, and half a relay's before it counts as dead.
	Timeout time.Duration
	Logger  *slog.Logger
}

// DefaultOptions lack only the URL.
func DefaultOptions() Options {
	return Options{
		Cluster: "default", BufferBytes: 32 << 20,
		StreamBytes: 1 << 30, StreamAge: 24 * time.Hour, Replicas: 1, Timeout: 3 * time.Second,
	}
}

var clusterName = regexp.MustCompile(`^[A-Za-z0-9_-]{1,64}$`)

// Validate names the first option that cannot work. It opens no file, and never
// quotes the URL.
func (o Options) Validate() error {
	switch {
	case o.URL == "":
		return errors.New("a fleet needs the URL of a NATS server, such as nats://127.0.0.1:4222")
	case (o.CertFile == "") != (o.KeyFile == ""):
		return errors.New("a client certificate for NATS needs both a certificate file and a key file")
	case o.BufferBytes < 64<<10:
		return fmt.Errorf("the relay's buffer is %d bytes: it must be at least 65536", o.BufferBytes)
	case o.StreamBytes < 1<<20:
		return fmt.Errorf("the stream's size is %d bytes: it must be at least 1048576", o.StreamBytes)
	case o.StreamAge < time.Second:
		return fmt.Errorf("the stream's age limit is %v: it must be at least 1s", o.StreamAge)
	case o.Replicas < 1 || o.Replicas > 5:
		return fmt.Errorf("the stream has %d replicas: JetStream allows 1 to 5", o.Replicas)
	case o.Timeout < 100*time.Millisecond:
		return fmt.Errorf("the NATS timeout is %v: it must be at least 100ms", o.Timeout)
	}
	return errors.Join(CheckURL(o.URL), CheckCluster(o.Cluster))
}

// CheckURL accepts what Options.URL may be, and nothing at all.
func CheckURL(list string) error {
	if list != "" && slices.ContainsFunc(strings.Split(list, ","), isBadURL) {
		return errors.New("the NATS URL is not valid: write nats://host:port or tls://host:port, several with commas, and percent-encode a password")
	}
	return nil
}

// CheckCluster accepts what Options.Cluster may be.
func CheckCluster(name string) error {
	if !clusterName.MatchString(name) {
		return fmt.Errorf("the cluster's name is %q: use 1 to 64 letters, digits, - and _", name)
	}
	return nil
}

// CheckFiles reads the credentials and certificates, as connecting would.
func (o Options) CheckFiles() error {
	_, err := newLink(o, "learner")
	return err
}

func isBadURL(address string) bool {
	if address = strings.TrimSpace(address); !strings.Contains(address, "://") {
		address = "nats://" + address
	}
	u, err := url.Parse(address)
	// An @ further on means that part of a password was taken for the host.
	return err != nil || u.Hostname() == "" || strings.Contains(u.Path+u.RawQuery+u.Fragment, "@") ||
		!slices.Contains([]string{"nats", "tls", "ws", "wss"}, u.Scheme)
}

func (o Options) stream() string             { return "PGFEEDBACK_" + o.Cluster }
func (o Options) subject(leaf string) string { return "pgfeedback." + o.Cluster + "." + leaf }

// beat is the period of announcements, retries and signs of life.
func (o Options) beat() time.Duration { return o.Timeout / 3 }

// link is a connection that never gives up, and what is wrong with it.
type link struct {
	opts Options
	nats nats.Options
	// connectError is why the last attempt to connect failed.
	connectError, problem atomic.Pointer[string]
}

func newLink(opts Options, role string) (*link, error) {
	if err := opts.Validate(); err != nil {
		return nil, err
	}
	if opts.Logger == nil {
		opts.Logger = slog.New(slog.DiscardHandler)
	}
	l := &link{opts: opts, nats: nats.GetDefaultOptions()}
	for address := range strings.SplitSeq(opts.URL, ",") {
		l.nats.Servers = append(l.nats.Servers, strings.TrimSpace(address))
	}
	noteError := func(_ *nats.Conn, err error) {
		if err != nil {
			l.connectError.Store(new(err.Error()))
		}
	}
	settings := []nats.Option{
		nats.Name("pgfeedback " + role), nats.Timeout(opts.Timeout), nats.FlusherTimeout(opts.Timeout), nats.PingInterval(opts.Timeout),
		nats.RetryOnFailedConnect(true), nats.MaxReconnects(-1), nats.ReconnectWait(opts.beat()), nats.IgnoreAuthErrorAbort(),
		// With an inbox for each role, NATS can keep a relay from reading the others' batches.
		nats.CustomInboxPrefix(opts.subject("inbox." + role)),
		nats.ReconnectBufSize(-1), // the Publisher buffers, within its bound
		nats.ReconnectErrHandler(noteError), nats.DisconnectErrHandler(noteError),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { l.report(err) }),
	}
	if opts.CredentialsFile != "" {
		settings = append(settings, nats.UserCredentials(opts.CredentialsFile))
	}
	if opts.CAFile != "" {
		settings = append(settings, nats.RootCAs(opts.CAFile))
	}
	if opts.CertFile != "" {
		settings = append(settings, nats.ClientCert(opts.CertFile, opts.KeyFile))
	}
	for _, apply := range settings {
		if err := apply(&l.nats); err != nil {
			return nil, fmt.Errorf("set up the NATS connection: %w", err)
		}
	}
	return l, nil
}

// keepConnected calls use with a connection, and with a new one should the
// library close it, until ctx ends.
func (l *link) keepConnected(ctx context.Context, use func(*nats.Conn) error) {
	for ctx.Err() == nil {
		conn, err := l.nats.Connect()
		if err == nil {
			err = use(conn)
			conn.Close()
		}
		if ctx.Err() == nil {
			l.report(err)
			sleep(ctx, l.opts.beat())
		}
	}
}

// check explains why conn cannot be used now.
func (l *link) check(conn *nats.Conn) error {
	if conn.IsConnected() {
		return nil
	}
	if cause := l.connectError.Load(); cause != nil {
		return fmt.Errorf("not connected to NATS: %s", *cause)
	}
	return errors.New("not connected to NATS")
}

// report records a problem, or with nil its end, and logs the changes.
func (l *link) report(err error) {
	if err == nil {
		if l.problem.Swap(nil) != nil {
			l.opts.Logger.Info("batches flow through NATS again")
		}
	} else if old := l.problem.Swap(new(err.Error())); old == nil {
		l.opts.Logger.Warn("batches do not flow through NATS; retrying", "error", err)
	}
}

func (l *link) lastProblem() string {
	if problem := l.problem.Load(); problem != nil {
		return *problem
	}
	return ""
}

// explain adds the current problem to the error of a wait that ran out.
func (l *link) explain(doing string, err error) error {
	if problem := l.lastProblem(); problem != "" {
		return fmt.Errorf("%s: %w (%s)", doing, err, problem)
	}
	return fmt.Errorf("%s: %w", doing, err)
}

// sleep reports whether it slept to the end.
func sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ctx.Done():
		return false
	case <-timer.C:
		return true
	}
}
