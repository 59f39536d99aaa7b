package catalog

import (
	"context"
	"fmt"
	"slices"
	"time"
)

const (
	// tablesPerQuery keeps a query of the catalog far below the statement timeout, and its snapshot short.
	tablesPerQuery = 100
	// columnsLifetime is how long statistics are trusted while nothing says that they
	// changed: pg_restore_attribute_stats leaves no sign. With many tables it grows by
	// lifetimePerTable, so that checking them all takes a fixed part of the budget.
	columnsLifetime  = time.Minute
	lifetimePerTable = 300 * time.Millisecond
)

// tablesSQL reads each relation of $1 with all that it reads in turn. pg_relation_size waits
// for a lock, so $2 says when the recorded size has to do: never, if locked, or always.
const tablesSQL = `SELECT json_agg(t) FROM unnest($1::oid[]) wanted(oid), LATERAL (
WITH RECURSIVE reached(oid) AS (
	SELECT wanted.oid
	UNION
	SELECT next.oid FROM reached r, LATERAL (SELECT relkind, relhassubclass FROM pg_class WHERE oid = r.oid OFFSET 0) c, LATERAL (
		SELECT inhrelid FROM pg_inherits WHERE c.relhassubclass AND inhparent = r.oid
		UNION ALL
		SELECT d.refobjid FROM pg_rewrite w, LATERAL (SELECT refobjid FROM pg_depend
			WHERE classid = 'pg_rewrite'::regclass AND objid = w.oid AND refclassid = 'pg_class'::regclass OFFSET 0) d
		WHERE c.relkind = 'v' AND w.ev_class = r.oid OFFSET 0) next(oid)
), parts AS MATERIALIZED (
	SELECT c.*, CASE WHEN c.relkind NOT IN ('r', 'm') THEN NULL
		WHEN CASE $2::text WHEN 'never' THEN false WHEN 'always' THEN true
			ELSE c.oid = ANY (ARRAY(SELECT relation FROM pg_locks WHERE mode = 'AccessExclusiveLock' AND relation IS NOT NULL)) END THEN c.relpages
		ELSE pg_relation_size(c.oid) / current_setting('block_size')::float8 END AS pages
	FROM reached r, LATERAL (SELECT oid, relkind, relrowsecurity, relhastriggers, reltuples, relpages FROM pg_class WHERE oid = r.oid OFFSET 0) c
)
SELECT c.oid::int8 AS oid, (SELECT nspname FROM pg_namespace WHERE oid = c.relnamespace) AS schema, c.relname AS name, c.relkind AS kind,
	c.relpersistence = 't' AS temporary, c.relhasrules AS rules,
	has_table_privilege(c.oid, 'SELECT') AND has_schema_privilege(c.relnamespace, 'USAGE') AS readable,
	c.relhassubclass AND (SELECT count(*) > 0 FROM pg_inherits WHERE inhparent = c.oid) AS children,
	greatest(pg_stat_get_last_analyze_time(c.oid), pg_stat_get_last_autoanalyze_time(c.oid)) AS analyzed,
	concat(c.xmin, ':', c.reltuples, ':', (SELECT sum(xmin::text::int8) FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0), ':',
		(SELECT sum(indexrelid::int8 + xmin::text::int8) FROM pg_index WHERE indrelid = c.oid)) AS version,
	whole.*
FROM pg_class c, (SELECT
	bool_or(relrowsecurity) AS row_security, bool_or(relkind = 'f') AS remote,
	bool_or(relkind = 'v' AND (SELECT bool_or(ev_action::text ~ (` + sessionNodes + `)) FROM pg_rewrite WHERE ev_class = p.oid)) AS reads_session,
	bool_or(before_insert) AS before_insert, bool_or(before_update) AS before_update, bool_or(before_delete) AS before_delete,
	sum(greatest(reltuples, 0)::float8) FILTER (WHERE pages IS NOT NULL) AS tuples, sum(pages) AS pages,
	sum(CASE WHEN reltuples > 0 AND relpages > 0 THEN reltuples::float8 / relpages * pages ELSE pg_stat_get_live_tuples(oid) END) AS planner_rows,
	sum(pg_stat_get_live_tuples(oid)) AS live_rows, sum(pg_stat_get_mod_since_analyze(oid)) AS modified
	FROM parts p, LATERAL (SELECT bool_or(tgtype & 7 = 7) AS before_insert, bool_or(tgtype & 19 = 19) AS before_update, bool_or(tgtype & 11 = 11) AS before_delete
		FROM pg_trigger WHERE p.relhastriggers AND tgrelid = p.oid AND tgenabled <> 'D') triggers) whole
WHERE c.oid = wanted.oid) t`

// sessionNodes yields a pattern for the nodes of a stored query that answer
// differently in another session. Operations 9 to 14 of SQLValueFunction are
// current_role to current_schema; 13 is current_catalog.
const sessionNodes = `SELECT 'SQLVALUEFUNCTION :op (9|10|11|12|14) |:funcid (' || string_agg(oid::text, '|') || ') ' FROM pg_proc
	WHERE proname IN ('current_setting', 'current_user', 'session_user', 'getpgusername', 'current_schema', 'current_schemas',
		'pg_has_role', 'pg_backend_pid', 'inet_client_addr')`

// columnsSQL reads the columns of each relation of $1, unless its statistics still have
// the fingerprint in $3. $2 says whose statistics cover inheritors. It reads the values in
// the statistics only for types that are learned.
const columnsSQL = `SELECT json_agg(json_build_object('oid', c.oid::int8, 'fingerprint', now.fingerprint, 'columns', CASE WHEN now.fingerprint <> known THEN
	(SELECT coalesce(json_agg(json_build_object('name', a.attname, 'type', ` + typeOf + `a.atttypid), 'not_null', a.attnotnull,
		'number', a.attnum, 'target', coalesce(a.attstattarget, -1), 'options', a.attoptions,
		'unique', (SELECT count(*) > 0 FROM pg_index WHERE indrelid = a.attrelid AND indisunique AND indisvalid
			AND indnkeyatts = 1 AND indkey[0] = a.attnum AND indpred IS NULL),
		'virtual', CASE a.attgenerated WHEN 'v' THEN (SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE adrelid = a.attrelid AND adnum = a.attnum) END,
		'stats', (SELECT ` + statsJSON + ` FROM pg_stats s, LATERAL (SELECT typcategory IN ('N', 'D') AS ordered,
				typcategory IN ('N', 'D', 'S', 'E', 'B') OR typlen = 16 AS scalar FROM pg_type WHERE oid = a.atttypid) category
			WHERE schemaname = c.schema AND tablename = c.relname AND s.attname = a.attname AND inherited = whole)
		) ORDER BY a.attnum), '[]')
	FROM pg_attribute a WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped) END))
FROM unnest($1::oid[], $2::bool[], $3::text[]) wanted(oid, whole, known),
	LATERAL (SELECT oid, relname, (SELECT nspname FROM pg_namespace WHERE oid = relnamespace) AS schema FROM pg_class WHERE oid = wanted.oid OFFSET 0) c,
	LATERAL (SELECT md5(concat(string_agg(concat_ws(' ', attname, null_frac, n_distinct, correlation, hash_array(most_common_freqs),
			pg_column_size(most_common_vals), pg_column_size(histogram_bounds)), ' '))) AS fingerprint
		FROM pg_stats WHERE schemaname = c.schema AND tablename = c.relname AND inherited = whole) now`

// Table reads a relation by its OID.
func (d *Database) Table(ctx context.Context, oid uint32, since time.Time) (*Table, error) {
	table, fresh := d.tables.lookup(oid, since)
	if !fresh {
		tables, err := d.loadTables(ctx, []uint32{oid}, since)
		if err != nil {
			return nil, err
		}
		table = tables[oid]
	}
	if table == nil {
		return nil, fmt.Errorf("%w: relation %d was dropped", ErrNoTable, oid)
	}
	return table, nil
}

// loadTables reads the relations that are outdated, and returns all that still exist.
func (d *Database) loadTables(ctx context.Context, oids []uint32, since time.Time) (map[uint32]*Table, error) {
	tables := make(map[uint32]*Table, len(oids))
	var outdated []uint32
	for _, oid := range oids {
		if _, seen := tables[oid]; seen || oid == 0 {
			continue
		}
		table, fresh := d.tables.lookup(oid, since)
		tables[oid] = table
		if !fresh {
			outdated = append(outdated, oid)
		}
	}
	if len(outdated) > 0 && since.Equal(CachedOnly) {
		return nil, ErrNotCached
	}
	for batch := range slices.Chunk(outdated, tablesPerQuery) {
		read := time.Now()
		current, err := d.readTables(ctx, batch)
		if err != nil {
			return nil, fmt.Errorf("read relations: %w", err)
		}
		if err := d.fillColumns(ctx, current, tables, read); err != nil {
			return nil, fmt.Errorf("read columns: %w", err)
		}
		for _, oid := range batch {
			tables[oid] = nil
		}
		for _, table := range current {
			tables[table.OID] = table
		}
		for _, oid := range batch {
			d.tables.put(oid, tables[oid], read)
		}
	}
	return tables, nil
}

func (d *Database) readTables(ctx context.Context, oids []uint32) (tables []*Table, err error) {
	for _, recorded := range []string{"never", "if locked", "always"} {
		tables, err = Query[[]*Table](ctx, d, tablesSQL, oids, recorded)
		if !TimedOut(err) {
			break
		}
	}
	for _, table := range tables {
		table.Read = time.Now()
	}
	return tables, err
}

// fillColumns takes each table's columns from its older snapshot, or else from the server.
func (d *Database) fillColumns(ctx context.Context, tables []*Table, older map[uint32]*Table, read time.Time) error {
	lifetime := max(columnsLifetime, time.Duration(d.tables.entries.Len())*lifetimePerTable)
	asked := map[uint32]*Table{}
	var oids []uint32
	var whole, known []string
	for _, table := range tables {
		if old := older[table.OID]; old != nil && old.sameDefinition(table) {
			table.Columns = old.Columns
			table.fingerprint = old.fingerprint
			table.columnsRead = old.columnsRead
		}
		current := read.Sub(table.columnsRead) < lifetime && table.columnsRead.UnixNano() >= d.changed.Load()
		if !current && !table.System() {
			asked[table.OID] = table
			oids = append(oids, table.OID)
			whole = append(whole, fmt.Sprint(table.Children))
			known = append(known, table.fingerprint)
		}
	}
	if len(oids) == 0 {
		return nil
	}
	type columns struct {
		OID         uint32
		Fingerprint string
		Columns     []Column
	}
	found, err := queryValues[[]columns](ctx, d, columnsSQL, oids, whole, known)
	for _, one := range found {
		table := asked[one.OID]
		table.fingerprint = one.Fingerprint
		table.columnsRead = read
		if one.Columns != nil {
			table.Columns = one.Columns
		}
	}
	return err
}

func (t *Table) sameDefinition(now *Table) bool {
	return t.Version == now.Version && t.Analyzed.Equal(now.Analyzed) && t.Readable == now.Readable && t.Children == now.Children
}
