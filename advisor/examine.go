package advisor

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"runtime/debug"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
)

const (
	// The time that diagnosing may take for a Report, in a tick, and at Close.
	reportTimeout     = 10 * time.Second
	backgroundTimeout = 50 * time.Millisecond
	closeTimeout      = 2 * time.Second
	// recheckInterval spaces the background's looks at a finding that has a verdict.
	recheckInterval = time.Minute
	// counterLag is how long a server may take to count a session's writes.
	counterLag = 15 * time.Second
	// The levels of the observer's budget above which the background diagnoses, and looks again.
	levelDiagnose, levelRecheck = 0.2, 0.9
)

var errWithheld = errors.New("its values or its plan were hidden or too large to store, so it has to run again first")

// round is one pass over some findings, against one reading of the catalog.
type round struct {
	*Advisor
	cluster  *catalog.Cluster
	examiner diagnose.Examiner
	offline  map[string]error
	stamps   map[*catalog.Table]stamp
}

func (a *Advisor) newRound() (*round, error) {
	cluster, err := a.observer.Cluster()
	examiner := diagnose.Examiner{Observer: a.observer, Facts: facts.NewReader(), Threshold: a.opts.threshold(), Since: time.Now()}
	return &round{Advisor: a, cluster: cluster, examiner: examiner, offline: map[string]error{}, stamps: map[*catalog.Table]stamp{}}, err
}

func (r *record) diagnosed() bool { return r.Verdict != nil && !r.Verdict.Failed }

// checkedEarly reports that the server may not yet have counted all the writes before
// the last misestimate when the verdict was last checked.
func (r *record) checkedEarly() bool {
	counted := r.LastWrong.Add(counterLag)
	return r.checked.Before(counted) && r.Verdict.Basis.Time.Before(counted)
}

func (a *Advisor) diagnoseNow(ctx context.Context, records []*record) {
	a.diagnose(ctx, records, reportTimeout)
}

func (a *Advisor) examineInBackground(ctx context.Context) {
	cluster, err := a.observer.Cluster()
	if err != nil || cluster.Budget.Level() < levelDiagnose {
		return
	}
	now, spare := time.Now(), cluster.Budget.Level() > levelRecheck
	a.checkInBackground(ctx, spare)
	a.diagnose(ctx, a.snapshots(func(r *record) bool {
		if r.Life == "" || r.Verdict == nil {
			return r.Life != ""
		}
		caughtUp := r.checkedEarly() && now.Sub(r.LastWrong) > counterLag
		ranAgain := now.Sub(r.checked) > recheckInterval && r.Seen.After(r.checked)
		return r.Life.Active() && spare && (caughtUp || ranAgain)
	}), backgroundTimeout)
}

func (a *Advisor) diagnoseBeforeClose() {
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	a.diagnose(ctx, a.snapshots(func(r *record) bool {
		return r.Life != "" && (r.Verdict == nil || r.Verdict.Basis.Revision != r.Revision)
	}), closeTimeout)
}

// diagnose renews the verdicts that are outdated, the missing ones first. It starts on
// none after its timeout is over.
func (a *Advisor) diagnose(ctx context.Context, records []*record, timeout time.Duration) {
	round, err := a.newRound()
	if err != nil {
		// Without the database only a plan at hand can be read, and what is on record stays.
		records = slices.DeleteFunc(slices.Clone(records), func(r *record) bool { return r.diagnosed() || r.Worst.CountedPlan == nil })
	}
	for _, diagnosed := range []bool{false, true} {
		for _, r := range records {
			if ctx.Err() != nil || time.Since(round.examiner.Since) > timeout {
				return
			}
			if r.diagnosed() != diagnosed {
				continue
			}
			var v *verdict
			if round.outdated(ctx, r) {
				v, _ = round.examine(ctx, r)
			}
			if ctx.Err() == nil {
				a.pronounce(r, v)
				round.follow(ctx, r)
			}
		}
	}
}

// update alters the record that a snapshot was taken of, if it is still there.
func (a *Advisor) update(snapshot *record, alter func(*record)) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if r := a.ledger.records[snapshot.Shape]; r != nil {
		a.ledger.change(r, func() { alter(r) })
	}
}

// pronounce notes that a snapshot's record was checked, with any new verdict.
func (a *Advisor) pronounce(snapshot *record, v *verdict) {
	a.mu.Lock()
	defer a.mu.Unlock()
	r := a.ledger.records[snapshot.Shape]
	if r == nil || r.Life == "" {
		return
	}
	r.checked = time.Now()
	if v != nil {
		a.ledger.change(r, func() { r.Verdict = v.merged(r.Verdict) })
	}
}

// guard turns a panic into an error, so that one query cannot end the work on all others.
func (a *Advisor) guard(query string, work func() error) (err error) {
	defer func() {
		if panicked := recover(); panicked != nil {
			a.opts.Logger.Error("the advisor panicked", "query", query, "panic", panicked, "stack", string(debug.Stack()))
			err = errors.New("of an internal error, which the log shows")
		}
	}()
	return work()
}

func (rd *round) outdated(ctx context.Context, r *record) bool {
	if !r.diagnosed() || !r.Life.Active() {
		return !r.diagnosed()
	}
	if r.Verdict.Tried && rd.isHeld(r.Verdict.Basis.Time) {
		return false
	}
	basis := r.Verdict.Basis
	if basis.Revision != r.Revision || r.Verdict.Cause == GenericPlan || (r.Verdict.Fixed && r.LastWrong.After(basis.Time)) {
		return true
	}
	now, err := rd.stampOf(ctx, r.Database, basis.Tables)
	// Writes long after the last misestimate say nothing of its cause.
	return err != nil || now.Catalog != basis.Catalog || (now.Churn != basis.Churn && r.checkedEarly())
}

// examine diagnoses a finding. The verdict is never nil; the diagnosis is if it failed.
func (rd *round) examine(ctx context.Context, r *record) (v *verdict, d *diagnose.Diagnosis) {
	basis := basis{Time: time.Now(), Revision: r.Revision}
	err := rd.guard(r.Query, func() (err error) {
		d, err = rd.tryExamine(ctx, r, &basis)
		return err
	})
	if ctx.Err() == nil && r.gone(err) {
		rd.update(r, func(r *record) { r.end(noDatabase(err)) })
	}
	if err != nil {
		rd.noteOffline(r.Database, err)
		v = undiagnosed("because " + judge.Reason(err))
		v.Fix.Unverified, v.Basis = judge.Reason(err), basis
		return v, nil
	}
	v = verdictOf(d.Advised, r.Database)
	basis.Suspicion = xxhash.Sum64String(fmt.Sprint(v.Cause, v.Blame, v.Family))
	v.Basis, v.Fixed = basis, d.Fixed
	return v, d
}

func (rd *round) tryExamine(ctx context.Context, r *record, basis *basis) (*diagnose.Diagnosis, error) {
	if err := rd.offline[r.Database]; err != nil {
		return nil, err
	}
	cases, err := rd.assessments(ctx, r)
	if err != nil {
		return nil, err
	}
	d, err := rd.examiner.Diagnose(ctx, cases, r.WellEstimated)
	if err != nil {
		return nil, err
	}
	rd.update(r, func(r *record) { r.show(cases[0], d) })
	if rd.cluster == nil {
		return d, nil
	}
	basis.Tables = d.Tables
	basis.stamp, err = rd.stampOf(ctx, r.Database, d.Tables)
	return d, err
}

// show keeps the plan that a diagnosis went by, unless the planner has since changed its mind.
func (r *record) show(worst *diagnose.Assessment, d *diagnose.Diagnosis) {
	if r.Life == "" {
		return
	}
	if len(d.Cases) > 0 {
		r.blamed = d.Cases[0]
	}
	if r.Worst.CountedPlan == nil && (r.Shown == nil || !d.Fixed) {
		r.Shown = countedPlanOf(worst, false)
	}
}

// gone reports an error that says that a table of the query, or its database, was dropped.
// A plan from a log may be of tables that the upstream never had.
func (r *record) gone(err error) bool {
	dropped := errors.Is(err, catalog.ErrNoTable) || noDatabase(err)
	return dropped && (r.Executions > 0 || !r.Check.Ran || (r.Verdict != nil && len(r.Verdict.Basis.Tables) > 0))
}

func noDatabase(err error) bool {
	lost, ok := errors.AsType[*catalog.ConnectError](err)
	return ok && lost.NoDatabase()
}

// follow keeps a diagnosed finding up with the model and with the planner.
func (rd *round) follow(ctx context.Context, snapshot *record) {
	rd.mu.Lock()
	r := rd.ledger.records[snapshot.Shape]
	if r != nil {
		r = new(*r)
	}
	rd.mu.Unlock()
	if r == nil || !r.Life.Active() || !r.diagnosed() || rd.cluster == nil || rd.offline[r.Database] != nil {
		return
	}
	if r.Verdict.Fixed && r.Worst.Inside {
		since := rd.fixedAt(ctx, r)
		rd.update(r, func(r *record) { r.fixedSince(since) })
	}
	if rows, known := rd.modelRows(ctx, r); known && (r.ModelRows == nil || *r.ModelRows != rows) {
		rd.update(r, func(r *record) { r.ModelRows = &rows })
	}
}

// fixedAt is a time from which the planner has estimated a finding well: that of the
// ANALYZE that did it, or else when this was noticed.
func (rd *round) fixedAt(ctx context.Context, r *record) time.Time {
	var tables []*catalog.Table
	for _, oid := range r.Verdict.Basis.Tables {
		if table, err := rd.cluster.Database(r.Database).Table(ctx, oid, rd.examiner.Since); err == nil {
			tables = append(tables, table)
		}
	}
	if analyzed := lastAnalyzed(tables); analyzed.After(r.Worst.CountedPlan.Time) {
		return analyzed
	}
	return r.Verdict.Basis.Time
}

// modelRows is the model's own estimate, today, of what the finding shows.
func (rd *round) modelRows(ctx context.Context, r *record) (float64, bool) {
	o := &r.Worst.Observation
	if r.Worst.Inside {
		o = r.blamed
	}
	if o == nil || withheld(o) {
		return 0, false
	}
	statement, err := rd.observer.Bind(ctx, *o, rd.examiner.Since)
	if err != nil || statement.Shape.Probe.Empty() {
		return 0, false
	}
	query := statement.Query(&probe.Evaluations{}, rd.observer.Mask())
	estimate := rd.observer.Model(r.Database, statement.Tables...).Synopsis(query)
	return math.Round(float64(estimate.Rows)), estimate.Support > 0
}

func (rd *round) noteOffline(database string, err error) {
	if _, lost := errors.AsType[*catalog.ConnectError](err); lost {
		rd.offline[database] = err
	}
}

// stamp sums up the state of some tables. Catalog changes with their definitions and
// statistics, Churn whenever the rows written since ANALYZE have doubled.
type stamp struct {
	Catalog uint64 `json:"catalog"`
	Churn   uint64 `json:"churn"`
	// Analyzed is the latest ANALYZE of any of them.
	Analyzed time.Time `json:"-"`
}

func (rd *round) stampOf(ctx context.Context, database string, tables []uint32) (sum stamp, err error) {
	if err := rd.offline[database]; err != nil {
		return sum, err
	}
	defer func() { rd.noteOffline(database, err) }()
	db := rd.cluster.Database(database)
	for _, oid := range tables {
		table, err := db.Table(ctx, oid, rd.examiner.Since)
		if err != nil {
			return sum, err
		}
		one, known := rd.stamps[table]
		if !known && table.Stored() {
			read, err := rd.examiner.Facts.Table(ctx, db, table)
			if err != nil {
				return sum, err
			}
			one = stampTable(read)
			rd.stamps[table] = one
		}
		sum.Catalog += one.Catalog
		sum.Churn += one.Churn
		if table.Analyzed.After(sum.Analyzed) {
			sum.Analyzed = table.Analyzed
		}
	}
	return sum, nil
}

func stampTable(table *facts.Table) stamp {
	hash := xxhash.New()
	for _, column := range table.Columns {
		// JSON follows pointers, where fmt would print their addresses.
		stats, _ := json.Marshal(column.Stats)
		_, _ = fmt.Fprint(hash, column.Name, column.Type.OID, string(stats))
	}
	for _, m := range table.Members {
		_, _ = fmt.Fprint(hash, m.OID, m.Schema, m.Name, m.Analyzed.UnixMicro(), m.Options, m.Settings, m.Extended, m.Indexed, m.Indexes)
	}
	return stamp{Catalog: hash.Sum64(), Churn: uint64(math.Log2(1 + table.Sum((*facts.Member).Changed)))}
}
