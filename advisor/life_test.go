package advisor_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/learn/store"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/observe"
)

var anyState = advisor.Request{States: advisor.States()}

func TestAFindingOpensResolvesAndReturns(t *testing.T) {
	d := start(t, pairs)
	d.run(pairQuery, pairQuery)
	open := d.only(advisor.Request{Values: true})
	if open.State != advisor.StateOpen || open.PlannerRows != 8 || open.ActualRows != 400 || open.QError != 50 || open.Misjudged != 2 ||
		open.Query != "SELECT id FROM pairs WHERE a = $1 AND b = $2" || !slices.Equal(open.Values, []string{"7", "7"}) {
		t.Fatalf("got %s", show(open))
	}
	// These are estimated well after the fix too: a report plans whichever execution was the slowest.
	d.run("SELECT id FROM pairs WHERE a = 77 AND b = 77")
	if f := d.only(advisor.Request{}); f.State != advisor.StateOpen || f.Values != nil {
		t.Fatalf("other values must not resolve it, and none were asked for: %s", show(f))
	}

	d.apply(open.Fix)
	d.run(pairQuery)
	resolved := d.only(anyState)
	if resolved.ID != open.ID || resolved.State != advisor.StateResolved || resolved.Latency.AfterMS == nil || resolved.Cause != advisor.CorrelatedColumns ||
		len(d.report(advisor.Request{}).Findings) > 0 {
		t.Fatalf("got %s", show(resolved))
	}

	d.DB.Conn.Run("DROP STATISTICS " + pgtest.Value[string](d.DB.Conn, "SELECT stxname::text FROM pg_statistic_ext"))
	d.run(pairQuery)
	back := d.only(advisor.Request{})
	var states []advisor.State
	for _, event := range back.History {
		states = append(states, event.State)
	}
	if back.ID != open.ID || !slices.Equal(back.Fix.SQL, open.Fix.SQL) ||
		!slices.Equal(states, []advisor.State{advisor.StateOpen, advisor.StateResolved, advisor.StateReturned}) {
		t.Errorf("got %s", show(back))
	}
}

func TestNoFalseAlarm(t *testing.T) {
	d := start(t, pairs)
	healthy := []string{
		"SELECT * FROM pairs WHERE a = 3", "SELECT * FROM pairs LIMIT 5", "SELECT * FROM pairs WHERE c = 1 ORDER BY id LIMIT 150",
		"SELECT count(*) FROM pairs", "SELECT count(*) FROM pairs WHERE c < 3", "SELECT * FROM pairs WHERE id = 5",
		"SELECT a, count(*) FROM pairs GROUP BY a", "UPDATE pairs SET name = '' WHERE a = 1",
		"SELECT * FROM pairs WHERE a = 1 AND b = 1 AND id < 2000", // forty times off, but by 39 rows
	}
	d.run(healthy...)
	d.run("SELECT max(id) FROM pairs WHERE a = 7 AND b = 7")
	if report := d.report(verify); len(report.Findings)+len(report.Advice) > 0 || report.Shapes != len(healthy) {
		t.Errorf("%d shapes: %s", report.Shapes, show(report.Findings))
	}
}

func TestFiltersAndMuting(t *testing.T) {
	d := start(t, pairs, apart)
	d.run(pairQuery)
	between := time.Now()
	d.run("SELECT * FROM apart WHERE a = 0 AND b = 3")
	for _, c := range []struct {
		request advisor.Request
		want    string
	}{
		{advisor.Request{Selection: observe.Selection{Database: d.DB.Name}}, "public.apart public.pairs"},
		{advisor.Request{Selection: observe.Selection{Database: "another"}}, ""},
		{advisor.Request{Selection: observe.Selection{Table: "pairs"}}, "public.pairs"},
		{advisor.Request{Since: between}, "public.apart"},
		{advisor.Request{Until: between}, "public.pairs"},
		{advisor.Request{States: []advisor.State{advisor.StateMuted}}, ""},
	} {
		var tables []string
		for _, f := range d.report(c.request).Findings {
			tables = append(tables, f.Tables...)
		}
		if slices.Sort(tables); strings.Join(tables, " ") != c.want {
			t.Errorf("%+v: got %q", c.request, tables)
		}
	}
	worst := d.report(advisor.Request{Limit: 1})
	if len(worst.Findings) != 1 || worst.Omitted != 1 {
		t.Fatalf("with a limit: %s", show(worst))
	}
	for _, wrong := range []advisor.Request{{Limit: -1}, {States: []advisor.State{"closed"}}} {
		if _, err := d.Report(t.Context(), wrong); err == nil {
			t.Errorf("%+v is accepted", wrong)
		}
	}

	id := worst.Findings[0].ID
	d.check(d.Mute(id[:8], true))
	d.restart()
	muted, err := d.Finding(t.Context(), id)
	if report := d.report(advisor.Request{}); err != nil || muted.State != advisor.StateMuted || len(report.Findings) != 1 || len(report.Advice) != 1 ||
		d.Counts() != (advisor.Counts{Open: 1, Muted: 1}) {
		t.Errorf("after muting: %v, %s", err, show(report))
	}
	if d.check(d.Mute(id, false)); d.Counts() != (advisor.Counts{Open: 2}) {
		t.Errorf("after unmuting: %+v", d.Counts())
	}
	for _, wrong := range []string{"", "abc", "zzzzzzzz", strings.Repeat("0", 16), strings.Repeat("0", 17)} {
		if err := d.Mute(wrong, true); !errors.Is(err, advisor.ErrNoFinding) {
			t.Errorf("muting %q: %v", wrong, err)
		}
	}
}

// stop reopens the store without a database, as the commands do with --data-dir.
func (d *desk) stop() {
	d.Options.Upstream = ""
	d.restart()
}

func TestAStoppedStoreKnowsCausesAndProofs(t *testing.T) {
	d := start(t, pairs, apart)
	d.run(pairQuery)
	verified := d.only(verify)
	d.run("SELECT * FROM apart WHERE a = 0 AND b = 3") // no report asks for this one
	d.stop()
	report, err := d.Report(t.Context(), advisor.Request{})
	d.check(err)
	for _, f := range report.Findings {
		if f.Cause != advisor.CorrelatedColumns || len(f.Fix.SQL) == 0 || (f.ID == verified.ID && show(f) != show(verified)) {
			t.Errorf("got %s", show(f))
		}
	}
	if _, err := d.Report(t.Context(), verify); len(report.Findings) != 2 || !errors.Is(err, observe.ErrNoUpstream) {
		t.Errorf("%d findings; verifying gave %v", len(report.Findings), err)
	}
}

func TestValuesStayOutOfReportsAndIfHiddenOutOfTheStore(t *testing.T) {
	db := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.ChosenMajor()), `CREATE TABLE mail AS
		SELECT CASE WHEN i % 20 = 0 THEN 'secret' ELSE 'n' || i % 20 END AS sender, i % 20 AS box, NULL::text AS alias FROM generate_series(1, 20000) i; ANALYZE mail`)
	d := startOn(t, db, func(opts *observe.Options) { opts.HideValues = true })
	plain := "SELECT box FROM mail WHERE sender = 'secret' AND box = 0"
	d.run(plain)
	if f := d.only(verify); !f.Fix.Verified || strings.Contains(show(d.report(anyState)), "secret") {
		t.Errorf("got %s", show(f))
	}
	// Here the value is part of the expression, so the SQL cannot do without it.
	computed, inExpression := "SELECT box FROM mail WHERE coalesce(alias, 'secret') = 'secret'", advisor.Request{Since: time.Now()}
	d.run(computed)
	f := d.only(inExpression)
	single, err := d.Finding(t.Context(), f.ID)
	if err != nil || !strings.Contains(f.Fix.Summary, "COALESCE(alias") || strings.Contains(show(d.report(verify))+show(single), "secret") {
		t.Errorf("got %s, %v", show(f), err)
	}
	d.restart()
	d.check(d.Observer.Store().Scan(store.Advice, "", "", func(entry store.Entry) error {
		stored, err := entry.Value()
		if strings.Contains(string(stored), "secret") {
			t.Errorf("the store has %s", stored)
		}
		return err
	}))
	if f := d.only(inExpression); f.Cause != advisor.Expression || len(f.Fix.SQL) > 0 {
		t.Errorf("after a restart: %s", show(f))
	}
}

func TestTheLedgerDropsHealthyShapesFirst(t *testing.T) {
	d := start(t, pairs)
	d.opts.MaxShapes = 5
	d.restart()
	d.run(pairQuery)
	for i := range 20 {
		d.app.Run(fmt.Sprintf("SELECT id AS c%d FROM pairs WHERE a = 1", i))
	}
	for range 2 {
		if report := d.report(advisor.Request{}); report.Shapes != 5 || len(report.Findings) != 1 {
			t.Errorf("%d shapes and %d findings", report.Shapes, len(report.Findings))
		}
		d.restart()
	}
}

func TestAFindingOutlivesItsServer(t *testing.T) {
	d := start(t, pairs)
	d.run(pairQuery)
	known := d.only(advisor.Request{})
	d.Options.Upstream = d.DB.URLAs(pgtest.Role{Name: "nobody", Password: "wrong"}, d.DB.Server.Addr())
	d.restart()
	if f := d.only(verify); f.Cause != known.Cause || !strings.Contains(f.Fix.Unverified, "cannot connect") {
		t.Errorf("without the server: %s", show(f))
	}
}

func TestAFindingEndsWithItsTableOrDatabase(t *testing.T) {
	d := start(t, pairs)
	ended := func() {
		t.Helper()
		report, err := d.Report(t.Context(), anyState)
		d.check(err)
		if len(report.Findings) != 1 || report.Findings[0].State != advisor.StateEnded || len(report.Advice) > 0 {
			t.Fatalf("got %s", show(report))
		}
	}
	d.run(pairQuery)
	d.only(advisor.Request{})
	d.DB.Conn.Run("DROP TABLE pairs")
	ended()

	d.run(pairs)
	d.run(pairQuery)
	if f := d.only(advisor.Request{}); f.State != advisor.StateReturned {
		t.Fatalf("with the table back: %s", show(f))
	}
	pgtest.Connect(t, d.DB.Server.URL("postgres")).Run("DROP DATABASE " + d.DB.Name + " WITH (FORCE)")
	ended()
}

func TestTeachingIsOfferedWhereItCanBeDone(t *testing.T) {
	d := start(t, events)
	d.run("SELECT * FROM events WHERE tenant = 77")
	note := d.only(advisor.Request{}).Fix.Note
	if strings.Contains(note, "pgfeedback teach --database "+d.DB.Name) != (d.DB.Server.Major() >= 18) {
		t.Errorf("on PostgreSQL %d the note is %q", d.DB.Server.Major(), note)
	}
}

func TestAnErrorThatIsGoneBeforeItsDiagnosis(t *testing.T) {
	d := start(t, events)
	d.check(d.Close())
	d.run("SELECT * FROM events WHERE tenant = 77")
	d.DB.Conn.Run("ANALYZE events")
	eventually(t, "analyzed twice", func() bool { return pgtest.Value[bool](d.DB.Conn, "SELECT analyze_count = 2 FROM pg_stat_user_tables") })
	d.open()
	if f := d.only(verify); f.Cause != advisor.StaleStatistics || len(f.Fix.SQL) > 0 {
		t.Errorf("got %s", show(f))
	}
}
