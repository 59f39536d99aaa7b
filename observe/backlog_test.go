package observe_test

import (
	"slices"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/internal/testutil/rig"
	"github.com/pgfeedback/pgfeedback/observe"
)

// startWithoutBudget returns an observer that knows the tables, and explains only what is awaited.
func startWithoutBudget(t *testing.T, setup ...string) *rig.Rig {
	db := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.ChosenMajor()), setup...)
	r := rig.Start(t, db, func(o *observe.Options) { o.Budget = 1e-9 })
	batch := batchOf(db.Name, 1, "TABLE items", "TABLE other")
	batch.Awaited = true
	deliver(t, r, batch)
	return r
}

func lateQueries(r *rig.Rig) (queries []string) {
	for _, o := range r.Executions() {
		if o.Late && o.Explained() {
			queries = append(queries, o.Query)
		}
	}
	return queries
}

const otherTable = "CREATE TABLE other AS TABLE items; ANALYZE other"

func TestWhatMissedItsTurnIsExplainedLaterCostliestFirst(t *testing.T) {
	r := startWithoutBudget(t, itemsTable, otherTable)
	const (
		lookup  = "SELECT * FROM items WHERE id = "
		unusual = "TABLE items"
		cheap   = "SELECT id FROM items"
		slow    = "SELECT kind FROM items"
		often   = "SELECT name FROM items"
	)
	batch := batchOf(r.DB.Name, 2, lookup+"1", unusual, cheap, slow, often, often, often)
	for i, ms := range []time.Duration{90, 80, 1, 20, 8, 8, 8} {
		batch.Events[i].Statement.Duration = ms * time.Millisecond
		batch.Events[i].Statement.Start = time.Now().Add(-time.Minute)
	}
	deliver(t, r, batch)
	status := r.Observer.Status()
	if status.UnexplainedQueries != 3 || status.Coverage.Unexplained[skip.OverBudget] != 6 || problemKinds(r.Observer) != "starved" {
		t.Errorf("while starved: %+v", status)
	}
	if got, want := lateQueries(r), []string{often, slow, cheap, unusual, lookup + "$1"}; !slices.Equal(got, want) {
		t.Errorf("explained %q, want %q", got, want)
	}
	if status := r.Observer.Status(); status.UnexplainedQueries != 0 || status.Coverage.Observed != 9 || len(r.Take()) != 9 {
		t.Errorf("afterwards: %+v", status)
	}
}

func TestAnOldCountIsNotHeldAgainstNewStatistics(t *testing.T) {
	for _, change := range []string{
		"DELETE FROM other WHERE kind = 1; ANALYZE other",
		"INSERT INTO other SELECT items.* FROM items, generate_series(1, 20)",
	} {
		r := startWithoutBudget(t, itemsTable, otherTable)
		deliver(t, r, batchOf(r.DB.Name, 2, "SELECT id FROM items WHERE kind = 1", "SELECT id FROM other WHERE kind = 1"))
		r.DB.Conn.Run(change)
		if got := lateQueries(r); !slices.Equal(got, []string{"SELECT id FROM items WHERE kind = $1"}) {
			t.Errorf("after %s: explained %q", change, got)
		}
	}
}

func TestAQueryOnALockedTableIsExplainedOnceItIsFree(t *testing.T) {
	r := start(t, itemsTable)
	conn := r.Connect()
	conn.Run("BEGIN", "LOCK items", "SELECT id FROM items")
	if o := only(t, r.Take()); o.Explained() {
		t.Fatalf("explained under the lock: %+v", o)
	}
	conn.Run("COMMIT")
	if got := lateQueries(r); !slices.Equal(got, []string{"SELECT id FROM items"}) {
		t.Errorf("explained %q", got)
	}
}

func TestASlowQueryIsObservedWhateverTheBudgetSays(t *testing.T) {
	r := startWithoutBudget(t, itemsTable, otherTable, "CREATE TABLE unread (id int); CREATE TABLE unread_too (id int)")
	batch := batchOf(r.DB.Name, 2, "TABLE unread", "TABLE unread_too")
	batch.Events[1].Statement.Duration = time.Second
	deliver(t, r, batch)
	if status := r.Observer.Status(); status.Coverage.Skipped[skip.OverBudget] != 1 || problemKinds(r.Observer) != "starved" {
		t.Errorf("got %+v", status)
	}
	if got := lateQueries(r); !slices.Equal(got, []string{"TABLE unread_too"}) {
		t.Errorf("explained %q", got)
	}
}

func TestOnlyDDLOutdatesTheWholeCatalog(t *testing.T) {
	r := startWithoutBudget(t, itemsTable, otherTable)
	for i, c := range []struct {
		sql     string
		kind    capture.ChangeKind
		skipped uint64
	}{
		{"ANALYZE other", capture.Analyzed, 0},
		{"TRUNCATE other", capture.Emptied, 0},
		{"DROP TABLE other", capture.Emptied, 1},
	} {
		r.DB.Conn.Run(c.sql)
		batch := batchOf(r.DB.Name, uint64(i+2), "TABLE items")
		change := &capture.Change{Session: batch.Events[0].Statement.Session, Kind: c.kind, Table: "other"}
		batch.Events = append(batch.Events, capture.Event{Change: change})
		deliver(t, r, batch)
		if skipped := r.Observer.Status().Coverage.Skipped; skipped[skip.OverBudget] != c.skipped {
			t.Errorf("after %s: %v", c.sql, skipped)
		}
	}
}
