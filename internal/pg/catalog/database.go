package catalog

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/pgfeedback/pgfeedback/internal/pg/value"
)

const (
	maxScopes = 4096
	maxNames  = 65536
	maxTables = 16384
	maxTypes  = 4096
)

// Database caches what was read from one database's catalog. Methods that take
// a time return nothing that was read before it.
type Database struct {
	Name string

	cluster *Cluster
	// changed is when the catalog was last known to change, in Unix nanoseconds.
	changed atomic.Int64
	// disposable marks a sandbox's clone of a database.
	disposable atomic.Bool
	// foreignText says that the database has text with no equivalent in UTF-8.
	foreignText atomic.Bool
	paths       *cache[Scope, *Path]
	names       *cache[nameKey, uint32]
	tables      *cache[uint32, *Table]
	types       *cache[uint32, value.Type]
	functions   *cache[string, Function]
}

func newDatabase(cluster *Cluster, name string) *Database {
	d := &Database{Name: name, cluster: cluster}
	d.paths = newCache[Scope, *Path](d, maxScopes)
	d.names = newCache[nameKey, uint32](d, maxNames)
	d.tables = newCache[uint32, *Table](d, maxTables)
	d.types = newCache[uint32, value.Type](d, maxTypes)
	d.functions = newCache[string, Function](d, maxTypes)
	return d
}

// Invalidate outdates all that is cached.
func (d *Database) Invalidate() { d.changed.Store(time.Now().UnixNano()) }

type cache[K comparable, V any] struct {
	db      *Database
	entries *lru.Cache[K, cached[V]]
}

type cached[V any] struct {
	value V
	read  time.Time
}

func newCache[K comparable, V any](db *Database, size int) *cache[K, V] {
	entries, _ := lru.New[K, cached[V]](size)
	return &cache[K, V]{db: db, entries: entries}
}

// CachedOnly is a time that forbids asking the server.
var CachedOnly = time.Unix(1, 0)

// ErrNotCached is the answer under CachedOnly when the server would have to be asked.
var ErrNotCached = errors.New("not in the catalog cache")

// lookup returns what is cached, and whether it was read since the given time.
func (c *cache[K, V]) lookup(key K, since time.Time) (value V, fresh bool) {
	entry, ok := c.entries.Get(key)
	return entry.value, ok && !entry.read.Before(since) && entry.read.UnixNano() >= c.db.changed.Load()
}

func (c *cache[K, V]) put(key K, value V, read time.Time) {
	c.entries.Add(key, cached[V]{value: value, read: read})
}

// get loads the value unless it was read since the given time.
func (c *cache[K, V]) get(key K, since time.Time, load func() (V, error)) (V, error) {
	value, fresh := c.lookup(key, since)
	if fresh {
		return value, nil
	}
	if since.Equal(CachedOnly) {
		var none V
		return none, ErrNotCached
	}
	read := time.Now()
	value, err := load()
	if err == nil {
		c.put(key, value, read)
	}
	return value, err
}

// These spell the value.Type of t, a row of pg_type, one level of array deep.
const (
	// baseOfType finds b, the type under all of t's domains.
	baseOfType = ` LATERAL (WITH RECURSIVE under AS (SELECT t.oid, t.typtype, t.typbasetype, t.typcategory, t.typelem
		UNION ALL SELECT n.oid, n.typtype, n.typbasetype, n.typcategory, n.typelem FROM under u, pg_type n WHERE u.typtype = 'd' AND n.oid = u.typbasetype)
		SELECT * FROM under WHERE typtype <> 'd') b`
	typeFields = `'oid', t.oid::int8, 'base', b.oid::int8, 'enum', b.typtype = 'e', 'sql', t.typnamespace::regnamespace::text || '.' || quote_ident(t.typname)`
	// typeOf is to be followed by an OID and a closing bracket.
	typeOf = `(SELECT json_build_object(` + typeFields + `, 'element', CASE WHEN b.typcategory = 'A' THEN
		(SELECT (SELECT json_build_object(` + typeFields + `) FROM pg_type t,` + baseOfType + ` WHERE t.oid = element) FROM (SELECT b.typelem) e(element)) END)
		FROM pg_type t,` + baseOfType + ` WHERE t.oid = `
)

// Type describes a type; its OID is 0 if there is no such type.
func (d *Database) Type(ctx context.Context, oid uint32, since time.Time) (value.Type, error) {
	if builtin, ok := value.Builtin(oid); ok {
		return builtin, nil
	}
	return d.types.get(oid, since, func() (value.Type, error) {
		return Query[value.Type](ctx, d, `SELECT `+typeOf+`$1)`, oid)
	})
}

// Server is what the observer may do where it is connected.
type Server struct {
	// Version is server_version_num.
	Version   int  `json:"version"`
	Standby   bool `json:"standby"`
	Superuser bool `json:"superuser"`
	ReadAll   bool `json:"read_all"`
	Monitor   bool `json:"monitor"`
	Temp      bool `json:"temp"`
	// StatisticsTarget is default_statistics_target.
	StatisticsTarget int `json:"statistics_target"`
}

// Server reads the server's version and the observer's privileges.
func (d *Database) Server(ctx context.Context) (Server, error) {
	return Query[Server](ctx, d, `SELECT json_build_object(
		'version', current_setting('server_version_num')::int,
		'standby', pg_is_in_recovery(),
		'superuser', current_setting('is_superuser')::bool,
		'read_all', coalesce(pg_has_role(to_regrole('pg_read_all_data'), 'USAGE'), false),
		'monitor', pg_has_role('pg_monitor', 'USAGE'),
		'temp', has_database_privilege(current_database(), 'TEMP'),
		'statistics_target', current_setting('default_statistics_target')::int)`)
}
