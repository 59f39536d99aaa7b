package catalog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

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

	sql string
}

// SQL spells the path for search_path.
func (p *Path) SQL() string { return p.sql }

// defaultsSQL finds the values that a role's new sessions start with. The
// observer's own stand for the server's, unless they were set for it alone.
const defaultsSQL = `WITH overrides AS (
	SELECT split_part(c, '=', 1) AS name, substr(c, strpos(c, '=') + 1) AS value, setrole, setdatabase,
		pg_get_userbyid(setrole) AS role
	FROM pg_db_role_setting, unnest(setconfig) c
	WHERE setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
)
SELECT json_object_agg(name, coalesce(
	(SELECT value FROM overrides o WHERE o.name = p.name AND (setrole = 0 OR role = %s) ORDER BY setrole = 0, setdatabase = 0 LIMIT 1),
	CASE WHEN EXISTS (SELECT FROM overrides o WHERE o.name = p.name AND role = session_user) THEN boot_val ELSE reset_val END))
FROM unnest('{search_path,role,plan_cache_mode,TimeZone,DateStyle}'::text[]) p(name) LEFT JOIN pg_settings USING (name)`

type sessionDefaults struct {
	SearchPath    string `json:"search_path"`
	Role          string `json:"role"`
	PlanCacheMode string `json:"plan_cache_mode"`
	TimeZone      string
	DateStyle     string
}

// Path resolves a session's search path as the server would.
func (d *Database) Path(ctx context.Context, scope Scope, since time.Time) (*Path, error) {
	return d.paths.get(scope, since, func(*Path) (*Path, error) {
		defaults, err := Read[sessionDefaults](ctx, d, fmt.Sprintf(defaultsSQL, parser.QuoteLiteral(scope.User)))
		if err != nil {
			return nil, fmt.Errorf("read session defaults: %w", err)
		}
		setting := defaults.SearchPath
		if scope.SearchPathSet {
			setting = scope.SearchPath
		}
		role := cmp.Or(scope.Role, defaults.Role, scope.User)
		schemas, err := Read[[]string](ctx, d, fmt.Sprintf(`SELECT json_agg(n.nspname ORDER BY p.position)
			FROM unnest(%s) WITH ORDINALITY p(name, position) JOIN pg_namespace n ON n.nspname = p.name::name
			WHERE coalesce(has_schema_privilege((SELECT oid FROM pg_roles WHERE rolname = %s), n.oid, 'USAGE'), true)`,
			textArray(splitSearchPath(setting, role)), parser.QuoteLiteral(role)))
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
		return &Path{Schemas: schemas, PlanCacheMode: defaults.PlanCacheMode, TimeZone: defaults.TimeZone, DateStyle: defaults.DateStyle, sql: strings.Join(quoted, ", ")}, nil
	})
}

// splitSearchPath follows SplitIdentifierString in the server's varlena.c.
func splitSearchPath(setting, role string) []string {
	var names []string
	var name []byte
	quoted := false
	for i := 0; i <= len(setting); i++ {
		switch {
		case i == len(setting) || setting[i] == ',' && !quoted:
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

// Resolve finds the relation that a name means on a path.
func (d *Database) Resolve(ctx context.Context, path *Path, name parser.Name, since time.Time) (*Table, error) {
	key, schemas := nameKey{path: path.sql, name: name}, path.Schemas
	if name.Schema != "" {
		key.path, schemas = "", []string{name.Schema}
	}
	oid, err := d.names.get(key, since, func(uint32) (uint32, error) {
		return Read[uint32](ctx, d, fmt.Sprintf(`SELECT c.oid FROM unnest(%s) WITH ORDINALITY p(name, position)
			JOIN pg_namespace n ON n.nspname = p.name::name JOIN pg_class c ON c.relnamespace = n.oid AND c.relname = %s
			ORDER BY p.position LIMIT 1`, textArray(schemas), parser.QuoteLiteral(name.Name)))
	})
	if err != nil {
		return nil, fmt.Errorf("resolve %q: %w", name.Name, err)
	}
	if oid == 0 {
		return nil, fmt.Errorf("%w: %q in %s", ErrNoTable, name.Name, strings.Join(schemas, ", "))
	}
	return d.Table(ctx, oid, since)
}

// Function sums up all the functions that share a name, in any schema.
type Function struct {
	Aggregate    bool `json:"aggregate"`
	SetReturning bool `json:"set_returning"`
	Volatile     bool `json:"volatile"`
}

// Function looks a function name up. Before PostgreSQL 15 one rare form of
// AT TIME ZONE is marked volatile, which must not count against the others.
func (d *Database) Function(ctx context.Context, name string, since time.Time) (Function, error) {
	return d.functions.get(name, since, func(Function) (Function, error) {
		return Read[Function](ctx, d, `SELECT json_build_object('aggregate', bool_or(prokind = 'a'),
			'set_returning', bool_or(proretset), 'volatile', bool_or(provolatile = 'v' AND oid <> 'timezone(text, timetz)'::regprocedure))
			FROM pg_proc WHERE proname = `+parser.QuoteLiteral(name))
	})
}
