//go:build full

package teach

import (
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/parser"
)

// grown has gained the values above 2000 since its ANALYZE.
var (
	grown      = table("int", "i", 2000, 100) + insert("2000 + i", 2000)
	overGrown  = between(0, 4000, whole)
	askedGrown = overGrown.take(1, 60)
)

func fedSchool(t *testing.T, more string, adjust ...func(*observe.Options)) *school {
	s := newSchool(t, grown+more, adjust...)
	s.feed(askedGrown...)
	return s
}

func wantReason(t *testing.T, update Update, part string) {
	t.Helper()
	if !strings.Contains(update.Reason, part) {
		t.Errorf("the reason is %q, and should mention %q", update.Reason, part)
	}
}

func TestUndoGoesBackToBeforeTheFirstUpdateAfterARestart(t *testing.T) {
	s := fedSchool(t, "")
	original := s.statistics()
	s.mustApply(Taught)
	if again := s.mustApply(Declined); !again.InForce {
		t.Error("the first update was not recognised")
	}
	s.direct.Run(insert("4000 + i", 4000), "SELECT pg_stat_force_next_flush()")
	s.feed(between(0, 8000, whole).take(2, 60)...)
	s.mustApply(Taught)
	s.direct.Run("ALTER TABLE t RENAME v TO w; ALTER TABLE t RENAME TO u")
	s.restart(s.opts)
	s.mustUndo(Restored)
	s.wantStatistics(original)

	events, err := s.Log(s.all)
	var outcomes []Outcome
	for _, event := range events {
		outcomes = append(outcomes, event.Outcome)
	}
	if want := []Outcome{Taught, Taught, Restored}; err != nil || !slices.Equal(outcomes, want) {
		t.Errorf("the audit log has %v (error %v), want %v", outcomes, err, want)
	}
}

func TestUndoLeavesANewerAnalyzeAlone(t *testing.T) {
	s := newSchool(t, table("int", "i", 4000, 100)+"DELETE FROM t WHERE v < 3000")
	s.feed(askedGrown...)
	if update := s.mustApply(Taught); update.Rows == 0 {
		t.Fatalf("the table's size was not taught: %s", asJSON(update))
	}
	s.direct.Run("ANALYZE t")
	analyzed := s.statistics()
	s.mustUndo(Replaced)
	s.wantStatistics(analyzed)
}

func TestOtherStatisticsAreLeftAsTheyAre(t *testing.T) {
	s := newSchool(t, `CREATE TABLE t (v int, tags int[], span int4range, words tsvector); CREATE TABLE child () INHERITS (t);
		INSERT INTO t SELECT i, ARRAY[i % 7], int4range(i, i + 5), to_tsvector('simple', 'w' || i % 9) FROM generate_series(1, 2000) i;
		INSERT INTO child TABLE t; ANALYZE t;`+insert("2000 + i", 2000))
	s.feed(askedGrown...)
	wantReason(t, s.mustApply(Declined), "partition or child")

	s.direct.Run("DROP TABLE child")
	s.restart(s.opts)
	s.feed(askedGrown...)
	const others = "SELECT string_agg(s::text, '' ORDER BY attname, inherited) FROM pg_stats s WHERE tablename = 't' AND (inherited OR attname <> 'v')"
	const carried = "SELECT (correlation, avg_width)::text FROM pg_stats WHERE tablename = 't' AND attname = 'v' AND NOT inherited"
	kept := func() string { return pgtest.Value[string](s.direct, others) + pgtest.Value[string](s.direct, carried) }
	original, before := s.statistics(), kept()
	s.mustApply(Taught)
	if after := kept(); after != before {
		t.Errorf("what feedback does not tell changed from %.2000s to %.2000s", before, after)
	}
	s.mustUndo(Restored)
	s.wantStatistics(original)
}

func TestAnUpdateThatHarmsOtherQueriesIsRolledBack(t *testing.T) {
	// The new rows are never flagged, which only the stale histogram gets right.
	s := fedSchool(t, "ALTER TABLE t ADD flagged boolean; UPDATE t SET flagged = v <= 2000; ANALYZE t (flagged)")
	s.feed("FROM t WHERE v > 2500 AND flagged")
	original := s.statistics()
	report, err := s.Apply(t.Context(), s.all)
	report.Updates = slices.DeleteFunc(report.Updates, func(l Update) bool { return l.Column != "v" })
	wantReason(t, s.only(Declined)(report, err), "rolled back: this query's estimates")
	s.wantStatistics(original)
}

func TestTheModelNeverTakesAnUpdateForEvidence(t *testing.T) {
	s := fedSchool(t, "ALTER TABLE t ADD other int")
	id := model.TableID(pgtest.Value[uint32](s.direct, "SELECT 't'::regclass::oid"))
	priorEnd := func() float64 {
		s.feed(askedGrown[0])
		picture, _ := s.Observer.Model(s.DB.Name).Picture(id, "v")
		return picture.Prior.Segments[len(picture.Prior.Segments)-1].High
	}
	s.mustApply(Taught)
	for _, event := range []struct {
		name   string
		happen func()
	}{
		{"the update", func() {}},
		{"an ANALYZE of another column", func() { s.direct.Run("ANALYZE t (other)") }},
		{"a restart", func() { s.restart(s.opts) }},
		{"forgetting", func() { _, _ = s.Observer.Forget(s.all) }},
	} {
		if event.happen(); priorEnd() > 2100 {
			t.Fatalf("after %s the prior reaches to %v, which only the update knows of", event.name, priorEnd())
		}
	}
	if s.direct.Run("ANALYZE t"); priorEnd() < 3900 {
		t.Errorf("a real ANALYZE was ignored: the prior ends at %v", priorEnd())
	}
}

func (s *school) psql(script string) (string, error) {
	cmd := exec.CommandContext(s.t.Context(), "psql", "-X", "-v", "ON_ERROR_STOP=1", s.opts.Upstream)
	cmd.Stdin = strings.NewReader(script)
	cmd.Env = append(cmd.Environ(), "PGCLIENTENCODING=LATIN1", "PGOPTIONS=-c standard_conforming_strings=off -c DateStyle=German")
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func TestAScriptCarriesAwkwardNamesAndValuesThroughPsql(t *testing.T) {
	values := []string{"", "NULL", " padded ", `back\slash`, `it's "quoted"`, "{a,b}", "two\nlines", "$teach$", "\x1b[2J", "žluťoučký 🐎", ":variable", "%s"}
	name, column := parser.QuoteIdentifier("Or'd\"ers\n$teach$"), parser.QuoteIdentifier(`st\at'us`)
	setup := fmt.Sprintf("CREATE TABLE %s (%s text); INSERT INTO %[1]s SELECT 'o\"l\\d' || i %% 300 FROM generate_series(1, 1000) i; ANALYZE;", name, column)
	var queries []string
	for i, v := range values {
		setup += fmt.Sprintf("INSERT INTO %s SELECT %s FROM generate_series(1, %d);", name, parser.QuoteLiteral(v), 100*(i+1))
		queries = append(queries, fmt.Sprintf("FROM %s WHERE %s = %s", name, column, parser.QuoteLiteral(v)))
	}
	s := newSchool(t, setup)
	s.feed(slices.Repeat(queries, 2)...)
	original := s.statistics()
	report, err := s.Script(t.Context(), s.all)
	s.only(Proposed)(report, err)
	if strings.Contains(report.Script, "\x1b") {
		t.Error("the script holds a terminal's escape")
	}

	broken := strings.Replace(report.Script, "'most_common_freqs', '{", "'most_common_freqs', '{NULL,", 1)
	if out, err := s.psql(broken); err == nil || !strings.Contains(out, "rejected the statistics") {
		t.Errorf("a call that returns false gave error %v and output %s", err, out)
	}
	s.wantStatistics(original)

	if out, err := s.psql(report.Script); err != nil {
		t.Fatalf("%v: %s\n%s", err, out, report.Script)
	}
	for _, query := range queries {
		if residual := s.scorer([]string{query})(); residual > 1.15 {
			t.Errorf("q-error %.2f for %q", residual, query)
		}
	}
	s.mustUndo(Restored)
	s.wantStatistics(original)
}

func TestBoundsStayWithinWhatATypeAccepts(t *testing.T) {
	s := newSchool(t, "CREATE DOMAIN d AS smallint CHECK (VALUE >= 28000);"+table("d", "30000 + i", 1000, 100)+insert("28000 + i", 4767))
	s.feed(between(20000, 40000, whole).take(1, 100)...)
	s.mustApply(Taught)
	s.wantWellFormed()
}

func TestADomainOverADomainIsTaught(t *testing.T) {
	s := newSchool(t, "CREATE DOMAIN under AS int CHECK (VALUE > 0); CREATE DOMAIN d AS under;"+table("d", "i", 2000, 100)+insert("2000 + i", 2000))
	s.feed(askedGrown...)
	residual := s.scorer(overGrown.take(2, 40))
	before := residual()
	s.mustApply(Taught)
	if after := residual(); after > 2 || before < 10 {
		t.Errorf("the p95 q-error went from %.1f to %.1f", before, after)
	}
}

func TestAClientsCodeIsNeverRun(t *testing.T) {
	const alarm = `CREATE FUNCTION alarm(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
		IF current_user <> 'postgres' THEN RAISE LOG 'alarm in %', current_database(); END IF; RETURN $1; END $$;`
	s := newSchool(t, alarm+"CREATE DOMAIN d AS int;"+table("d", "i", 2000, 100)+insert("2000 + i", 2000))
	s.feed(append([]string{"FROM t WHERE v > alarm(3000)"}, askedGrown...)...)
	s.mustApply(Taught)
	s.direct.Run("CREATE INDEX trap ON t (v) WHERE v > alarm(1)")
	wantReason(t, s.mustApply(Declined), "user's function")
	s.direct.Run("ALTER DOMAIN d ADD CONSTRAINT trap CHECK (alarm(VALUE) IS NOT NULL) NOT VALID")
	wantReason(t, s.mustUndo(Failed), "user's function")
	s.direct.Run("ALTER DOMAIN d DROP CONSTRAINT trap")
	s.mustUndo(Restored)
	if strings.Contains(s.DB.Server.Log(), "alarm in "+s.DB.Name) {
		t.Error("the function ran with pgfeedback's privileges")
	}
}

func TestMissingPrivilegesAndLocksAreExplained(t *testing.T) {
	s := fedSchool(t, "")
	original := s.statistics()
	s.direct.Run("REVOKE MAINTAIN ON t FROM " + s.role.Name)
	wantReason(t, s.mustApply(Failed), "GRANT MAINTAIN ON TABLE public.t TO "+s.role.Name)
	s.direct.Run("GRANT MAINTAIN ON t TO "+s.role.Name, "REVOKE pg_read_all_data FROM "+s.role.Name)
	wantReason(t, s.mustApply(Failed), "GRANT pg_read_all_data TO "+s.role.Name)
	s.direct.Run("GRANT SELECT ON t TO "+s.role.Name, "BEGIN; LOCK t IN SHARE UPDATE EXCLUSIVE MODE")
	wantReason(t, s.mustApply(Failed), "try again later")
	s.direct.Run("ROLLBACK", "ALTER TABLE t ENABLE ROW LEVEL SECURITY")
	wantReason(t, s.mustApply(Declined), "row-level security")
	s.wantStatistics(original)
}

func TestHiddenValuesStayOutOfReportsAndText(t *testing.T) {
	s := fedSchool(t, "ALTER TABLE t ADD name text DEFAULT 'secret'", func(o *observe.Options) { o.HideValues = true })
	s.feed("FROM t WHERE name = 'secret'", "FROM t WHERE name = 'secret'")
	_, err := s.Script(t.Context(), s.all)
	wantRefusal(t, err, "hide_values")
	report, err := s.Apply(t.Context(), s.all)
	outcomes := map[string]Outcome{}
	for _, update := range report.Updates {
		outcomes[update.Column] = update.Outcome
	}
	if err != nil || outcomes["v"] != Taught || outcomes["name"] != Declined || strings.Contains(asJSON(report)+asJSON(s.records.of(s.DB.Name)), "secret") {
		t.Errorf("%s, error %v", asJSON(report), err)
	}
}

func TestAStandbyOrAnotherServerIsRefused(t *testing.T) {
	standby := pgtest.Start(t, pgserver.Options{Major: 18, Files: []pgserver.File{{Name: "standby.signal"}}})
	open := func(upstream string) *Teacher {
		observer, err := observe.Open(observe.DefaultOptions(upstream, t.TempDir()))
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = observer.Close() })
		teacher, err := Open(observer, Options{Upstream: standby.URL("postgres")}, nil)
		if err != nil {
			t.Fatal(err)
		}
		return teacher
	}
	selection := observe.Selection{Database: "postgres"}
	_, err := open(standby.URL("postgres")).Preview(t.Context(), selection)
	wantRefusal(t, err, "standby", "pgfeedback report")
	_, err = open(pgtest.Shared(t, 18).URL("postgres")).Apply(t.Context(), selection)
	wantRefusal(t, err, "another server")
}
