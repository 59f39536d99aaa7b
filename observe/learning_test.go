package observe_test

import (
	"fmt"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/internal/testutil/rig"
	"github.com/pgfeedback/pgfeedback/observe"
)

// staleEvents has an event every ten minutes of the last 60 days, and statistics
// from before all of them.
const staleEvents = `CREATE TYPE mood AS ENUM ('sad', 'fine', 'glad');
	CREATE TABLE events (at timestamptz, day date, n int, tag text, owner uuid, mood mood);
	INSERT INTO events SELECT now() - interval '100 days' - i * interval '1 hour', current_date - 100 - i / 24, -i, 'old' || i, md5('old' || i)::uuid, 'sad'
		FROM generate_series(1, 2000) i;
	ANALYZE events;
	INSERT INTO events SELECT now() - i * interval '10 minutes', current_date - i / 144, i, 'new' || i % 8, md5('new' || i % 8)::uuid,
		(ARRAY['fine', 'glad', 'glad', 'glad'])[1 + i % 4]::mood FROM generate_series(0, 8639) i`

func estimateWhere(t *testing.T, r *rig.Rig, condition string) observe.Estimate {
	t.Helper()
	r.Wait()
	estimate, err := r.Observer.Estimator(r.DB.Name).Estimate(t.Context(), "SELECT count(*) FROM events WHERE "+condition)
	if err != nil {
		t.Fatal(err)
	}
	return estimate
}

func wantLearned(t *testing.T, r *rig.Rig, condition string) {
	t.Helper()
	got, rows := estimateWhere(t, r, condition), pgtest.Value[float64](r.DB.Conn, "SELECT count(*) FROM events WHERE "+condition)
	if model.QError(got.LearnedRows, rows) > 1.15 || model.QError(got.PlannerRows, rows) < 3 || got.Source != model.FromColumn {
		t.Errorf("%s has %g rows: got %+v", condition, rows, got)
	}
}

func countEach(r *rig.Rig, condition string, from, to, step int) {
	conn := r.Connect()
	for i := from; i < to; i += step {
		conn.Run("SELECT count(*) FROM events WHERE " + fmt.Sprintf(condition, i))
	}
}

func TestTimesRelativeToNowAreLearnedAsTheirValues(t *testing.T) {
	r := start(t, staleEvents)
	countEach(r, "at > now() - interval '%d days'", 2, 60, 4)
	countEach(r, "day >= current_date - %d", 2, 60, 4)
	wantLearned(t, r, "at > now() - interval '17 days 5 hours'")
	wantLearned(t, r, pgtest.Value[string](r.DB.Conn, "SELECT format('at BETWEEN %L AND %L', now() - interval '31 days', now() - interval '12 days')"))
	wantLearned(t, r, pgtest.Value[string](r.DB.Conn, "SELECT format('day > %L', current_date - 20)"))
}

func TestTextUUIDsAndEnumsAreLearned(t *testing.T) {
	r := start(t, staleEvents)
	countEach(r, "tag = 'new%d'", 0, 8, 1)
	countEach(r, "owner = md5('new%d')::uuid", 0, 8, 1)
	r.Connect().Run("SELECT * FROM events WHERE mood = 'glad'", "SELECT * FROM events WHERE mood = 'fine'", "SELECT * FROM events WHERE mood = 'sad'")
	wantLearned(t, r, "tag IN ('new1', 'new5')")
	wantLearned(t, r, pgtest.Value[string](r.DB.Conn, "SELECT format('owner IN (%L, %L)', md5('new2'), md5('new3'))"))
	wantLearned(t, r, "mood IN ('fine', 'glad')")
}

func TestFeedbackBeyondTheExplainBudgetIsStillLearned(t *testing.T) {
	db := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.ChosenMajor()), staleEvents)
	r := rig.Start(t, db, func(o *observe.Options) { o.Budget = 1e-9 })
	known := batchOf(db.Name, 1, "SELECT sum(n) FROM events")
	known.Awaited = true
	deliver(t, r, known)
	var statements []string
	for low := 0; low < 8000; low += 100 {
		statements = append(statements, fmt.Sprintf("SELECT * FROM events WHERE n BETWEEN %d AND %d", low, low+499))
	}
	batch := batchOf(db.Name, 2, statements...)
	for _, event := range batch.Events {
		event.Statement.Rows = 500
	}
	deliver(t, r, batch)
	if unexplained := r.Observer.Status().Coverage.Unexplained[skip.OverBudget]; unexplained != uint64(len(statements)) {
		t.Errorf("%d of %d went unexplained", unexplained, len(statements))
	}
	wantLearned(t, r, "n BETWEEN 2222 AND 4444")
}

func TestStatementsThatOutdateATableResetIt(t *testing.T) {
	for _, sql := range []string{"TRUNCATE events", "ALTER TABLE events ALTER n TYPE bigint USING n * 2", "UPDATE events SET n = -n; ANALYZE events"} {
		r := start(t, staleEvents)
		countEach(r, "n > %d", 0, 8000, 500)
		wantLearned(t, r, "n > 2345")
		r.Connect().Run(sql)
		if got := estimateWhere(t, r, "n > 2345"); got.Source != model.FromPlanner || got.Support != 0 {
			t.Errorf("after %s: %+v", sql, got)
		}
	}
}
