// Package catalog is the observer's side of the database: a few read-only
// connections on a time budget, and what it reads through them.
//
// Everything runs in a transaction that sets its own parameters and is rolled
// back, with no named statements, so a pooler in between keeps no trace of it.
// All types are safe for concurrent use; a Table is an immutable snapshot.
package catalog

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

const (
	// idleTimeout is below the five seconds that DROP DATABASE waits for others to leave.
	idleTimeout    = 3 * time.Second
	connectTimeout = 5 * time.Second
	// MaxDatabases bounds the databases of which anything is kept in memory.
	MaxDatabases = 1024
	// ApplicationName marks the observer's sessions in pg_stat_activity.
	ApplicationName = "pgfeedback"
)

// Options configure the side connections.
type Options struct {
	// URL is a libpq URL or keyword string. Its database is only a default.
	URL         string
	Connections int
	// Budget is the share of one server core that background work may take.
	Budget  float64
	Timeout time.Duration
}

// DefaultOptions returns the defaults for a server.
func DefaultOptions(url string) Options {
	return Options{URL: url, Connections: 4, Budget: 0.01, Timeout: 2 * time.Second}
}

// Cluster is one PostgreSQL server with all its databases.
type Cluster struct {
	Budget *Budget

	config    *pgx.ConnConfig
	timeout   time.Duration
	databases *lru.Cache[string, *Database]
	// slots has a token for each connection that may be in use.
	slots chan struct{}

	mu     sync.Mutex
	idle   []*sideConn
	closed bool
}

type sideConn struct {
	*pgconn.PgConn
	database string
	expiry   *time.Timer
}

// ParseURL reads a connection string. Its error never repeats the string.
func ParseURL(url string) (*pgx.ConnConfig, error) {
	config, err := pgx.ParseConfig(url)
	if err != nil {
		return nil, errors.New("not a valid connection string, or a file that it names cannot be read: " +
			"write postgres://user:password@host:5432/database, with special characters percent-encoded, or host=… user=…")
	}
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = connectTimeout
	}
	if config.RuntimeParams["application_name"] == "" {
		config.RuntimeParams["application_name"] = ApplicationName
	}
	config.RuntimeParams["client_encoding"] = "UTF8"
	config.DefaultQueryExecMode = pgx.QueryExecModeExec
	return config, nil
}

// Open prepares the connections; none is made until it is needed.
func Open(opts Options) (*Cluster, error) {
	if opts.Connections < 1 || opts.Budget <= 0 || opts.Timeout <= 0 {
		return nil, errors.New("the observer's connections, budget and timeout must be positive")
	}
	config, err := ParseURL(opts.URL)
	if err != nil {
		return nil, err
	}
	databases, _ := lru.New[string, *Database](MaxDatabases)
	return &Cluster{
		Budget:    newBudget(opts.Budget),
		config:    config,
		timeout:   opts.Timeout,
		databases: databases,
		slots:     make(chan struct{}, opts.Connections),
	}, nil
}

// User is the observer's role.
func (c *Cluster) User() string { return c.config.User }

// DefaultDatabase is the one that the URL names, or else postgres.
func (c *Cluster) DefaultDatabase() string {
	if c.config.Database == "" {
		return "postgres"
	}
	return c.config.Database
}

// Database returns the handle of a database, without connecting.
func (c *Cluster) Database(name string) *Database {
	c.mu.Lock()
	defer c.mu.Unlock()
	db, ok := c.databases.Get(name)
	if !ok {
		db = newDatabase(c, name)
		c.databases.Add(name, db)
	}
	return db
}

// Close ends the idle connections; those in use end when they are returned.
func (c *Cluster) Close() {
	c.mu.Lock()
	idle := c.idle
	c.idle, c.closed = nil, true
	c.mu.Unlock()
	for _, conn := range idle {
		conn.close()
	}
}

// Connect opens a connection outside the pool and its budget, for work that a
// DBA asked for. The caller closes it.
func (d *Database) Connect(ctx context.Context) (*pgx.Conn, error) {
	config := d.cluster.config.Copy()
	config.Database = d.Name
	conn, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return nil, &ConnectError{Database: d.Name, Err: err}
	}
	return conn, nil
}

// acquire returns a connection and whether it has been used before.
func (c *Cluster) acquire(ctx context.Context, db *Database) (*sideConn, bool, error) {
	select {
	case c.slots <- struct{}{}:
	case <-ctx.Done():
		return nil, false, ctx.Err()
	}
	conn := c.takeIdle(db.Name)
	if conn != nil && conn.database == db.Name {
		return conn, true, nil
	}
	if conn != nil {
		conn.close()
	}
	start := time.Now()
	fresh, err := db.Connect(ctx)
	if err != nil {
		<-c.slots
		return nil, false, err
	}
	// Most of a slow connect is waiting, not the server's work.
	c.Budget.spend(min(time.Since(start), 10*time.Millisecond))
	return &sideConn{PgConn: fresh.PgConn(), database: db.Name}, false, nil
}

// takeIdle removes an idle connection to the database or, if there is none and
// the pool is full, the oldest of another, to make room.
func (c *Cluster) takeIdle(database string) *sideConn {
	c.mu.Lock()
	defer c.mu.Unlock()
	i := slices.IndexFunc(c.idle, func(conn *sideConn) bool { return conn.database == database })
	if i < 0 && (len(c.idle) == 0 || len(c.idle)+len(c.slots) <= cap(c.slots)) {
		return nil
	}
	conn := c.idle[max(i, 0)]
	conn.expiry.Stop()
	c.dropIdle(conn)
	return conn
}

func (c *Cluster) dropIdle(conn *sideConn) bool {
	i := slices.Index(c.idle, conn)
	if i >= 0 {
		c.idle = slices.Delete(c.idle, i, i+1)
	}
	return i >= 0
}

func (c *Cluster) release(conn *sideConn) {
	defer func() { <-c.slots }()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed || conn.IsClosed() || conn.IsBusy() || conn.TxStatus() != 'I' {
		go conn.close()
		return
	}
	c.idle = append(c.idle, conn)
	conn.expiry = time.AfterFunc(idleTimeout, func() {
		c.mu.Lock()
		wasIdle := c.dropIdle(conn)
		c.mu.Unlock()
		if wasIdle {
			conn.close()
		}
	})
}

func (conn *sideConn) close() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = conn.Close(ctx)
}
