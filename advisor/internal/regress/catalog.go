package regress

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/parser"
)

// Table is what a plan rests on in the catalog.
type Table struct {
	Schema   string    `json:"schema"`
	Name     string    `json:"name"`
	Analyzed time.Time `json:"analyzed"`
	// Automatic says that autovacuum did that ANALYZE.
	Automatic bool `json:"automatic,omitempty"`
	// Digest changes with its statistics. It tells of an ANALYZE that the counters do not: a standby has
	// none of the primary's, and before PostgreSQL 15 they lag.
	Digest int64 `json:"digest,omitempty"`
	// Indexes has the valid ones, with the CREATE INDEX of those that a plan uses.
	Indexes map[string]string `json:"indexes,omitempty"`
	Invalid []string          `json:"invalid,omitempty"`
	// Statistics has the extended ones, with their CREATE STATISTICS.
	Statistics map[string]string `json:"statistics,omitempty"`
}

func (t Table) String() string { return t.Schema + "." + t.Name }

func (t Table) sqlOf(name string) string {
	return parser.QuoteIdentifier(t.Schema) + "." + parser.QuoteIdentifier(name)
}

// tablesSQL takes no lock but for the definitions, on tables that were just planned.
const tablesSQL = `SELECT json_agg(json_build_object('schema', n.nspname, 'name', c.relname,
	'analyzed', greatest(pg_stat_get_last_analyze_time(c.oid), pg_stat_get_last_autoanalyze_time(c.oid)),
	'automatic', pg_stat_get_last_autoanalyze_time(c.oid) > coalesce(pg_stat_get_last_analyze_time(c.oid), '-infinity'),
	'digest', (SELECT sum(hashtext(concat(attname, n_distinct, correlation, most_common_freqs[1]))) FROM pg_stats
		WHERE schemaname = n.nspname AND tablename = c.relname),
	'indexes', (SELECT json_object_agg(i.relname, CASE WHEN i.relname = ANY ($3::name[]) THEN pg_get_indexdef(i.oid) ELSE '' END)
		FROM pg_index JOIN pg_class i ON i.oid = indexrelid WHERE indrelid = c.oid AND indisvalid),
	'invalid', (SELECT json_agg(i.relname) FROM pg_index JOIN pg_class i ON i.oid = indexrelid WHERE indrelid = c.oid AND NOT indisvalid),
	'statistics', (SELECT json_object_agg(stxname, pg_get_statisticsobjdef(oid)) FROM pg_statistic_ext WHERE stxrelid = c.oid)))
FROM unnest($1::name[], $2::name[]) wanted(schema, name)
JOIN pg_namespace n ON n.nspname = wanted.schema JOIN pg_class c ON c.relnamespace = n.oid AND c.relname = wanted.name`

func readTables(ctx context.Context, statement *probe.Statement, plans ...*Plan) ([]Table, error) {
	var schemas, names []string
	indexes, seen := []string{}, map[parser.Name]bool{}
	add := func(schema, name string) {
		if key := (parser.Name{Schema: schema, Name: name}); !seen[key] {
			seen[key], schemas, names = true, append(schemas, schema), append(names, name)
		}
	}
	for _, table := range statement.Tables {
		add(table.Schema, table.Name)
	}
	for _, p := range plans {
		for _, scan := range p.scans() {
			add(scan.Schema, scan.Relation)
			indexes = append(indexes, scan.indexes()...)
		}
	}
	return catalog.Query[[]Table](ctx, statement.DB, tablesSQL, schemas, names, indexes)
}

func tableOf(tables []Table, schema, name string) (Table, bool) {
	if i := slices.IndexFunc(tables, func(t Table) bool { return t.Schema == schema && t.Name == name }); i >= 0 {
		return tables[i], true
	}
	return Table{}, false
}

// parameter is a setting as the server starts a session with it, and as it was built.
type parameter struct {
	Server  string `json:"server"`
	BuiltIn string `json:"built_in"`
}

const parametersSQL = `SELECT json_object_agg(name, json_build_object('server', reset_val, 'built_in', boot_val)) FROM pg_settings WHERE context = 'user'`

func (e *Examiner) plannerParameters(ctx context.Context, db *catalog.Database) (map[string]parameter, error) {
	if parameters := e.parameters[db]; parameters != nil {
		return parameters, nil
	}
	parameters, err := catalog.Query[map[string]parameter](ctx, db, parametersSQL)
	if err != nil {
		return nil, err
	}
	maps.DeleteFunc(parameters, func(name string, _ parameter) bool { return !capture.IsPlannerParameter(name) })
	if e.parameters == nil {
		e.parameters = map[*catalog.Database]map[string]parameter{}
	}
	e.parameters[db] = parameters
	return parameters, nil
}

// settings returns the planner's parameters that a statement has otherwise than they were built.
func (e *Examiner) settings(ctx context.Context, statement *probe.Statement) (map[string]string, error) {
	parameters, err := e.plannerParameters(ctx, statement.DB)
	if err != nil {
		return nil, err
	}
	settings := map[string]string{}
	for name, p := range parameters {
		if p.Server != p.BuiltIn {
			settings[name] = p.Server
		}
	}
	for _, s := range statement.Client().Settings {
		if _, known := parameters[strings.ToLower(s.Name)]; known {
			settings[strings.ToLower(s.Name)] = s.Value
		}
	}
	return settings, nil
}

// maxFractions bounds the columns of one plan whose statistics are followed.
const maxFractions = 16

// fractions works out from the cached statistics alone what each column's conditions keep of its table.
func (e *Examiner) fractions(ctx context.Context, x explained) map[string]float64 {
	fractions := map[string]float64{}
	tried := 0
	for scan := range x.full.Root.All() {
		if !scan.IsScan() || tried >= maxFractions {
			continue
		}
		conditions := map[string][]string{}
		for _, c := range scan.Comparisons() {
			if c.Column != "" && c.Predicate != "" {
				conditions[c.Column] = append(conditions[c.Column], c.Predicate)
			}
		}
		for column, predicates := range conditions {
			tried++
			if fraction, ok := e.fraction(ctx, x.execution, scan, predicates); ok {
				fractions[scan.Schema+"."+scan.Relation+"."+column] = fraction
			}
		}
	}
	return fractions
}

func (e *Examiner) fraction(ctx context.Context, o *observe.Observation, scan *plan.Node, predicates []string) (float64, bool) {
	from := Table{Schema: scan.Schema}.sqlOf(scan.Relation)
	normalized, err := parser.Normalize("SELECT FROM "+from+" WHERE "+strings.Join(predicates, " AND "), parser.Options{})
	if err != nil {
		return 0, false
	}
	part := observe.Observation{Time: o.Time, Database: o.Database, Query: normalized.Text, Replay: observe.Replay{Session: o.Replay.Session}}
	for _, literal := range normalized.Literals {
		part.Replay.Values = append(part.Replay.Values, value.FromLiteral(literal))
	}
	statement, err := e.Observer.Bind(ctx, part, e.Since)
	if err != nil {
		return 0, false
	}
	query, table := statement.Query(&probe.Evaluations{}, nil), statement.Tables[0]
	if query.Opaque || table.PlannerRows < 1 {
		return 0, false
	}
	// A model that has learned nothing answers from the statistics.
	prior := model.New(model.DefaultOptions())
	prior.SetTable(probe.ModelTable(table, func(_ *catalog.Table, c *catalog.Column) *catalog.Stats { return c.Stats }, nil))
	return float64(prior.Synopsis(query).Rows) / max(prior.Rows(model.TableID(table.OID)), 1), true
}

// movedColumns are those whose fraction is much larger or smaller than it was, the most first.
func movedColumns(before, now map[string]float64) []string {
	const leastFactor = 3
	factor := func(column string) float64 { return max(now[column]/before[column], before[column]/now[column]) }
	columns := slices.DeleteFunc(slices.Sorted(maps.Keys(now)), func(column string) bool {
		return before[column] == 0 || factor(column) < leastFactor
	})
	slices.SortStableFunc(columns, func(a, b string) int { return int(factor(b) - factor(a)) })
	return columns
}

// Moved lists the columns whose statistics say much else of a sample's values than in an earlier Baseline.
func (b *Baseline) Moved(sample int, earlier *Baseline) []string {
	if old := earlier.sampleLike(b.Samples[sample].Execution); old != nil {
		return movedColumns(old.Fractions, b.Samples[sample].Fractions)
	}
	return nil
}

// LastAnalyzed returns the table of one of the columns that was analyzed last, or of all tables if there are no columns.
func LastAnalyzed(tables []Table, columns []string) (last Table) {
	for _, t := range tables {
		concerned := len(columns) == 0 || slices.ContainsFunc(columns, func(c string) bool { return strings.HasPrefix(c, t.String()+".") })
		if concerned && t.Analyzed.After(last.Analyzed) {
			last = t
		}
	}
	return last
}
