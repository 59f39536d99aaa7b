package catalog

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/pgfeedback/pgfeedback/internal/value"
)

const (
	maxScopes = 4096
	maxNames  = 16384
	maxTables = 4096
	maxTypes  = 4096
)

// Database caches what was read from one database's catalog. Methods that take
// a time return nothing that was read before it.
type Database struct {
	Name string

	cluster *Cluster
	// changed is when the catalog was last known to change, in Unix nanoseconds.
	changed   atomic.Int64
	paths     *cache[Scope, *Path]
	names     *cache[nameKey, uint32]
	tables    *cache[uint32, *Table]
	types     *cache[uint32, value.Type]
	functions *cache[string, Function]
	hazards   *cache[struct{}, *Hazards]
}

func newDatabase(cluster *Cluster, name string) *Database {
	d := &Database{Name: name, cluster: cluster}
	d.paths = newCache[Scope, *Path](d, maxScopes)
	d.names = newCache[nameKey, uint32](d, maxNames)
	d.tables = newCache[uint32, *Table](d, maxTables)
	d.types = newCache[uint32, value.Type](d, maxTypes)
	d.functions = newCache[string, Function](d, maxTypes)
	d.hazards = newCache[struct{}, *Hazards](d, 1)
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

// get loads the value unless it was read since the given time. load is handed
// the outdated value, or the zero value.
func (c *cache[K, V]) get(key K, since time.Time, load func(old V) (V, error)) (V, error) {
	entry, ok := c.entries.Get(key)
	if ok && !entry.read.Before(since) && entry.read.UnixNano() >= c.db.changed.Load() {
		return entry.value, nil
	}
	if since.Equal(CachedOnly) {
		var none V
		return none, ErrNotCached
	}
	read := time.Now()
	loaded, err := load(entry.value)
	// Only a request asks again for what was read moments ago.
	if read.Sub(entry.read) > 5*time.Second || entry.read.UnixNano() < c.db.changed.Load() {
		c.db.cluster.Budget.borrow(time.Since(read))
	}
	if err == nil {
		c.entries.Add(key, cached[V]{value: loaded, read: read})
	}
	return loaded, err
}

// typeJSON is the SQL for the value.Type of an OID, one level of array deep.
func typeJSON(oid string, withElement bool) string {
	element, t := "NULL", "e"
	if withElement {
		element, t = "CASE WHEN tb.typcategory = 'A' THEN "+typeJSON("tb.typelem", false)+" END", "t"
	}
	return fmt.Sprintf(`(SELECT json_build_object('oid', %[2]s.oid::int8, 'base', %[2]sb.oid::int8, 'enum', %[2]sb.typtype = 'e',
		'sql', %[2]s.typnamespace::regnamespace::text || '.' || quote_ident(%[2]s.typname), 'element', %[3]s)
	FROM pg_type %[2]s JOIN pg_type %[2]sb ON %[2]sb.oid = CASE %[2]s.typtype WHEN 'd' THEN %[2]s.typbasetype ELSE %[2]s.oid END
	WHERE %[2]s.oid = %[1]s)`, oid, t, element)
}

// Type describes a type; its OID is 0 if there is no such type.
func (d *Database) Type(ctx context.Context, oid uint32, since time.Time) (value.Type, error) {
	if builtin, ok := value.Builtin(oid); ok {
		return builtin, nil
	}
	return d.types.get(oid, since, func(value.Type) (value.Type, error) {
		return Read[value.Type](ctx, d, "SELECT "+typeJSON(fmt.Sprint(oid), true))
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

// Server reads the server's version and the observer's rights.
func (d *Database) Server(ctx context.Context) (Server, error) {
	return Read[Server](ctx, d, `SELECT json_build_object(
		'version', current_setting('server_version_num')::int,
		'standby', pg_is_in_recovery(),
		'superuser', current_setting('is_superuser')::bool,
		'read_all', coalesce(pg_has_role(to_regrole('pg_read_all_data'), 'USAGE'), false),
		'monitor', pg_has_role('pg_monitor', 'USAGE'),
		'temp', has_database_privilege(current_database(), 'TEMP'),
		'statistics_target', current_setting('default_statistics_target')::int)`)
}
