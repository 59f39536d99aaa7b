package demo

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"os"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
	"github.com/pgfeedback/pgfeedback/internal/server/serve"
)

const database = "shop"

// stage is a throwaway PostgreSQL with a pgfeedback in front of it.
type stage struct {
	postgres *pgserver.Server
	server   *serve.Server
	client   *api.Client
	pager    *pager
	dataDir  string
}

func (s *stage) direct() string { return s.postgres.URL(database) }

func (s *stage) proxied() string {
	return pgserver.URL(s.server.Addr(), pgserver.Superuser, s.postgres.Password, database)
}

func (s *stage) startPostgres(ctx context.Context, log io.Writer) (err error) {
	if s.postgres, err = pgserver.Start(ctx, pgserver.Options{Progress: log, StashAdvice: true}); err != nil {
		return err
	}
	return execute(ctx, s.postgres.URL("postgres"), "CREATE DATABASE "+database)
}

// startProxy gives the observer the privileges that the manual asks for, and no more.
func (s *stage) startProxy(ctx context.Context, opts Options) (err error) {
	password := rand.Text()
	read := "GRANT pg_read_all_data TO observer"
	if s.postgres.Major() < 14 {
		read = "GRANT SELECT ON ALL TABLES IN SCHEMA public TO observer"
	}
	if err := execute(ctx, s.direct(), "CREATE ROLE observer LOGIN PASSWORD '"+password+"' IN ROLE pg_monitor", read); err != nil {
		return fmt.Errorf("create the observer: %w", err)
	}
	if s.dataDir, err = os.MkdirTemp("", "pgfeedback-demo-"); err != nil {
		return err
	}
	settings := config.Default()
	settings.Observe.Upstream = pgserver.URL(s.postgres.Addr(), "observer", password, database)
	settings.Observe.DataDir = s.dataDir
	// The demo packs a day's traffic into seconds, on a server of its own.
	settings.Observe.Budget = 1
	settings.Steer = config.SteerManual
	if s.pager, settings.AlertWebhook, err = startPager(); err != nil {
		return err
	}
	settings.DrainTimeout = 0
	settings.LogLevel = "error"
	settings.Listen[0] = cmp.Or(opts.Listen, address(settings.Listen[0], opts.Keep))
	settings.HTTP = cmp.Or(opts.HTTP, address(settings.HTTP, opts.Keep))
	if s.server, err = serve.Start(settings, opts.Log); err != nil {
		return err
	}
	s.client = api.NewClient(s.server.HTTPAddr(), "")
	return nil
}

// address is the usual one if that is wanted and free, and otherwise any port.
func address(usual string, wanted bool) string {
	if wanted && CheckFree(usual) == nil {
		return usual
	}
	return "127.0.0.1:0"
}

// CheckFree says why the demo could not listen at an address.
func CheckFree(addr string) error {
	if !config.IsLoopback(addr) {
		return errors.New("it listens on loopback only: give an address such as 127.0.0.1:7000")
	}
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return fmt.Errorf("%w; choose another with --listen or --http", err)
	}
	return listener.Close()
}

func (s *stage) close() (err error) {
	if s.server != nil {
		s.client.Close()
		s.server.Shutdown(context.Background())
	}
	if s.pager != nil {
		_ = s.pager.Close()
	}
	if s.postgres != nil {
		err = s.postgres.Close()
	}
	return errors.Join(err, os.RemoveAll(s.dataDir))
}
