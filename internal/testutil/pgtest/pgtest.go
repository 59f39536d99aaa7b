// Package pgtest gives tests real PostgreSQL servers and databases. A server
// that cannot be started fails the test.
package pgtest

import (
	"context"
	"fmt"
	"log"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
)

// Majors are the versions that tests with the build tag "full" run against.
var Majors = []int{13, 15, 18, 19}

var (
	mu     sync.Mutex
	shared = map[int]*pgserver.Server{}
	serial atomic.Int64
)

// Main runs a package's tests and then removes the shared servers. Call it
// from TestMain in every package that uses Shared.
func Main(m *testing.M) {
	code := m.Run()
	for _, server := range shared {
		_ = server.Close()
	}
	os.Exit(code)
}

// MainWithExample is Main for a package whose example finds its server in DATABASE_URL.
func MainWithExample(m *testing.M) {
	server, err := sharedServer(AnyMajor)
	if err != nil {
		log.Fatal(err)
	}
	_ = os.Setenv("DATABASE_URL", server.URL("postgres"))
	Main(m)
}

// AnyMajor lets Shared pick whichever version is installed.
const AnyMajor = 0

// ChosenMajor is the version in PGFEEDBACK_TEST_MAJOR, or else AnyMajor. It lets
// CI run a package against each version.
func ChosenMajor() int {
	major, _ := strconv.Atoi(os.Getenv("PGFEEDBACK_TEST_MAJOR"))
	return major
}

// Shared returns the package's server of a major version. Autovacuum is off,
// so that statistics change only when a test says so.
func Shared(t testing.TB, major int) *pgserver.Server {
	t.Helper()
	server, err := sharedServer(major)
	if err != nil {
		t.Fatal(err)
	}
	return server
}

func sharedServer(major int) (*pgserver.Server, error) {
	mu.Lock()
	defer mu.Unlock()
	if shared[major] == nil {
		server, err := pgserver.Start(context.Background(), pgserver.Options{Major: major, Settings: []string{"autovacuum = off", "max_connections = 200"}})
		if err != nil {
			return nil, err
		}
		shared[major] = server
	}
	return shared[major], nil
}

// Start returns a server that the test has to itself.
func Start(t testing.TB, opts pgserver.Options) *pgserver.Server {
	t.Helper()
	server, err := pgserver.Start(t.Context(), opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = server.Close() })
	return server
}

// Database is a database of one test, with a direct superuser connection.
type Database struct {
	Name   string
	Server *pgserver.Server
	Conn   *Conn
}

// NewDatabase creates an empty database and runs the setup statements in it.
func NewDatabase(t testing.TB, server *pgserver.Server, setup ...string) *Database {
	t.Helper()
	name := fmt.Sprintf("db%d", serial.Add(1))
	admin := Connect(t, server.URL("postgres"))
	admin.Run("CREATE DATABASE " + name + " TEMPLATE template0")
	_ = admin.Close(t.Context())
	db := &Database{Name: name, Server: server, Conn: Connect(t, server.URL(name))}
	db.Conn.Run(setup...)
	return db
}

// URL connects the superuser to the database directly.
func (d *Database) URL() string { return d.Server.URL(d.Name) }

// URLVia connects the superuser to the database through a proxy at addr.
func (d *Database) URLVia(addr string) string {
	return pgserver.URL(addr, pgserver.Superuser, d.Server.Password, d.Name)
}

// Role is a login role.
type Role struct{ Name, Password string }

// NewRole creates a login role with no privileges of its own.
func (d *Database) NewRole() Role {
	d.Conn.t.Helper()
	n := serial.Add(1)
	role := Role{Name: fmt.Sprintf("role%d", n), Password: fmt.Sprintf("secret-of-%d", n)}
	d.Conn.Run(fmt.Sprintf("CREATE ROLE %s LOGIN PASSWORD '%s'", role.Name, role.Password))
	return role
}

// NewObserver creates a role with the privileges that the manual asks for. Before
// PostgreSQL 14 they cover only the tables of schema public.
func (d *Database) NewObserver() Role {
	d.Conn.t.Helper()
	role := d.NewRole()
	d.Conn.Run("GRANT pg_monitor TO " + role.Name)
	if d.Server.Major() >= 14 {
		d.Conn.Run("GRANT pg_read_all_data TO " + role.Name)
	} else {
		d.Conn.Run("GRANT SELECT ON ALL TABLES IN SCHEMA public TO "+role.Name,
			"ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO "+role.Name)
	}
	return role
}

// URLAs connects a role to the database at addr, the server's or a proxy's.
func (d *Database) URLAs(role Role, addr string) string {
	return pgserver.URL(addr, role.Name, role.Password, d.Name)
}

// Conn is a connection whose helpers fail the test on any error.
type Conn struct {
	*pgx.Conn
	t testing.TB
}

// Connect opens a connection that is closed when the test ends.
func Connect(t testing.TB, url string) *Conn {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), url)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close(context.Background()) })
	return &Conn{Conn: conn, t: t}
}

// Run sends each string as one simple query and reads all of its results.
func (c *Conn) Run(statements ...string) {
	c.t.Helper()
	for _, sql := range statements {
		if err := c.PgConn().Exec(c.t.Context(), sql).Close(); err != nil {
			c.t.Fatalf("%.300s: %v", sql, err)
		}
	}
}

// Value returns the single value that a simple query yields.
func Value[T any](c *Conn, sql string) T {
	c.t.Helper()
	var value T
	if err := c.QueryRow(c.t.Context(), sql, pgx.QueryExecModeSimpleProtocol).Scan(&value); err != nil {
		c.t.Fatalf("%.300s: %v", sql, err)
	}
	return value
}
