package facts

import (
	"context"
	"fmt"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
)

const (
	// maxMembers bounds the partitions of a table that can be diagnosed.
	maxMembers = 5000
	// maxFunctions bounds Server.Immutable.
	maxFunctions = 20000
)

// Reader reads each table once, so it serves one pass over the findings. An error may pass,
// and is not kept.
type Reader struct {
	servers map[string]Server
	tables  map[tableKey]*Table
}

type tableKey struct {
	database string
	oid      uint32
}

// NewReader returns a Reader that has read nothing.
func NewReader() *Reader {
	return &Reader{servers: map[string]Server{}, tables: map[tableKey]*Table{}}
}

// Server describes the server as seen from a database.
func (r *Reader) Server(ctx context.Context, db *catalog.Database) (Server, error) {
	if server, ok := r.servers[db.Name]; ok {
		return server, nil
	}
	server, err := catalog.Query[Server](ctx, db, `SELECT json_build_object('autovacuum', current_setting('autovacuum')::bool,
		'analyze_scale', current_setting('autovacuum_analyze_scale_factor')::float8,
		'analyze_threshold', current_setting('autovacuum_analyze_threshold')::float8,
		'extensions', (SELECT json_agg(json_build_object('name', name, 'schema',
				(SELECT nspname FROM pg_extension e JOIN pg_namespace n ON n.oid = extnamespace WHERE extname = name)))
			FROM pg_available_extensions() WHERE name = ANY ($1::name[])),
		'role_settings', (SELECT json_agg(json_build_object('role', pg_get_userbyid(setrole), 'options', setconfig)) FROM pg_db_role_setting
			WHERE setrole <> 0 AND setdatabase = (SELECT oid FROM pg_database WHERE datname = current_database())),
		'immutable', ARRAY(SELECT proname FROM pg_proc WHERE oid >= 16384 GROUP BY proname HAVING bool_and(provolatile = 'i') LIMIT $2))`,
		[]string{Trigrams, BtreeGIN}, maxFunctions)
	if err != nil {
		return server, err
	}
	if server.Server, err = db.Server(ctx); err == nil {
		r.servers[db.Name] = server
	}
	return server, err
}

// Table describes a stored table.
func (r *Reader) Table(ctx context.Context, db *catalog.Database, table *catalog.Table) (*Table, error) {
	key := tableKey{db.Name, table.OID}
	if known, ok := r.tables[key]; ok {
		return known, nil
	}
	read, err := r.read(ctx, db, table)
	if err == nil {
		r.tables[key] = read
	}
	return read, err
}

func (r *Reader) read(ctx context.Context, db *catalog.Database, table *catalog.Table) (*Table, error) {
	server, err := r.Server(ctx, db)
	if err != nil {
		return nil, err
	}
	var members []*Member
	if server.Major() >= 14 {
		members, err = catalog.Query[[]*Member](ctx, db, membersBefore+"pg_get_statisticsobjdef_expressions(x.oid)"+membersAfter, table.OID, maxMembers+1)
	} else {
		members, err = catalog.Query[[]*Member](ctx, db, membersBefore+"NULL"+membersAfter, table.OID, maxMembers+1)
	}
	switch {
	case err != nil:
		return nil, fmt.Errorf("read the statistics of %s: %w", table, err)
	case len(members) == 0:
		return nil, fmt.Errorf("%w: %s was dropped", catalog.ErrNoTable, table)
	case len(members) > maxMembers:
		return nil, fmt.Errorf("%s has more than %d partitions", table, maxMembers)
	}
	return &Table{Table: table, Server: server, Members: members}, nil
}

// membersBefore and membersAfter go around the expressions of a statistics object, which
// PostgreSQL 13 lacks. calls_out only gives an early reason: the executor vets each
// definition when it is used.
const membersBefore = `WITH RECURSIVE tree(oid, parent, depth) AS (
	SELECT $1::oid, 0::oid, 0
	UNION ALL
	SELECT inhrelid, inhparent, depth + 1 FROM tree JOIN pg_inherits ON inhparent = tree.oid
)
SELECT json_agg(m ORDER BY depth, oid) FROM (SELECT t.depth, c.oid::int8 AS oid, t.parent::int8 AS parent, $1::oid::int8 AS root,
	(SELECT nspname FROM pg_namespace WHERE oid = c.relnamespace) AS schema, c.relname AS name, c.relkind AS kind,
	CASE c.relkind WHEN 'p' THEN pg_get_partkeydef(c.oid) END AS key, pg_get_expr(c.relpartbound, c.oid) AS bound,
	c.reltuples::float8 AS tuples, c.relpages AS recorded_pages, c.relallvisible AS all_visible, c.reloptions AS options,
	pg_relation_size(c.oid) / current_setting('block_size')::int AS pages, pg_table_size(c.oid) AS bytes,
	pg_stat_get_live_tuples(c.oid) AS live, pg_stat_get_dead_tuples(c.oid) AS dead, pg_stat_get_mod_since_analyze(c.oid) AS modified,
	pg_stat_get_tuples_updated(c.oid) AS updated, pg_stat_get_tuples_hot_updated(c.oid) AS in_place,
	pg_stat_get_tuples_deleted(c.oid) AS deleted, pg_stat_get_tuples_inserted(c.oid) AS inserted,
	greatest(pg_stat_get_last_vacuum_time(c.oid), pg_stat_get_last_autovacuum_time(c.oid)) AS vacuumed,
	greatest(pg_stat_get_last_analyze_time(c.oid), pg_stat_get_last_autoanalyze_time(c.oid)) AS analyzed,
	CASE WHEN row_security_active(c.oid) AND c.reltuples > 0 THEN ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0)
		ELSE ARRAY(SELECT attname FROM pg_stats WHERE tablename = c.relname AND NOT inherited
			AND schemaname = (SELECT nspname FROM pg_namespace WHERE oid = c.relnamespace)) END AS described,
	ARRAY(SELECT attname FROM pg_attribute JOIN pg_type y ON y.oid = atttypid WHERE attrelid = c.oid AND attnum > 0 AND attlen = -1 AND NOT attisdropped
		AND typcategory NOT IN ('N', 'I', 'R') AND NOT (typcategory = 'S' AND greatest(atttypmod, typtypmod) BETWEEN 0 AND 670)) AS unbounded,
	(SELECT json_agg(json_build_object('column', attname, 'target', coalesce(attstattarget, -1), 'options', attoptions) ORDER BY attnum)
		FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND (attstattarget >= 0 OR attoptions IS NOT NULL)) AS settings,
	(SELECT json_agg(json_build_object('schema', (SELECT nspname FROM pg_namespace WHERE oid = x.stxnamespace), 'name', x.stxname,
			'target', coalesce(x.stxstattarget, -1), 'expressions', `

const membersAfter = `,
			'kinds', ARRAY(SELECT CASE k WHEN 'f' THEN 'dependencies' WHEN 'm' THEN 'mcv' ELSE 'ndistinct' END FROM unnest(x.stxkind) k WHERE k <> 'e'),
			'columns', ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = c.oid AND attnum = ANY (x.stxkeys))) ORDER BY x.oid)
		FROM pg_statistic_ext x WHERE x.stxrelid = c.oid) AS extended,
	(SELECT json_agg(json_build_object('column', (SELECT attname FROM pg_attribute WHERE attrelid = c.oid AND attnum = i.indkey[k]),
			'expression', CASE i.indkey[k] WHEN 0 THEN pg_get_indexdef(i.indexrelid, k + 1, false) END, 'ordered', ordered) ORDER BY i.indexrelid, k)
		FROM pg_index i, unnest(i.indkey) WITH ORDINALITY keys(attribute, position), LATERAL (SELECT position::int - 1, relam = 403 FROM pg_class WHERE oid = i.indexrelid) x(k, ordered)
		WHERE i.indrelid = c.oid AND i.indisvalid AND i.indpred IS NULL AND (attribute = 0 OR k = 0 AND ordered)) AS indexed,
	(SELECT json_agg(json_build_object('column', (SELECT attname FROM pg_attribute WHERE attrelid = c.oid AND attnum = conkey[1]),
			'table', confrelid::int8, 'rows', (SELECT reltuples::float8 FROM pg_class WHERE oid = confrelid)))
		FROM pg_constraint WHERE conrelid = c.oid AND contype = 'f' AND cardinality(conkey) = 1) AS foreign,
	(SELECT json_agg(json_build_object('name', x.relname, 'definition', definition, 'unique', i.indisunique, 'primary', i.indisprimary,
			'attached', x.relispartition, 'method', (SELECT amname FROM pg_am WHERE oid = x.relam),
			'predicate', pg_get_expr(i.indpred, c.oid), 'bytes', pg_relation_size(x.oid),
			'needed', i.indisreplident OR i.indisclustered OR EXISTS (SELECT FROM pg_constraint WHERE conindid = x.oid),
			'include', ARRAY(SELECT attname FROM generate_series(i.indnkeyatts, i.indnatts - 1) k
				JOIN pg_attribute ON attrelid = c.oid AND attnum = i.indkey[k] ORDER BY k),
			'keys', (SELECT json_agg(json_build_object('column', attname,
					'expression', CASE i.indkey[k] WHEN 0 THEN pg_get_indexdef(x.oid, k + 1, false) END,
					'descending', i.indoption[k] & 1 <> 0, 'nulls_first', i.indoption[k] & 2 <> 0,
					'class', (SELECT opcname FROM pg_opclass WHERE oid = i.indclass[k] AND NOT opcdefault),
					'collation', (SELECT collname FROM pg_collation WHERE oid = i.indcollation[k] AND oid <> coalesce(attcollation, 100))) ORDER BY k)
				FROM generate_series(0, i.indnkeyatts - 1) k LEFT JOIN pg_attribute ON attrelid = c.oid AND attnum = i.indkey[k]),
			'tail', substr(definition, length(format('CREATE %sINDEX %I ON %s%s ', CASE WHEN i.indisunique THEN 'UNIQUE ' END, x.relname,
				CASE x.relkind WHEN 'I' THEN 'ONLY ' END, c.oid::regclass)) + 1)) ORDER BY x.oid)
		FROM pg_index i JOIN pg_class x ON x.oid = i.indexrelid, pg_get_indexdef(x.oid) definition WHERE i.indrelid = c.oid AND i.indisvalid) AS indexes,
	EXISTS (SELECT FROM (
			SELECT 'pg_class'::regclass, c.oid
			UNION ALL SELECT 'pg_class'::regclass, indexrelid FROM pg_index WHERE indrelid = c.oid
			UNION ALL SELECT 'pg_statistic_ext'::regclass, oid FROM pg_statistic_ext WHERE stxrelid = c.oid) o(class, id),
		LATERAL (SELECT refclassid, refobjid FROM pg_depend WHERE classid = o.class AND objid = o.id AND objsubid = 0 OFFSET 0) d
		WHERE d.refobjid >= 16384 AND (d.refclassid IN ('pg_proc'::regclass, 'pg_operator'::regclass)
				OR d.refclassid = 'pg_type'::regclass AND (SELECT typtype NOT IN ('e', 'c') FROM pg_type WHERE oid = d.refobjid))
			AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = d.refclassid AND objid = d.refobjid AND deptype = 'e' OFFSET 0)) AS calls_out
FROM (SELECT DISTINCT ON (oid) * FROM tree ORDER BY oid, depth DESC LIMIT $2) t,
	LATERAL (SELECT * FROM pg_class WHERE oid = t.oid AND relpersistence <> 't' OFFSET 0) c) m`
