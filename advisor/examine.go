package advisor

import (
	"context"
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
	"github.com/pgfeedback/pgfeedback/internal/catalog"
	"github.com/pgfeedback/pgfeedback/observe"
)

const (
	// The time that diagnosing may take for a Report, in a tick, and at Close.
	reportPatience     = 10 * time.Second
	backgroundPatience = 50 * time.Millisecond
	closePatience      = 2 * time.Second
	// recheckInterval spaces the background's looks at a finding that has a verdict.
	recheckInterval = time.Minute
	// counterLag is how long a server may take to count a session's writes.
	counterLag = 15 * time.Second
	// The levels of the observer's budget above which the background diagnoses, and looks again.
	levelDiagnose, levelRecheck = 0.2, 0.9
)

var errWithheld = errors.New("its values are not stored, so it has to run again first")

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
	a.diagnose(ctx, records, reportPatience)
}

func (a *Advisor) diagnoseInBackground(ctx context.Context) {
	cluster, err := a.observer.Cluster()
	if err != nil || cluster.Budget.Level() < levelDiagnose {
		return
	}
	now, spare := time.Now(), cluster.Budget.Level() > levelRecheck
	a.diagnose(ctx, a.snapshots(func(r *record) bool {
		if r.Life == "" || r.Verdict == nil {
			return r.Life != ""
		}
		caughtUp := r.checkedEarly() && now.Sub(r.LastWrong) > counterLag
		return r.Life.Active() && spare && (caughtUp || now.Sub(r.checked) > recheckInterval && r.Seen.After(r.checked))
	}), backgroundPatience)
}

func (a *Advisor) diagnoseBeforeClose() {
	ctx, cancel := context.WithTimeout(context.Background(), closePatience)
	defer cancel()
	a.diagnose(ctx, a.snapshots(func(r *record) bool {
		return r.Life != "" && (r.Verdict == nil || r.Verdict.Basis.Revision != r.Revision)
	}), closePatience)
}

// diagnose renews the verdicts that are outdated, the missing ones first. It starts on
// none after its patience is over.
func (a *Advisor) diagnose(ctx context.Context, records []*record, patience time.Duration) {
	round, err := a.newRound()
	if err != nil {
		return
	}
	for _, diagnosed := range []bool{false, true} {
		for _, r := range records {
			if ctx.Err() != nil || time.Since(round.examiner.Since) > patience {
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
			}
		}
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
	if r.checked = time.Now(); v != nil {
		a.ledger.change(r, func() { r.Verdict = v.over(r.Verdict) })
	}
}

func (rd *round) outdated(ctx context.Context, r *record) bool {
	if !r.diagnosed() || !r.Life.Active() {
		return !r.diagnosed()
	}
	basis := r.Verdict.Basis
	if basis.Revision != r.Revision || r.Verdict.Cause == GenericPlan || r.Verdict.Mended && r.LastWrong.After(basis.Time) {
		return true
	}
	now, err := rd.stampOf(ctx, r.Database, basis.Tables)
	// Writes long after the last misestimate say nothing of its cause.
	return err != nil || now.Catalog != basis.Catalog || now.Churn != basis.Churn && r.checkedEarly()
}

// examine diagnoses a finding. The verdict is never nil; the diagnosis is if it failed.
func (rd *round) examine(ctx context.Context, r *record) (v *verdict, d *diagnose.Diagnosis) {
	defer func() {
		if panicked := recover(); panicked != nil {
			rd.opts.Logger.Error("a diagnosis panicked", "query", r.Query, "panic", panicked, "stack", string(debug.Stack()))
			v, d = undiagnosed("because of an internal error, which the log shows"), nil
		}
	}()
	basis := basis{Time: time.Now(), Revision: r.Revision}
	d, err := rd.tryExamine(ctx, r, &basis)
	if err != nil {
		rd.noteOffline(r.Database, err)
		v = undiagnosed("because " + judge.Reason(err))
		v.Fix.Unverified, v.Basis = judge.Reason(err), basis
		return v, nil
	}
	v = verdictOf(d.Advised, r.Database)
	basis.Suspicion = xxhash.Sum64String(fmt.Sprint(v.Cause, v.Blame, v.Family))
	v.Basis, v.Mended = basis, d.Mended
	return v, d
}

func (rd *round) tryExamine(ctx context.Context, r *record, basis *basis) (*diagnose.Diagnosis, error) {
	cases := r.plannable()
	if len(cases) == 0 {
		return nil, errWithheld
	}
	if err := rd.offline[r.Database]; err != nil {
		return nil, err
	}
	d, err := rd.examiner.Diagnose(ctx, cases, r.Witnesses)
	if err != nil {
		return nil, err
	}
	basis.Tables = d.Tables
	basis.stamp, err = rd.stampOf(ctx, r.Database, d.Tables)
	return d, err
}

// plannable returns the cases that have their values. Of a resolved finding only the worst is left.
func (r *record) plannable() []*observe.Observation {
	cases := slices.Clone(r.Cases)
	if len(cases) == 0 {
		cases = append(cases, r.Worst)
	}
	return slices.DeleteFunc(cases, withheld)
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
		sum = stamp{sum.Catalog + one.Catalog, sum.Churn + one.Churn}
	}
	return sum, nil
}

func stampTable(table *facts.Table) stamp {
	hash := xxhash.New()
	for _, column := range table.Columns {
		_, _ = fmt.Fprint(hash, column.Name, column.Type.OID, column.Stats)
	}
	for _, m := range table.Members {
		_, _ = fmt.Fprint(hash, m.OID, m.Schema, m.Name, m.Analyzed.UnixMicro(), m.Options, m.Settings, m.Extended, m.Indexed)
	}
	return stamp{Catalog: hash.Sum64(), Churn: uint64(math.Log2(1 + table.Sum((*facts.Member).Changed)))}
}
