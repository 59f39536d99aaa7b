package main

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/proxy"
)

// stage is a server with an advisor in front of it.
type stage struct {
	settings
	// asClient gives the observer the login of the role that sends the traffic.
	asClient  bool
	server    *pgserver.Server
	direct    *pgx.Conn
	proxyAddr string
	wait      func(context.Context) error
	advisor   *advisor.Advisor
	closers   []func()
}

func onStage(ctx context.Context, s *stage, play func(*stage) error) error {
	defer s.close()
	if err := s.open(ctx); err != nil {
		return err
	}
	return play(s)
}

func (s *stage) open(ctx context.Context) (err error) {
	s.server, err = pgserver.Start(ctx, pgserver.Options{Major: s.major, Settings: []string{"autovacuum = off", "synchronous_commit = on"}, StashAdvice: true})
	if err != nil {
		return err
	}
	s.closers = append(s.closers, func() { _ = s.server.Close() })
	s.direct, err = pgx.Connect(ctx, s.server.URL("postgres"))
	if err != nil {
		return err
	}
	if err := s.exec(ctx, append([]string{"CREATE ROLE observer LOGIN PASSWORD 'observer' IN ROLE pg_monitor"}, s.grants()...)...); err != nil {
		return err
	}
	observer, err := s.openObserver()
	if err != nil {
		return err
	}
	opts := advisor.DefaultOptions()
	opts.SampleRows = s.sampleRows
	opts.VerifyTimeout = time.Hour
	s.advisor, err = advisor.Open(observer, opts)
	if err != nil {
		return err
	}
	s.closers = append(s.closers, func() { _ = s.advisor.Close() })
	return s.relay(ctx, observer)
}

// grants let the observer read the tables that are made afterwards in a database.
func (s *stage) grants() []string {
	if s.server.Major() < 14 {
		return []string{"ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO observer"}
	}
	return []string{"GRANT pg_read_all_data TO observer"}
}

func (s *stage) proxied(database string) string {
	return pgserver.URL(s.proxyAddr, pgserver.Superuser, s.server.Password, database)
}

func (s *stage) openObserver() (*observe.Observer, error) {
	dir, err := os.MkdirTemp("", "advice")
	if err != nil {
		return nil, err
	}
	s.closers = append(s.closers, func() { _ = os.RemoveAll(dir) })
	opts := observe.DefaultOptions(pgserver.URL(s.server.Addr(), "observer", "observer", "postgres"), dir)
	opts.Logger = slog.New(slog.DiscardHandler)
	opts.Budget = 1
	if s.asClient {
		opts.Logins = s.server.URL("postgres")
	}
	observer, err := observe.Open(opts)
	if err == nil {
		s.closers = append(s.closers, func() { _ = observer.Close() })
	}
	return observer, err
}

func (s *stage) relay(ctx context.Context, observer *observe.Observer) error {
	ctx, cancel := context.WithCancel(ctx)
	s.closers = append(s.closers, cancel)
	var tap proxy.Observer
	tap, s.wait = observer.Attach(ctx)
	server, err := proxy.New(proxy.Options{Upstream: s.server.URL("postgres"), Observer: tap})
	if err != nil {
		return err
	}
	listener, err := proxy.Listen("127.0.0.1:0")
	if err != nil {
		return err
	}
	go func() { _ = server.Serve(listener) }()
	s.closers = append(s.closers, func() { cancel(); _ = server.Shutdown(ctx) })
	s.proxyAddr = listener.Addr().String()
	return nil
}

func (s *stage) close() {
	for _, closer := range slices.Backward(s.closers) {
		closer()
	}
}

func (s *stage) exec(ctx context.Context, statements ...string) error {
	return executeOn(ctx, s.direct, statements)
}

func executeOn(ctx context.Context, conn *pgx.Conn, statements []string) error {
	for _, sql := range statements {
		if _, err := conn.Exec(ctx, sql); err != nil {
			return fmt.Errorf("%s: %w", sql, err)
		}
	}
	return nil
}
