package indexes

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

type site struct {
	*pgtest.Database
	t      *testing.T
	tables tables
}

func newSite(t *testing.T, setup []string) *site {
	s := &site{Database: pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.ChosenMajor()), setup...), t: t}
	opts := catalog.DefaultOptions(s.URLAs(s.NewObserver(), s.Server.Addr()))
	opts.Timeout = time.Minute
	cluster := must(catalog.Open(opts))
	defer cluster.Close()
	db, reader := cluster.Database(s.Name), facts.NewReader()
	const listing = "SELECT array_agg(oid ORDER BY oid) FROM pg_class WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'p') AND NOT relispartition"
	for _, oid := range pgtest.Value[[]uint32](s.Conn, listing) {
		s.tables = append(s.tables, must(reader.Table(t.Context(), db, must(db.Table(t.Context(), oid, time.Now())))))
	}
	return s
}

// explain runs a query, and undoes what it wrote.
func (s *site) explain(options, query string) string {
	s.Conn.Run("SAVEPOINT unwritten")
	defer s.Conn.Run("ROLLBACK TO unwritten")
	rows := must(s.Conn.Query(s.t.Context(), "EXPLAIN (ANALYZE, VERBOSE, "+options+") "+query, pgx.QueryExecModeSimpleProtocol))
	return strings.Join(must(pgx.CollectRows(rows, pgx.RowTo[string])), "\n") + "\n"
}

func (s *site) run(query string) *plan.Plan {
	return must(plan.ParseJSON([]byte(s.explain("BUFFERS, TIMING OFF, FORMAT JSON", query))))
}

func buffers(p *plan.Plan) float64 { return p.Root.SharedHit + p.Root.SharedRead }

// create makes a proposal's indexes, until the transaction is rolled back.
func (s *site) create(p Proposal) map[string]Index {
	made := map[string]Index{}
	for i, ix := range p.Indexes {
		for _, extension := range ix.Extensions() {
			s.Conn.Run("CREATE EXTENSION IF NOT EXISTS " + extension.Name)
		}
		name := fmt.Sprint("proposed_", i)
		s.Conn.Run(fmt.Sprintf("CREATE INDEX %s ON %s %s", name, ix.Table.SQL(), ix.SQL()))
		made[name] = ix
	}
	return made
}

func TestBestGuessesCutTheBuffersRead(t *testing.T) {
	s := newSite(t, strings.Split(strings.TrimSpace(string(must(os.ReadFile("testdata/schema.sql")))), "\n"))
	if *record {
		s.record()
		return
	}
	for _, e := range readExamples() {
		s.Conn.Run("BEGIN")
		before := s.run(e.query)
		proposals := Propose(e.input(before, s.tables))
		if strings.HasPrefix(e.name, "nothing") != (len(proposals) == 0) {
			t.Errorf("%s: got\n%s", e.name, show(proposals))
		} else if len(proposals) > 0 {
			s.check(e, before, proposals[0])
		}
		s.Conn.Run("ROLLBACK")
	}
}

func (s *site) check(e *example, before *plan.Plan, best Proposal) {
	made := s.create(best)
	after := s.run(e.query)
	s.t.Logf("%s: %v buffers, then %v", e.name, buffers(before), buffers(after))
	if buffers(after) > buffers(before)/3 {
		s.t.Errorf("%s: %v buffers, then %v with\n%s%s", e.name, buffers(before), buffers(after), show([]Proposal{best}), s.explain("TIMING OFF", e.query))
	}
	for name, ix := range made {
		bytes := pgtest.Value[float64](s.Conn, fmt.Sprintf("SELECT coalesce(sum(pg_relation_size(relid)), pg_relation_size('%s'))::float8 FROM pg_partition_tree('%[1]s')", name))
		slack := 1.5
		if ix.Method != BTree || len(ix.Expressions()) > 0 {
			slack = 5
		}
		if ratio := ix.Bytes() / bytes; ratio < 1/slack || ratio > slack {
			s.t.Errorf("%s: %s has %v bytes, not %.0f", e.name, ix, bytes, ix.Bytes())
		}
	}
	in := e.input(after, s.tables)
	in.Made = made
	for _, next := range Propose(in) {
		for _, ix := range made {
			if every(next.Indexes, func(again Index) bool { return Covers(ix, again) }) {
				s.t.Errorf("%s: %s is proposed again", e.name, ix)
			}
		}
	}
}

func (s *site) record() {
	examples := readExamples()
	s.Conn.Run("BEGIN")
	for _, e := range examples {
		e.plan = s.explain("BUFFERS OFF, SUMMARY OFF", e.query)
	}
	writeExamples(s.t, examples)
	var lines []byte
	for _, table := range s.tables {
		table.Server.Immutable = []string{"folded"}
		for _, column := range table.Columns {
			stats := column.Stats
			stats.Bounds, stats.Common, stats.Frequencies = nil, first(stats.Common, 4), first(stats.Frequencies, 4)
		}
		lines = append(append(lines, must(json.Marshal(savedTable{table, table.Columns}))...), '\n')
	}
	must(0, os.WriteFile("testdata/catalog.jsonl", lines, 0o644))
}
