package catalog

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/value"
	"github.com/pgfeedback/pgfeedback/parser"
)

// RelationKind is pg_class.relkind.
type RelationKind string

// The kinds of relation that can be observed.
const (
	Ordinary     RelationKind = "r"
	Partitioned  RelationKind = "p"
	View         RelationKind = "v"
	Materialized RelationKind = "m"
	Foreign      RelationKind = "f"
)

// firstUserOID is FirstNormalObjectId: all below it was made by initdb.
const firstUserOID = 16384

// structureLifetime is how long columns and statistics are trusted while
// nothing says that they changed; pg_restore_attribute_stats leaves no sign.
const structureLifetime = time.Minute

// Table is a relation as the catalog described it at one moment.
type Table struct {
	OID    uint32       `json:"oid"`
	Schema string       `json:"schema"`
	Name   string       `json:"name"`
	Kind   RelationKind `json:"kind"`
	// Temporary is true of any session's temporary table.
	Temporary bool `json:"temporary"`
	// Readable says that the observer may select from it.
	Readable bool `json:"readable"`
	// Children says that it has partitions or inheritors; the numbers below cover them.
	Children bool `json:"children"`
	// Rules says that statements on it may be rewritten.
	Rules bool `json:"rules"`

	// RowSecurity, Remote and RunsQueries hold for it or anything that it reads:
	// a policy applies, a foreign table takes part, a view calls query_to_xml or its kin.
	RowSecurity bool `json:"row_security"`
	Remote      bool `json:"remote"`
	RunsQueries bool `json:"runs_queries"`
	// ReadsSession says that a view among them reads a setting or the current user.
	ReadsSession bool `json:"reads_session"`
	// These say that a trigger may spare rows that match.
	BeforeInsert bool `json:"before_insert"`
	BeforeUpdate bool `json:"before_update"`
	BeforeDelete bool `json:"before_delete"`

	// Tuples is reltuples, 0 if unknown; PlannerRows scales it to the present size.
	Tuples      float64 `json:"tuples"`
	PlannerRows float64 `json:"planner_rows"`
	Pages       float64 `json:"pages"`
	LiveRows    float64 `json:"live_rows"`
	Modified    float64 `json:"modified"`
	// Analyzed is the relation's own last ANALYZE, manual or automatic.
	Analyzed time.Time `json:"analyzed"`
	// Version changes with the relation's definition.
	Version string `json:"version"`

	Columns []Column `json:"-"`
	// Read is when this snapshot was taken.
	Read time.Time `json:"-"`

	structureRead time.Time
}

// Column is a column of a Table.
type Column struct {
	Name    string     `json:"name"`
	Type    value.Type `json:"type"`
	NotNull bool       `json:"not_null"`
	// Number is attnum.
	Number int `json:"number"`
	// Unique says that a unique index covers this column alone.
	Unique bool `json:"unique"`
	// Target is the column's own statistics target, or -1.
	Target int `json:"target"`
	// Options are the attribute options, such as n_distinct=-0.5.
	Options []string `json:"options"`
	Stats   *Stats   `json:"stats"`
}

// Stats is a row of pg_stats, with values in text form (ISO dates, UTC).
type Stats struct {
	NullFraction float64   `json:"null_frac"`
	Distinct     float64   `json:"n_distinct"`
	Common       []string  `json:"common"`
	Frequencies  []float64 `json:"frequencies"`
	Bounds       []string  `json:"bounds"`
}

// String is the name that reports show: schema.table, unquoted.
func (t *Table) String() string { return t.Schema + "." + t.Name }

// SQL is the quoted, qualified name.
func (t *Table) SQL() string {
	return parser.QuoteIdentifier(t.Schema) + "." + parser.QuoteIdentifier(t.Name)
}

// System reports a relation that came with the server, such as pg_class.
func (t *Table) System() bool { return t.OID < firstUserOID }

// Stored reports whether the relation has rows and statistics of its own.
func (t *Table) Stored() bool {
	return t.Kind == Ordinary || t.Kind == Partitioned || t.Kind == Materialized
}

// Column returns the named column, or nil.
func (t *Table) Column(name string) *Column {
	if i := slices.IndexFunc(t.Columns, func(c Column) bool { return c.Name == name }); i >= 0 {
		return &t.Columns[i]
	}
	return nil
}

// tableSQL reads a relation with all that it reads in turn. pg_relation_size waits
// for a lock, so under an exclusive one the recorded size has to do.
const tableSQL = `WITH RECURSIVE reached(oid) AS (
	SELECT %[1]d::oid
	UNION
	SELECT next.oid FROM reached r, LATERAL (
		SELECT inhrelid FROM pg_inherits WHERE inhparent = r.oid
		UNION ALL
		SELECT d.refobjid FROM pg_rewrite w JOIN pg_class v ON v.oid = w.ev_class AND v.relkind = 'v'
		JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = w.oid AND d.refclassid = 'pg_class'::regclass
		WHERE w.ev_class = r.oid) next(oid)
), parts AS (
	SELECT c.*, CASE WHEN c.relkind IN ('r', 'm') THEN %[2]s END AS pages
	FROM reached r, LATERAL (SELECT oid, relkind, relrowsecurity, relhastriggers, reltuples, relpages FROM pg_class WHERE oid = r.oid OFFSET 0) c
)
SELECT to_json(t) FROM (SELECT c.oid::int8 AS oid, n.nspname AS schema, c.relname AS name, c.relkind AS kind,
	c.relpersistence = 't' AS temporary, c.relhasrules AS rules,
	has_table_privilege(c.oid, 'SELECT') AND has_schema_privilege(n.oid, 'USAGE') AS readable,
	EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid) AS children,
	greatest(pg_stat_get_last_analyze_time(c.oid), pg_stat_get_last_autoanalyze_time(c.oid)) AS analyzed,
	concat(c.xmin, ':', c.reltuples, ':', (SELECT sum(xmin::text::int8) FROM pg_attribute WHERE attrelid = c.oid), ':',
		(SELECT sum(indexrelid::int8) FROM pg_index WHERE indrelid = c.oid)) AS version,
	whole.*
FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace, (SELECT
	bool_or(relrowsecurity) AS row_security, bool_or(relkind = 'f') AS remote,
	bool_or(relkind = 'v' AND EXISTS (SELECT FROM pg_rewrite w, pg_proc f WHERE w.ev_class = p.oid
		AND f.proname = ANY (%[3]s::name[]) AND strpos(w.ev_action::text, ':funcid ' || f.oid || ' ') > 0)) AS runs_queries,
	bool_or(relkind = 'v' AND EXISTS (SELECT FROM pg_rewrite w WHERE w.ev_class = p.oid AND w.ev_action::text ~ (` + sessionNodes + `))) AS reads_session,
	bool_or(relhastriggers AND EXISTS (SELECT FROM pg_trigger WHERE tgrelid = p.oid AND tgtype & 7 = 7 AND tgenabled <> 'D')) AS before_insert,
	bool_or(relhastriggers AND EXISTS (SELECT FROM pg_trigger WHERE tgrelid = p.oid AND tgtype & 19 = 19 AND tgenabled <> 'D')) AS before_update,
	bool_or(relhastriggers AND EXISTS (SELECT FROM pg_trigger WHERE tgrelid = p.oid AND tgtype & 11 = 11 AND tgenabled <> 'D')) AS before_delete,
	sum(greatest(reltuples, 0)::float8) FILTER (WHERE pages IS NOT NULL) AS tuples, sum(pages) AS pages,
	sum(CASE WHEN reltuples > 0 AND relpages > 0 THEN reltuples::float8 / relpages * pages ELSE pg_stat_get_live_tuples(oid) END) AS planner_rows,
	sum(pg_stat_get_live_tuples(oid)) AS live_rows, sum(pg_stat_get_mod_since_analyze(oid)) AS modified
	FROM parts p) whole
WHERE c.oid = %[1]d) t`

// sessionNodes yields a pattern for the nodes of a stored query that answer
// differently in another session. Operations 9 to 14 of SQLValueFunction are
// current_role to current_schema; 13 is current_catalog.
const sessionNodes = `SELECT 'SQLVALUEFUNCTION :op (9|10|11|12|14) |:funcid (' || string_agg(oid::text, '|') || ') ' FROM pg_proc
	WHERE proname IN ('current_setting', 'current_user', 'session_user', 'getpgusername', 'current_schema', 'current_schemas',
		'pg_has_role', 'pg_backend_pid', 'inet_client_addr')`

const (
	presentPages  = `pg_relation_size(c.oid) / current_setting('block_size')::float8`
	recordedPages = `c.relpages::float8`
)

// columnsSQL reads the values in the statistics only for types that are learned.
const columnsSQL = `SELECT json_agg(json_build_object('name', a.attname, 'type', %[5]s, 'not_null', a.attnotnull,
	'number', a.attnum, 'target', coalesce(a.attstattarget, -1), 'options', a.attoptions,
	'unique', EXISTS (SELECT FROM pg_index WHERE indrelid = a.attrelid AND indisunique AND indisvalid
		AND indnkeyatts = 1 AND indkey[0] = a.attnum AND indpred IS NULL),
	'stats', (SELECT json_build_object('null_frac', null_frac, 'n_distinct', n_distinct,
			'common', CASE WHEN scalar THEN most_common_vals::text::text[] END,
			'frequencies', CASE WHEN scalar THEN most_common_freqs END,
			'bounds', CASE WHEN ordered THEN histogram_bounds::text::text[] END)
		FROM pg_stats s, LATERAL (SELECT typcategory IN ('N', 'D') AS ordered, typcategory IN ('N', 'D', 'S', 'E', 'B') OR typlen = 16 AS scalar
			FROM pg_type WHERE oid = a.atttypid) category
		WHERE schemaname = %[2]s AND tablename = %[3]s AND s.attname = a.attname AND inherited = %[4]t)
	) ORDER BY a.attnum)
FROM pg_attribute a WHERE a.attrelid = %[1]d AND a.attnum > 0 AND NOT a.attisdropped`

// Table reads a relation by its OID.
func (d *Database) Table(ctx context.Context, oid uint32, since time.Time) (*Table, error) {
	return d.tables.get(oid, since, func(old *Table) (*Table, error) {
		table, err := Read[*Table](ctx, d, fmt.Sprintf(tableSQL, oid, presentPages, textArray(queryRunners)))
		if TimedOut(err) {
			table, err = Read[*Table](ctx, d, fmt.Sprintf(tableSQL, oid, recordedPages, textArray(queryRunners)))
		}
		if err != nil {
			return nil, fmt.Errorf("read relation %d: %w", oid, err)
		}
		if table == nil {
			return nil, fmt.Errorf("%w: relation %d was dropped", ErrNoTable, oid)
		}
		table.Read = time.Now()
		if table.System() {
			return table, nil
		}
		if d.sameStructure(old, table) {
			table.Columns, table.structureRead = old.Columns, old.structureRead
			return table, nil
		}
		table.structureRead = table.Read
		table.Columns, err = Read[[]Column](ctx, d, fmt.Sprintf(columnsSQL, oid,
			parser.QuoteLiteral(table.Schema), parser.QuoteLiteral(table.Name), table.Children, typeJSON("a.atttypid", true)))
		if err != nil {
			return nil, fmt.Errorf("read columns of %s: %w", table, err)
		}
		return table, nil
	})
}

func (d *Database) sameStructure(old, now *Table) bool {
	return old != nil && old.Version == now.Version && old.Analyzed.Equal(now.Analyzed) && old.Readable == now.Readable &&
		time.Since(old.structureRead) < structureLifetime && old.structureRead.UnixNano() >= d.changed.Load()
}
