package catalog

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pgfeedback/pgfeedback/parser"
)

// queryRunners are the built-in functions that read a relation of the caller's
// choice and are stable, so that the planner calls them.
var queryRunners = []string{
	"table_to_xml", "table_to_xmlschema", "table_to_xml_and_xmlschema",
	"schema_to_xml", "schema_to_xmlschema", "schema_to_xml_and_xmlschema",
	"database_to_xml", "database_to_xmlschema", "database_to_xml_and_xmlschema",
}

// RunsQueries reports a built-in function through which planning could read a view.
func RunsQueries(function string) bool { return slices.Contains(queryRunners, function) }

// Hazards are the objects through which planning could run code that a client
// wrote. Plain EXPLAIN evaluates immutable and stable functions as the caller.
type Hazards struct {
	// Relations and TypeOIDs lead to such code by an index, a view, statistics,
	// a partition key, a generated column, a domain's check or a cast.
	Relations []uint32 `json:"relations"`
	TypeOIDs  []uint32 `json:"type_oids"`

	Functions, Operators, Types Names
	// Extensions are the functions and operators outside pg_catalog that are safe.
	Extensions Names
}

// Names are qualified names of one kind of object.
type Names []parser.Name

// Reach reports whether a name, as written under a path, may mean one of them.
func (names Names) Reach(written parser.Name, path *Path) bool {
	bare := strings.TrimSuffix(written.Name, "[]")
	return slices.ContainsFunc(names, func(n parser.Name) bool {
		return n.Name == bare && (n.Schema == written.Schema || written.Schema == "" && slices.Contains(path.Schemas, n.Schema))
	})
}

// hazardsSQL starts from every function that an ordinary role could have written
// (C needs a superuser, and so does an extension's script) and follows pg_depend
// to all that uses one, and from there to the relation or type that it is part
// of. Triggers, plain defaults and table constraints never run during planning.
const hazardsSQL = `WITH RECURSIVE tainted(class, id) AS (
	SELECT 'pg_proc'::regclass::oid, p.oid FROM pg_proc p
	WHERE p.oid >= 16384 AND p.prolang NOT IN (12, 13) AND p.prokind <> 'p' AND p.prorettype NOT IN (2279, 3838)
		AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_proc'::regclass AND objid = p.oid AND deptype = 'e')
	UNION
	SELECT next.* FROM tainted t, LATERAL (
		SELECT d.classid, d.objid FROM pg_depend d
		WHERE d.refclassid = t.class AND d.refobjid = t.id AND CASE d.classid
			WHEN 'pg_trigger'::regclass THEN false
			WHEN 'pg_constraint'::regclass THEN (SELECT contypid <> 0 FROM pg_constraint WHERE oid = d.objid)
			WHEN 'pg_attrdef'::regclass THEN (SELECT attgenerated = 'v' FROM pg_attrdef f
				JOIN pg_attribute ON attrelid = f.adrelid AND attnum = f.adnum WHERE f.oid = d.objid)
			WHEN 'pg_rewrite'::regclass THEN (SELECT relkind = 'v' FROM pg_rewrite w JOIN pg_class c ON c.oid = w.ev_class WHERE w.oid = d.objid)
			ELSE true END
		UNION ALL
		SELECT d.refclassid, d.refobjid FROM pg_depend d
		WHERE d.classid = t.class AND d.objid = t.id AND d.refobjid >= 16384
			AND (d.deptype IN ('a', 'i') OR d.classid = 'pg_cast'::regclass)
			AND d.refclassid IN ('pg_class'::regclass, 'pg_type'::regclass)
		UNION ALL
		SELECT t.class, inhparent FROM pg_inherits WHERE t.class = 'pg_class'::regclass AND inhrelid = t.id
		UNION ALL
		SELECT 'pg_type'::regclass, unnest(ARRAY[castsource, casttarget]) FROM pg_cast WHERE t.class = 'pg_cast'::regclass AND oid = t.id
			AND castsource < 16384 AND casttarget < 16384
	) next(class, id)
), named AS (
	SELECT 'f' AS kind, pronamespace AS schema, proname AS name, ('pg_proc'::regclass::oid, oid) IN (TABLE tainted) AS bad FROM pg_proc WHERE oid >= 16384
	UNION
	SELECT 'o', oprnamespace, oprname, ('pg_operator'::regclass::oid, oid) IN (TABLE tainted) FROM pg_operator WHERE oid >= 16384
	UNION
	SELECT 't', typnamespace, typname, true FROM pg_type WHERE oid = ANY (ARRAY(SELECT id FROM tainted WHERE class = 'pg_type'::regclass))
), objects AS (
	SELECT kind, bad, json_build_object('Schema', (SELECT nspname FROM pg_namespace WHERE oid = schema), 'Name', name) AS name FROM named
)
SELECT json_build_object(
	'relations', (SELECT json_agg(id::int8) FROM tainted WHERE class = 'pg_class'::regclass),
	'type_oids', (SELECT json_agg(id::int8) FROM tainted WHERE class = 'pg_type'::regclass),
	'Functions', json_agg(name) FILTER (WHERE bad AND kind = 'f'),
	'Operators', json_agg(name) FILTER (WHERE bad AND kind = 'o'),
	'Types', json_agg(name) FILTER (WHERE kind = 't'),
	'Extensions', json_agg(name) FILTER (WHERE NOT bad)) FROM objects`

// Hazards reads the database's hazards. Pass a recent time: a client can add one
// at any moment.
func (d *Database) Hazards(ctx context.Context, since time.Time) (*Hazards, error) {
	return d.hazards.get(struct{}{}, since, func(*Hazards) (*Hazards, error) {
		hazards, err := Read[*Hazards](ctx, d, hazardsSQL)
		if err != nil {
			return nil, fmt.Errorf("look for clients' functions: %w", err)
		}
		return hazards, nil
	})
}
