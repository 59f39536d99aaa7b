package observe_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/internal/testutil/rig"
	"github.com/pgfeedback/pgfeedback/observe"
)

func batchOf(database string, sequence uint64, statements ...string) *capture.Batch {
	batch := &capture.Batch{Relay: "test", Sequence: sequence}
	session := &capture.Session{Database: database, User: pgserver.Superuser}
	for _, sql := range statements {
		batch.Events = append(batch.Events, capture.Event{Statement: &capture.Statement{Session: session, SQL: sql, Rows: 1, Start: time.Now(), Weight: 1}})
	}
	return batch
}

func deliver(t *testing.T, r *rig.Rig, batch *capture.Batch) {
	t.Helper()
	if err := r.Observer.Deliver(t.Context(), batch); err != nil {
		t.Fatal(err)
	}
}

func TestWhatWasLearnedIsBackAfterARestart(t *testing.T) {
	r := start(t, itemsTable, "INSERT INTO items SELECT i, 1, 'new' FROM generate_series(1001, 9000) i")
	conn := r.Connect()
	for low := 1100; low < 8000; low += 130 {
		conn.Run(fmt.Sprintf("SELECT * FROM items WHERE id BETWEEN %d AND %d", low, low+900))
	}
	estimate := func() observe.Estimate {
		t.Helper()
		estimate, err := r.Observer.Estimator(r.DB.Name).Estimate(t.Context(), "SELECT count(*) FROM items WHERE id >= 4000 AND id < 6000")
		if err != nil {
			t.Fatal(err)
		}
		return estimate
	}
	observed := len(r.Take())
	before := estimate()
	if model.QError(before.LearnedRows, 2000) > 1.3 || model.QError(before.PlannerRows, 2000) < 5 {
		t.Errorf("of 2000 rows: got %+v", before)
	}
	r.Restart()
	if after := estimate(); model.QError(after.LearnedRows, before.LearnedRows) > 1.01 {
		t.Errorf("before the restart %+v, after it %+v", before, after)
	}
	if status := r.Observer.Status(); status.Window != observed || status.Coverage.Observed != uint64(observed) {
		t.Errorf("got %+v, want %d observations", status, observed)
	}
}

func TestWindowKeepsTheNewestAndIgnoresRedeliveries(t *testing.T) {
	db := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.ChosenMajor()), itemsTable)
	r := rig.Start(t, db, func(o *observe.Options) { o.MaxObservations = 50 })
	lookups := strings.Split(strings.Repeat("SELECT * FROM items WHERE id = 1\n", 40), "\n")[:40]
	for _, sequence := range []uint64{1, 2, 2, 1, 3} {
		deliver(t, r, batchOf(db.Name, sequence, lookups...))
	}
	r.Restart()
	deliver(t, r, batchOf(db.Name, 3, lookups...))
	kept := r.Take()
	if len(kept) > 50 || len(kept) < 44 || kept[len(kept)-1].Sequence != 120 || kept[0].Sequence != uint64(121-len(kept)) {
		t.Errorf("kept %d observations, %d to %d; want about 50, up to 120", len(kept), kept[0].Sequence, kept[len(kept)-1].Sequence)
	}
}

func TestExplainsStopWhenTheBudgetIsSpent(t *testing.T) {
	db := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.ChosenMajor()), itemsTable)
	r := rig.Start(t, db, func(o *observe.Options) { o.Budget = 0.0005 })
	var statements []string
	for i := range 20_000 {
		statements = append(statements, fmt.Sprintf("SELECT * FROM items WHERE kind < %d", i))
	}
	deliver(t, r, batchOf(db.Name, 1, statements...))
	coverage := r.Observer.Status().Coverage
	if rationed := coverage.Unexplained[skip.OverBudget] + coverage.Skipped[skip.OverBudget]; rationed < 10_000 {
		t.Errorf("only %d were rationed: %+v", rationed, coverage)
	}
	awaited := batchOf(db.Name, 2, statements[:10]...)
	awaited.Awaited = true
	deliver(t, r, awaited)
	if observations := r.Take(); !observations[len(observations)-1].Explained() {
		t.Error("an awaited batch was rationed")
	}
}

func TestMissingPrivilegesAreReportedWithAGrantThatWorks(t *testing.T) {
	db := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.ChosenMajor()), `CREATE SCHEMA "A b" CREATE TABLE "x""y" (id int)`)
	db.Conn.Run("REVOKE CONNECT ON DATABASE " + db.Name + " FROM PUBLIC")
	r := rig.Start(t, db, func(o *observe.Options) { o.Upstream = db.URLAs(db.NewRole(), db.Server.Addr()) })
	conn := r.Connect()
	for _, want := range []string{"observer_offline", "no_privilege", ""} {
		conn.Run(`SELECT * FROM "A b"."x""y"`)
		r.Wait()
		if got := problemKinds(r.Observer); got != want {
			t.Fatalf("problems are %q, want %q: %+v", got, want, r.Observer.Status())
		}
		for _, problem := range r.Observer.Status().Problems {
			db.Conn.Run(problem.SQL...)
		}
	}
	if observations := r.Take(); len(observations) != 2 || observations[0].Unexplained != skip.NoPrivilege || !observations[1].Explained() {
		t.Errorf("got %+v", observations)
	}
}

func TestObserverRecoversFromAServerRestart(t *testing.T) {
	server := pgtest.Start(t, pgserver.Options{Major: pgtest.ChosenMajor()})
	r := rig.Start(t, pgtest.NewDatabase(t, server, itemsTable))
	const query = "SELECT * FROM items WHERE kind = 1"
	deliver(t, r, batchOf(r.DB.Name, 1, query))
	r.Take()
	server.Stop()
	deliver(t, r, batchOf(r.DB.Name, 2, query))
	if o := only(t, r.Take()); o.Unexplained != skip.ObserverOffline || problemKinds(r.Observer) != "observer_offline" {
		t.Errorf("while down: got %+v, %+v", o, r.Observer.Status())
	}
	if err := server.Resume(t.Context()); err != nil {
		t.Fatal(err)
	}
	r.Connect().Run(query)
	if o := only(t, r.Take()); o.PlannerRows != 100 || problemKinds(r.Observer) != "" {
		t.Errorf("afterwards: got %+v, %+v", o, r.Observer.Status())
	}
}

func TestAPanicOrADroppedTableCostsOnlyItsOwnStatement(t *testing.T) {
	r := start(t, itemsTable)
	batch := batchOf(r.DB.Name, 1, "SELECT * FROM items", "SELECT * FROM dropped", "SELECT * FROM items")
	batch.Events[0].Statement.Session = nil
	r.Observer.Follow(func([]observe.Observation) { panic("a follower's fault") })
	deliver(t, r, batch)
	only(t, r.Take())
	skipped := r.Observer.Status().Coverage.Skipped
	if skipped[skip.LearnerPanic] != 1 || skipped[skip.UnknownTable] != 1 || problemKinds(r.Observer) != "learner_panic,unknown_table" {
		t.Errorf("got %+v", r.Observer.Status())
	}
}

func TestLosingTheEndOfTheStoreIsNotSilent(t *testing.T) {
	copied := t.TempDir()
	r := start(t, itemsTable)
	r.Connect().Run("SELECT * FROM items")
	r.Wait()
	// A copy of an open store is what a crash leaves: all is still in the log.
	if err := os.CopyFS(copied, os.DirFS(r.Options.DataDir)); err != nil {
		t.Fatal(err)
	}
	logs, _ := filepath.Glob(filepath.Join(copied, "store", "*.mem"))
	log, err := os.OpenFile(logs[0], os.O_WRONLY, 0)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := log.WriteAt([]byte("damage"), 30); err != nil || log.Close() != nil {
		t.Fatal(err)
	}
	r.Options.DataDir = copied
	r.Restart()
	if got := problemKinds(r.Observer); got != "store_damaged" {
		t.Errorf("problems are %q, want store_damaged", got)
	}
}

func TestForgetRemovesATableAndItsJoinsOnly(t *testing.T) {
	r := start(t, itemsTable, "CREATE TABLE secret_table AS TABLE items")
	r.Connect().Run("SELECT * FROM secret_table WHERE kind = 1", "SELECT * FROM items WHERE kind = 1", "SELECT * FROM items JOIN secret_table USING (id)")
	r.Wait()
	if removed, err := r.Observer.Forget(observe.Selection{Database: r.DB.Name, Table: "secret_table"}); removed != 2 || err != nil {
		t.Fatalf("removed %d, %v; want 2", removed, err)
	}
	r.Restart()
	columns, err := r.Observer.Columns()
	if o := only(t, r.Take()); o.Tables[0] != "public.items" || err != nil || len(columns) == 0 || strings.Contains(storedText(t, r.Observer), "secret_table") {
		t.Errorf("left: %+v, columns %+v, %v", o, columns, err)
	}
	if _, err := r.Observer.Forget(observe.Selection{Database: r.DB.Name}); err != nil {
		t.Fatal(err)
	}
	if stored := storedText(t, r.Observer); strings.Contains(stored, "items") {
		t.Errorf("left: %q", stored)
	}
}
