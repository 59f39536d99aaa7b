package demo

import (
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
func (s *stage) startProxy(ctx context.Context, log io.Writer, usualPorts bool) (err error) {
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
	settings.DrainTimeout = 0
	settings.LogLevel = "error"
	settings.Listen[0] = address(settings.Listen[0], usualPorts)
	settings.HTTP = address(settings.HTTP, usualPorts)
	if s.server, err = serve.Start(settings, log); err != nil {
		return err
	}
	s.client = api.NewClient(s.server.HTTPAddr(), "")
	return nil
}

// address is the usual one if that is wanted and free, and otherwise any port.
func address(usual string, wanted bool) string {
	if wanted {
		if listener, err := net.Listen("tcp", usual); err == nil && listener.Close() == nil {
			return usual
		}
	}
	return "127.0.0.1:0"
}

func (s *stage) close() (err error) {
	if s.server != nil {
		s.client.Close()
		s.server.Shutdown(context.Background())
	}
	if s.postgres != nil {
		err = s.postgres.Close()
	}
	return errors.Join(err, os.RemoveAll(s.dataDir))
}
