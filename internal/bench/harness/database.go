// Package harness has what the benchmarks of advice share: an application's database, the
// product's commands, and the reading of what a report claims.
package harness

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
)

// The application owns its database. The observer has the privileges that the manual asks for.
const (
	Database = "app"
	Owner    = "app"
	Observer = "observer"
)

// CreateDatabase makes the Database and the two roles, which share the superuser's password.
func CreateDatabase(ctx context.Context, server *pgserver.Server) error {
	login := " LOGIN PASSWORD '" + server.Password + "'"
	reader := "pg_read_all_data"
	if server.Major() < 14 {
		reader = Owner
	}
	return pgserver.Execute(ctx, server.URL("postgres"),
		"CREATE ROLE "+Owner+login, "CREATE ROLE "+Observer+login+" IN ROLE pg_monitor, "+reader, "CREATE DATABASE "+Database+" OWNER "+Owner)
}

// Upstream is the observer's URL.
func Upstream(server *pgserver.Server) string {
	return pgserver.URL(server.Addr(), Observer, server.Password, Database)
}

// Endpoint is where the application connects: to the server, or to the proxy.
type Endpoint struct{ Addr, Password string }

// Direct bypasses the proxy.
func Direct(server *pgserver.Server) Endpoint { return Endpoint{server.Addr(), server.Password} }

// URL connects the Owner.
func (e Endpoint) URL() string { return pgserver.URL(e.Addr, Owner, e.Password, Database) }

// Command runs a program that finds the endpoint in libpq's variables.
func (e Endpoint) Command(ctx context.Context, name string, args ...string) *exec.Cmd {
	host, port, _ := net.SplitHostPort(e.Addr)
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Env = append(os.Environ(), "PGHOST="+host, "PGPORT="+port, "PGDATABASE="+Database, "PGUSER="+Owner, "PGPASSWORD="+e.Password)
	cmd.Stderr = os.Stderr
	return cmd
}

// Apply gives a script to psql, and fails at its first error.
func Apply(ctx context.Context, server *pgserver.Server, url, script string) error {
	psql, err := server.Tool("psql")
	if err != nil {
		return err
	}
	cmd := exec.CommandContext(ctx, psql, "--quiet", "--no-psqlrc", "--set", "ON_ERROR_STOP=1", "--file", "-", url)
	cmd.Stdin = strings.NewReader(script)
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("apply the script: %w\n%s", err, output)
	}
	return nil
}
