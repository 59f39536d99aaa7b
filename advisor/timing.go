package advisor

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/observe"
)

// timing is what is known of a query's time, finding or not: from a replay, or else from its
// plan alone. It is stored with the record and never changed in place.
type timing struct {
	Time time.Time `json:"time"`
	// Cause and Evidence are for a query without a finding. Spent says where the time goes.
	Cause    Cause  `json:"cause,omitempty"`
	Evidence string `json:"evidence,omitempty"`
	Spent    string `json:"spent,omitempty"`
	advised
	// Judged is the Family of the finding's own fix at the time. Fix stands in its place.
	Judged uint64 `json:"judged,omitempty"`

	// Saves is the share of the query's time that Fix saves, and ScriptSaves that which the whole script does.
	Saves       float64 `json:"saves,omitempty"`
	ScriptSaves float64 `json:"script_saves,omitempty"`
	// Pin is the fastest plan that settings alone give, whatever the Fix is.
	Pin *pin `json:"pin,omitempty"`
	// Harms are the steps that slow this query down, by more than they are worth.
	Harms []harm `json:"harms,omitempty"`

	// Example is the execution that the gain is of.
	Example   *observe.Observation `json:"example,omitempty"`
	QueryID   int64                `json:"query_id,omitempty"`
	Plan      *PlanNode            `json:"plan,omitempty"`
	PlanAfter *PlanNode            `json:"plan_after,omitempty"`
	// Outline is that of the plan as it was, and IndexedOutline that with the advised index, as in check.
	Outline        uint64 `json:"outline,omitempty"`
	IndexedOutline uint64 `json:"indexed_outline,omitempty"`
	// Catalog is the stamp of Tables when the plan was last seen to be the same. Lapsed says that it no longer is.
	Tables  []uint32 `json:"tables,omitempty"`
	Catalog uint64   `json:"catalog,omitempty"`
	Lapsed  bool     `json:"lapsed,omitempty"`

	// RoleSettings are those that Fix makes, by role.
	RoleSettings []roleSetting `json:"role_settings,omitempty"`

	// Replayed says that it is from a replay, which got through some Passes, and maybe not all.
	Replayed   bool `json:"replayed,omitempty"`
	Passes     int  `json:"passes,omitempty"`
	Unfinished bool `json:"unfinished,omitempty"`
}

type roleSetting struct {
	Role string `json:"role"`
	probe.Setting
}

type pin struct {
	Settings []probe.Setting `json:"settings"`
	Speedup
}

// harm is a step by the hash of its key, with a clause that says what it does.
type harm struct {
	Step   uint64 `json:"step"`
	Reason string `json:"reason"`
}

// gain is the time without the fix and with it, measured or projected, or nil.
func (t *timing) gain() *Speedup {
	switch {
	case t == nil:
		return nil
	case t.Fix.Projected != nil:
		return &Speedup{BeforeMS: t.Fix.Projected.BeforeMS, AfterMS: t.Fix.Projected.AfterMS}
	}
	return t.Fix.Speedup
}

// holds reports a timing whose query still has its plan.
func (t *timing) holds() bool { return t != nil && !t.Lapsed }

// resumable reports a recent replay's result, which the next one may go on from.
func (t *timing) resumable() bool {
	return t.holds() && t.Replayed && time.Since(t.Time) < sampleLifetime
}

// after returns the timing to keep, of a new one and that on record. A search that did not
// come to its end, or that went on from the earlier one, never erases a better result.
func (t *timing) after(old *timing, partial bool) *timing {
	if !partial || !old.holds() || old.gain() == nil || t.Saves > old.Saves {
		return t
	}
	kept := *old
	kept.Passes, kept.Unfinished, kept.Harms = t.Passes, t.Unfinished, t.Harms
	return &kept
}

func (t *timing) withoutValues() *timing {
	if t == nil || !t.HasValues {
		return t
	}
	hidden := *t
	hidden.advised, hidden.Saves, hidden.ScriptSaves = t.advised.withoutValues(), 0, 0
	return &hidden
}

// storable is the timing without the values that may not be stored.
func (t *timing) storable(form func(observe.Observation) observe.Observation, hide bool) *timing {
	if t == nil {
		return nil
	}
	stored := *t
	if t.Example != nil {
		if stored.Example = new(form(*t.Example)); withheld(stored.Example) {
			stored.Example = nil
		}
	}
	if hide {
		return stored.withoutValues()
	}
	return &stored
}

// formerTiming is what a replay added to a verdict in store format 2.
type formerTiming struct {
	Time           time.Time `json:"time"`
	SavedMS        float64   `json:"saved_ms"`
	QueryID        int64     `json:"query_id"`
	PlanAfter      *PlanNode `json:"plan_after"`
	IndexedOutline uint64    `json:"indexed_outline"`
}

// upgradeTiming moves that out of the verdict.
func (r *record) upgradeTiming() {
	v := r.Verdict
	if v == nil || v.FormerTiming == nil {
		return
	}
	former := v.FormerTiming
	r.Timing = &timing{
		Time: former.Time, Cause: v.Cause, Evidence: v.Evidence, advised: v.advised, Judged: v.Family, Saves: min(former.SavedMS/max(r.Total.MS, 1e-9), 1),
		QueryID: former.QueryID, PlanAfter: former.PlanAfter, Outline: r.Check.Outline, IndexedOutline: former.IndexedOutline,
		Tables: v.Basis.Tables, Replayed: true, Lapsed: v.Fixed || !r.Life.Active() || former.IndexedOutline == r.Check.Outline && r.Check.Outline != 0,
	}
	if len(v.Fix.SQL) > 0 {
		r.Timing.ScriptSaves = r.Timing.Saves
	}
	v.FormerTiming, v.Fix.Speedup, v.Fix.Measured, v.Fix.Settings = nil, nil, "", nil
}

// review lets a timing lapse once its tables have changed, and with them its query's plan.
func (rd *round) review(ctx context.Context, snapshot *record) {
	t := *snapshot.Timing
	now, err := rd.stampOf(ctx, snapshot.Database, t.Tables)
	made := err == nil && rd.isMade(ctx, snapshot)
	if !made && ((err == nil && now.Catalog == t.Catalog) || (err != nil && !snapshot.gone(err))) {
		return
	}
	var failed bool
	executions := withExecution(snapshot.replayable(), t.Example)
	samePlan := slices.ContainsFunc(executions, func(o *observe.Observation) bool {
		_, p, err := rd.explain(ctx, o, probe.ExplainOptions{})
		failed = failed || err != nil
		return err == nil && outlineOf(p) == t.Outline
	})
	t.Catalog = now.Catalog
	t.Lapsed = err != nil || made || (!samePlan && !failed && len(executions) > 0)
	rd.update(snapshot, func(r *record) {
		if r.Timing == snapshot.Timing && (!failed || t.Lapsed) {
			r.Timing = &t
		}
	})
}

// isMade reports that the fix is seen to be in place. Some values may keep their plan all the same.
func (rd *round) isMade(ctx context.Context, r *record) bool {
	t := r.Timing
	if len(t.Fix.Settings) > 0 && r.Latest != nil {
		lacking := maps.Clone(t.Fix.Settings)
		for _, setting := range r.Latest.Replay.Settings {
			delete(lacking, setting.Name)
		}
		return len(lacking) == 0
	}
	db := rd.cluster.Database(r.Database)
	indexes, settings := slices.Clone(t.Fix.Indexes), slices.Clone(t.RoleSettings)
	for _, oid := range t.Tables {
		table, err := db.Table(ctx, oid, rd.examiner.Since)
		var read *facts.Table
		if err == nil {
			read, err = rd.examiner.Facts.Table(ctx, db, table)
		}
		if err != nil {
			return false
		}
		indexes = slices.DeleteFunc(indexes, func(advised NewIndex) bool {
			return slices.ContainsFunc(read.Largest().Indexes, func(index facts.Index) bool { return index.Name == advised.Name })
		})
		settings = slices.DeleteFunc(settings, func(s roleSetting) bool {
			return slices.ContainsFunc(read.Server.RoleSettings, func(set facts.RoleSetting) bool { return set.Role == s.Role && set.Options.Text(s.Name) == s.Value })
		})
	}
	return len(t.Fix.Indexes)+len(t.RoleSettings) > 0 && len(indexes)+len(settings) == 0
}
