// Package catalog is the one way to the database: a few read-only connections on a time
// budget, sessions for what a DBA asks, and what is read of the catalog through them.
//
// It sends two kinds of SQL and no other: a vet.Statement, which it checks against the
// catalog right before each use, and constants of pgfeedback's own. Every transaction has
// statement, lock and idle timeouts, and clients' values travel as bound parameters.
// All types but Session are safe for concurrent use; a Table is an immutable snapshot.
package catalog

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
)

const (
	connectTimeout = 5 * time.Second
	// MaxDatabases bounds the databases of which anything is kept in memory.
	MaxDatabases = 1024
	// ApplicationName marks the observer's sessions in pg_stat_activity.
	ApplicationName = "pgfeedback"
)

// Options configure the side connections.
type Options struct {
	// URL is a libpq URL or keyword string. Its database is only a default.
	URL string
	// Logins are URLs of application roles, whose statements are then planned as
	// themselves. Only the user and its credentials are taken from each.
	Logins      []string
	Connections int
	// Budget is the fraction of one server core that background work may take.
	Budget  float64
	Timeout time.Duration
}

// DefaultOptions returns the defaults for a server.
func DefaultOptions(url string) Options {
	return Options{URL: url, Connections: 4, Budget: 0.01, Timeout: 2 * time.Second}
}

// SplitLogins reads a list of URLs with commas between them.
func SplitLogins(list string) []string {
	return strings.FieldsFunc(list, func(r rune) bool { return r == ',' })
}

// Cluster is one PostgreSQL server with all its databases.
type Cluster struct {
	Budget *Budget

	opts   Options
	logins atomic.Pointer[logins]
	// primary is the place, among the URL's hosts, of the last that was the primary.
	primary atomic.Int64
	// sandbox marks a disposable clone.
	sandbox  bool
	pool     *pool
	presence *presence

	mu        sync.Mutex
	databases *lru.Cache[string, *Database]
	// used has the databases that clients are known to use.
	used map[string]bool
}

// Open prepares the connections; none is made until it is needed.
func Open(opts Options) (*Cluster, error) {
	if opts.Connections < 1 || opts.Budget <= 0 || opts.Timeout <= 0 {
		return nil, errors.New("the observer's connections, budget and timeout must be positive")
	}
	databases, _ := lru.New[string, *Database](MaxDatabases)
	c := &Cluster{
		Budget:    newBudget(opts.Budget),
		opts:      opts,
		pool:      &pool{slots: make(chan struct{}, opts.Connections)},
		presence:  newPresence(),
		databases: databases,
		used:      map[string]bool{},
	}
	if err := c.Reload(); err != nil {
		return nil, err
	}
	return c, nil
}

// Reload reads again the files that the URLs rely on, such as sslrootcert and .pgpass,
// and ends the idle connections. After an error the old settings stay.
func (c *Cluster) Reload() error {
	parsed, err := parseLogins(c.opts)
	if err != nil {
		return err
	}
	c.logins.Store(parsed)
	c.pool.closeIdle(func(*link) bool { return true })
	return nil
}

// Loaded is when the passwords and certificates were last read.
func (c *Cluster) Loaded() time.Time { return c.logins.Load().read }

// User is the observer's role.
func (c *Cluster) User() string { return c.logins.Load().observer.User }

// DefaultDatabase is the one that the URL names, or else postgres.
func (c *Cluster) DefaultDatabase() string {
	return cmp.Or(c.logins.Load().observer.Database, "postgres")
}

// Logins lists the application roles that have a login.
func (c *Cluster) Logins() []string { return slices.Sorted(maps.Keys(c.logins.Load().roles)) }

// loginOf returns the first of some roles that has a login, or "" for the observer.
func (c *Cluster) loginOf(roles []string) string {
	for _, role := range roles {
		if c.logins.Load().roles[role] != nil {
			return role
		}
	}
	return ""
}

// HasLogin reports whether a client's statements are planned as its own role.
func (d *Database) HasLogin(client vet.Client) bool { return d.cluster.loginOf(client.Logins()) != "" }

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
func (c *Cluster) Close() { c.pool.close() }
