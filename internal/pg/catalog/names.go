package catalog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/parser"
)

// Scope is the part of a session that decides what its names mean.
type Scope struct {
	// User logged in; Role is set if the session became someone else.
	User string `json:"user,omitempty"`
	Role string `json:"role,omitempty"`
	// SearchPath holds only if SearchPathSet; otherwise the defaults do.
	SearchPath    string `json:"search_path,omitempty"`
	SearchPathSet bool   `json:"search_path_set,omitempty"`
}

// Path is a Scope resolved against the catalog.
type Path struct {
	// Schemas are searched in order. pg_catalog is among them; pg_temp is not.
	Schemas []string
	// These are the defaults that the user's sessions start with.
	PlanCacheMode, TimeZone, DateStyle string
	// Role is the session's current_user.
	Role string
	// Defaults are the settings that were made for the user or the database, the weakest first.
	Defaults []vet.Setting

	sql string
}

// SQL spells the path for search_path.
func (p *Path) SQL() string { return p.sql }

// defaultsSQL finds the values that a role's new sessions start with. The observer's own
// stand for the server's, unless they were set for it alone. Of the other settings, those
// that only a superuser may change are left out.
const defaultsSQL = `WITH overrides AS (
	SELECT split_part(c, '=', 1) AS name, substr(c, strpos(c, '=') + 1) AS value, setrole, setdatabase,
		pg_get_userbyid(setrole) AS role
	FROM pg_db_role_setting, unnest(setconfig) c
	WHERE setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
)
SELECT jsonb_object_agg(name, coalesce(
	(SELECT value FROM overrides o WHERE o.name = p.name AND (setrole = 0 OR role = $1) ORDER BY setrole = 0, setdatabase = 0 LIMIT 1),
	CASE WHEN EXISTS (SELECT FROM overrides o WHERE o.name = p.name AND role = session_user)
		THEN (SELECT boot_val FROM pg_settings s WHERE s.name = p.name) ELSE reset END))
	|| jsonb_build_object('settings', (SELECT jsonb_agg(jsonb_build_object('name', name, 'value', value) ORDER BY setrole <> 0, setdatabase <> 0)
		FROM overrides WHERE (setrole = 0 OR role = $1) AND name NOT IN (SELECT name FROM pg_settings WHERE context <> 'user')))
FROM (SELECT name, reset_val FROM pg_settings WHERE name IN ('search_path', 'plan_cache_mode', 'TimeZone', 'DateStyle')
	UNION ALL SELECT 'role', NULL) p(name, reset)`

const schemasSQL = `SELECT json_agg(n.nspname ORDER BY p.position)
FROM unnest($1::name[]) WITH ORDINALITY p(name, position) JOIN pg_namespace n ON n.nspname = p.name
WHERE coalesce(has_schema_privilege((SELECT oid FROM pg_roles WHERE rolname = $2), n.oid, 'USAGE'), true)`

type sessionDefaults struct {
	SearchPath    string `json:"search_path"`
	Role          string `json:"role"`
	PlanCacheMode string `json:"plan_cache_mode"`
	TimeZone      string
	DateStyle     string
	Settings      []vet.Setting `json:"settings"`
}

// Path resolves a session's search path as the server would.
func (d *Database) Path(ctx context.Context, scope Scope, since time.Time) (*Path, error) {
	return d.paths.get(scope, since, func() (*Path, error) {
		defaults, err := Query[sessionDefaults](ctx, d, defaultsSQL, scope.User)
		if err != nil {
			return nil, fmt.Errorf("read session defaults: %w", err)
		}
		setting := defaults.SearchPath
		if scope.SearchPathSet {
			setting = scope.SearchPath
		}
		role := cmp.Or(scope.Role, defaults.Role, scope.User)
		if role == "none" {
			role = scope.User
		}
		if role, err = d.provenRole(ctx, scope.User, role); err != nil {
			return nil, fmt.Errorf("read role memberships: %w", err)
		}
		schemas, err := Query[[]string](ctx, d, schemasSQL, splitSearchPath(setting, role), role)
		if err != nil {
			return nil, fmt.Errorf("read search path: %w", err)
		}
		if !slices.Contains(schemas, "pg_catalog") {
			schemas = slices.Insert(schemas, 0, "pg_catalog")
		}
		quoted := make([]string, len(schemas))
		for i, schema := range schemas {
			quoted[i] = parser.QuoteIdentifier(schema)
		}
		return &Path{
			Schemas: schemas, PlanCacheMode: defaults.PlanCacheMode, TimeZone: defaults.TimeZone, DateStyle: defaults.DateStyle,
			Role: role, Defaults: defaults.Settings, sql: strings.Join(quoted, ", "),
		}, nil
	})
}

// mayBecomeSQL needs the option SET, which PostgreSQL 16 split from membership.
const mayBecomeSQL = `SELECT to_json(pg_has_role((SELECT oid FROM pg_roles WHERE rolname = $1), (SELECT oid FROM pg_roles WHERE rolname = $2),
	CASE WHEN current_setting('server_version_num')::int < 160000 THEN 'MEMBER' ELSE 'SET' END))`

// provenRole is the user itself unless it may become the role. What a session seemed to set
// must not be enough to have its code run by another role's login.
func (d *Database) provenRole(ctx context.Context, user, role string) (string, error) {
	if role == user || d.cluster.logins.Load().roles[role] == nil {
		return role, nil
	}
	may, err := Query[bool](ctx, d, mayBecomeSQL, user, role)
	if !may {
		return user, err
	}
	return role, nil
}

// splitSearchPath follows SplitIdentifierString in the server's varlena.c.
func splitSearchPath(setting, role string) []string {
	var names []string
	var name []byte
	quoted := false
	for i := 0; i <= len(setting); i++ {
		switch {
		case i == len(setting) || (setting[i] == ',' && !quoted):
			if string(name) == "$user" {
				name = []byte(role)
			}
			if len(name) > 0 {
				names = append(names, string(name))
			}
			name = nil
		case quoted && strings.HasPrefix(setting[i:], `""`):
			name = append(name, '"')
			i++
		case setting[i] == '"':
			quoted = !quoted
		case !quoted && 'A' <= setting[i] && setting[i] <= 'Z':
			name = append(name, setting[i]-'A'+'a')
		case quoted || setting[i] > ' ':
			name = append(name, setting[i])
		}
	}
	return names
}

// ErrNoTable says that a name leads to no relation.
var ErrNoTable = errors.New("no such table")

type nameKey struct {
	path string
	name parser.Name
}

func (p *Path) key(name parser.Name) nameKey {
	if name.Schema != "" {
		return nameKey{name: name}
	}
	return nameKey{path: p.sql, name: name}
}

// namesSQL pairs names with their schemas, where an empty one stands for the path, $3.
const namesSQL = `SELECT json_agg(coalesce((SELECT c.oid::int8
	FROM unnest(CASE w.schema WHEN '' THEN $3::name[] ELSE ARRAY[w.schema] END) WITH ORDINALITY p(name, position),
		LATERAL (SELECT oid FROM pg_class WHERE relname = w.name AND relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = p.name) OFFSET 0) c
	ORDER BY p.position LIMIT 1), 0) ORDER BY w.n)
FROM unnest($1::name[], $2::name[]) WITH ORDINALITY w(name, schema, n)`

// oids returns the relations that names mean, with 0 for none.
func (d *Database) oids(ctx context.Context, path *Path, names []parser.Name, since time.Time) (map[parser.Name]uint32, error) {
	oids := make(map[parser.Name]uint32, len(names))
	var bare, schemas []string
	for _, name := range names {
		if _, seen := oids[name]; seen {
			continue
		}
		oid, fresh := d.names.lookup(path.key(name), since)
		oids[name] = oid
		if !fresh {
			bare = append(bare, name.Name)
			schemas = append(schemas, name.Schema)
		}
	}
	if len(bare) == 0 {
		return oids, nil
	}
	if since.Equal(CachedOnly) {
		return nil, ErrNotCached
	}
	read := time.Now()
	found, err := Query[[]uint32](ctx, d, namesSQL, bare, schemas, path.Schemas)
	for i, oid := range found {
		name := parser.Name{Schema: schemas[i], Name: bare[i]}
		oids[name] = oid
		d.names.put(path.key(name), oid, read)
	}
	return oids, err
}

// Load reads, in a few round trips, all those of some relations that were not read since the
// given time, so that Resolve finds them cached. A name that leads nowhere is no error.
func (d *Database) Load(ctx context.Context, path *Path, names []parser.Name, since time.Time) error {
	oids, err := d.oids(ctx, path, names, since)
	if err != nil {
		return fmt.Errorf("resolve names: %w", err)
	}
	_, err = d.loadTables(ctx, slices.Collect(maps.Values(oids)), since)
	return err
}

// Resolve finds the relation that a name means on a path.
func (d *Database) Resolve(ctx context.Context, path *Path, name parser.Name, since time.Time) (*Table, error) {
	oid, fresh := d.names.lookup(path.key(name), since)
	if !fresh {
		oids, err := d.oids(ctx, path, []parser.Name{name}, since)
		if err != nil {
			return nil, fmt.Errorf("resolve %q: %w", name.Name, err)
		}
		oid = oids[name]
	}
	if oid == 0 {
		return nil, fmt.Errorf("%w: %q in %s", ErrNoTable, name.Name, cmp.Or(name.Schema, strings.Join(path.Schemas, ", ")))
	}
	return d.Table(ctx, oid, since)
}

// Function sums up all the functions that share a name, in any schema.
type Function struct {
	Exists       bool `json:"exists"`
	Aggregate    bool `json:"aggregate"`
	SetReturning bool `json:"set_returning"`
	Volatile     bool `json:"volatile"`
}

// Function looks a function name up. Before PostgreSQL 15 one rare form of
// AT TIME ZONE is marked volatile, which must not count against the others.
func (d *Database) Function(ctx context.Context, name string, since time.Time) (Function, error) {
	return d.functions.get(name, since, func() (Function, error) {
		return Query[Function](ctx, d, `SELECT json_build_object('exists', count(*) > 0, 'aggregate', bool_or(prokind = 'a'),
			'set_returning', bool_or(proretset), 'volatile', bool_or(provolatile = 'v' AND oid <> 'timezone(text, timetz)'::regprocedure))
			FROM pg_proc WHERE proname = $1`, name)
	})
}
