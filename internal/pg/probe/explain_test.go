package probe

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/parser"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// jobs has 900 rows of kind 0, and one of each other kind.
const jobs = `CREATE TABLE jobs AS SELECT i AS id, greatest(i - 900, 0) AS kind, timestamptz '2020-01-01 00:00+00' + i * interval '1 hour' AS due
	FROM generate_series(1, 1000) i; CREATE INDEX ON jobs (kind); ANALYZE jobs`

func observerOf(t *testing.T, db *pgtest.Database, observer pgtest.Role) *catalog.Database {
	t.Helper()
	opts := catalog.DefaultOptions(db.URLAs(observer, db.Server.Addr()))
	opts.Timeout = time.Minute
	cluster, err := catalog.Open(opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(cluster.Close)
	return cluster.Database(db.Name)
}

// bind resolves a statement as the superuser's session sent it, with integers for its parameters.
func bind(t *testing.T, db *catalog.Database, sql string, params ...string) *Statement {
	t.Helper()
	normalized, err := parser.Normalize(sql, parser.Options{})
	if err != nil {
		t.Fatal(err)
	}
	shape, err := parser.Parse(normalized.Text)
	if err != nil {
		t.Fatal(err)
	}
	s, err := Resolve(t.Context(), db, shape, Session{Scope: catalog.Scope{User: pgserver.Superuser}}, time.Time{})
	if err != nil {
		t.Fatal(err)
	}
	for _, param := range params {
		s.Values = append(s.Values, value.Value{Form: value.Number, Text: param})
	}
	s.Params = len(params)
	for _, literal := range normalized.Literals {
		s.Values = append(s.Values, value.FromLiteral(literal))
	}
	return s
}

func replay(t *testing.T, s *Statement) *plan.Node {
	t.Helper()
	replayed, err := s.Explain(t.Context(), ExplainOptions{Analyze: true})
	if err != nil {
		t.Fatalf("%s: %v", s.Shape.Text, err)
	}
	return replayed.Root
}

func TestAReplayNeitherLocksNorWrites(t *testing.T) {
	db := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.ChosenMajor()), jobs, "CREATE SEQUENCE numbers")
	observer := observerOf(t, db, db.NewObserver())
	for _, sql := range []string{
		"SELECT * FROM jobs WHERE kind > 90 FOR UPDATE SKIP LOCKED",
		"UPDATE jobs SET kind = nextval('numbers') WHERE kind > 90",
		"DELETE FROM jobs WHERE id IN (SELECT id FROM jobs WHERE kind > 90 FOR UPDATE)",
	} {
		if root := replay(t, bind(t, observer, sql)); root.ActualRows != 10 {
			t.Errorf("%s: %v rows", sql, root.ActualRows)
		}
	}
	for sql, want := range map[string]error{
		"SELECT * FROM jobs WHERE id = nextval('numbers')": vet.ErrSessionState,
		"SELECT * FROM jobs WHERE random() < 0.5":          vet.ErrVolatile,
	} {
		s := bind(t, observer, sql)
		_, replaying := s.Explain(t.Context(), ExplainOptions{Analyze: true})
		if _, counting := s.Count(t.Context(), 0); !errors.Is(replaying, want) || !errors.Is(counting, want) {
			t.Errorf("%s: got %v and %v, want %v", sql, replaying, counting, want)
		}
	}
	if pgtest.Value[bool](db.Conn, "SELECT is_called OR EXISTS (SELECT FROM jobs WHERE xmax <> 0) FROM numbers") {
		t.Error("a row was locked or changed, or the sequence moved")
	}
}

func TestAWriteIsReplayedWithoutAnIndexOnlyScanOfItsTarget(t *testing.T) {
	db := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.ChosenMajor()), `CREATE TABLE tagged (item int, tag int, PRIMARY KEY (item, tag));
		INSERT INTO tagged SELECT i / 10, i FROM generate_series(1, 9000) i; CREATE VIEW tagging AS TABLE tagged`, "VACUUM ANALYZE tagged")
	observer := observerOf(t, db, db.NewObserver())
	for sql, want := range map[string]string{
		"SELECT * FROM tagged WHERE item = 7 AND tag = 70":        "Index Only Scan",
		"DELETE FROM tagged WHERE item = 7 AND tag = 70":          "Index Scan",
		"UPDATE tagged t SET tag = 0 WHERE item = 7 AND tag = 70": "Index Scan",
		"DELETE FROM tagging WHERE item = 7 AND tag = 70":         "Index Only Scan", // a view has no ctid
	} {
		if root := replay(t, bind(t, observer, sql)); root.Type != want || root.ActualRows != 1 {
			t.Errorf("%s: %v rows from an %s", sql, root.ActualRows, root.Type)
		}
	}
}

func TestASubqueryThatLocksStaysAFence(t *testing.T) {
	db := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.ChosenMajor()), jobs)
	observer := observerOf(t, db, db.NewObserver())
	const sql = "SELECT count(*) FROM (SELECT a.kind FROM jobs a, jobs b WHERE a.id = b.id %s) s JOIN jobs c ON c.kind = s.kind WHERE s.kind = 7"
	fenced := func(locking string) bool {
		return slices.ContainsFunc(slices.Collect(replay(t, bind(t, observer, fmt.Sprintf(sql, locking))).All()), func(n *plan.Node) bool {
			return n.IsJoin() && slices.ContainsFunc(n.Output, func(output string) bool { return strings.Contains(output, "'0'::bigint") })
		})
	}
	if !fenced("FOR UPDATE") || fenced("") {
		t.Error("only the subquery that locks is to be planned by itself")
	}
}

func TestAReplayHasTheClientsSettingsAndKindOfPlan(t *testing.T) {
	db := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.ChosenMajor()), jobs)
	observer := observerOf(t, db, db.NewObserver())
	s := bind(t, observer, "SELECT * FROM jobs WHERE kind = $1 AND id > 0", "0")
	if root := replay(t, s); root.Type != "Seq Scan" || root.Rows != 900 {
		t.Errorf("a custom plan: %+v", root)
	}
	s.Settings = []Setting{{Name: "enable_seqscan", Value: "off"}}
	if root := replay(t, s); root.Type == "Seq Scan" {
		t.Errorf("without sequential scans: %+v", root)
	}
	s.Generic = true
	if root := replay(t, s); root.Rows != 10 || root.ActualRows != 900 {
		t.Errorf("a generic plan: %+v", root)
	}

	s = bind(t, observer, "SELECT * FROM jobs WHERE due <= '02/01/2020'")
	s.Session.TimeZone, s.Session.DateStyle = "Asia/Tokyo", "SQL, DMY"
	if n, err := s.Count(t.Context(), 0); n != 15 {
		t.Errorf("%v jobs are due by 2 January in Tokyo, %v", n, err)
	}
}

func TestAReplayWorksOnAStandby(t *testing.T) {
	server := pgtest.Start(t, pgserver.Options{Major: pgtest.ChosenMajor()})
	db := pgtest.NewDatabase(t, server, jobs)
	role := db.NewObserver()
	server.Stop()
	if err := errors.Join(os.WriteFile(filepath.Join(server.DataDir(), "standby.signal"), nil, 0o666), server.Resume(t.Context())); err != nil {
		t.Fatal(err)
	}
	observer := observerOf(t, db, role)
	if state, err := observer.Server(t.Context()); !state.Standby {
		t.Fatalf("it is no standby: %v", err)
	}
	s := bind(t, observer, "DELETE FROM jobs WHERE kind = $1", "0")
	for _, s.Generic = range []bool{false, true} {
		if root := replay(t, s); root.ActualRows != 900 {
			t.Errorf("got %+v", root)
		}
	}
}
