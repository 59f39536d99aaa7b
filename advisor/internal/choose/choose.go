// Package choose picks one set of fixes from the trials of a whole workload. It touches no database.
package choose

import (
	"cmp"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/propose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/advisor/internal/try"
)

const (
	// MaxIndexes bounds the new indexes of a script.
	MaxIndexes = 20
	// IndexPrice is the share of the workload's time that each must save: writes pay for it ever after.
	IndexPrice = 0.001
	// A lighter fix is preferred if it saves enough of what the best does, and any that needs
	// no change to the application if it saves enoughInScript.
	enough         = 0.95
	enoughInScript = 0.9
)

// Option is a candidate with its trial, whose Fix is the one that counts.
type Option struct {
	Proposed propose.Candidate
	*try.Trial
}

// Own is what was proposed for this query, less the indexes of others that it was tried beside.
func (o *Option) Own() remedy.Fix { return o.Proposed.Fix.Without(o.Proposed.Beside...) }

// Saved is what an option saves of its query's recorded time. A nil option saves nothing.
func (o *Option) Saved() float64 {
	if o == nil {
		return 0
	}
	return o.SavedMS()
}

// Query is a query with all that was tried on it, and what was chosen.
type Query struct {
	Options []*Option
	// Estimate is the fix for its misestimate, if it has one. It stands where nothing is faster.
	Estimate remedy.Fix

	// Script is the best fix that SQL alone makes. Change needs the application changed, and is
	// set only if it saves clearly more. Either may be nil.
	Script, Change *Option
	// Spare is the fix that would be chosen if indexes cost nothing, where none is.
	Spare *Option
	// Coupled says that the SQL of Change does harm until the application is changed too.
	Coupled bool
}

// Chosen is the option to advise, or nil.
func (q *Query) Chosen() *Option { return cmp.Or(q.Change, q.Script) }

// Workload is the queries of one database.
type Workload struct {
	Queries []*Query
	// TotalMS is the recorded time of all queries, also of those that nothing was tried on.
	TotalMS float64
	// Harmful are the steps that no fix may have.
	Harmful []Harm
	// Guards keep a step from doing harm, and go wherever it does.
	Guards []Guard
}

// Guard is a fix that protects another query from a step.
type Guard struct {
	Against remedy.Step
	Fix     remedy.Fix
}

// Price is what an index must save.
func (w *Workload) Price() float64 { return IndexPrice * w.TotalMS }

// Banned reports a fix with a harmful step.
func (w *Workload) Banned(fix remedy.Fix) bool {
	return slices.ContainsFunc(w.Harmful, func(h Harm) bool { return fix.Find(h.Step) >= 0 })
}

// best holds the one ranking of a query's options. Only those that are faster count, and one that
// slows some of its values down only if it saves clearly more than any that does not. Of those that
// save about as much as the best, the lightest wins, since a DBA has to live with it; and of equally
// light ones that which saves most, less the price of each index that no other query pays for.
func (w *Workload) best(q *Query, others paid, allowed func(remedy.Fix) bool) *Option {
	options := slices.DeleteFunc(slices.Clone(q.Options), func(o *Option) bool { return !o.Faster() || w.Banned(o.Fix) || !allowed(o.Fix) })
	worth := func(o *Option) float64 {
		if o.Worst() != nil {
			return o.Saved() / try.LeastSpeedup
		}
		return o.Saved()
	}
	var most float64
	for _, o := range options {
		most = max(most, worth(o))
	}
	net := func(o *Option) float64 { return worth(o) - w.Price()*others.unpaid(o.Fix) }
	weight := func(o *Option) remedy.Burden {
		if worth(o) < enough*most {
			return max(o.Fix.Burden(), remedy.AddsIndex)
		}
		return o.Fix.Burden()
	}
	if len(options) == 0 {
		return nil
	}
	return slices.MinFunc(options, func(a, b *Option) int {
		if min(weight(a), weight(b)) >= remedy.AddsIndex && min(worth(a), worth(b)) < enough*most {
			return cmp.Compare(net(b), net(a))
		}
		return cmp.Or(cmp.Compare(weight(a), weight(b)), cmp.Compare(net(b), net(a)), len(a.Fix)-len(b.Fix))
	})
}

// Pick chooses for one query, beside what the others have chosen.
func (w *Workload) Pick(q *Query) { w.pick(q, nil) }

func (w *Workload) pick(q *Query, dropped remedy.Fix) {
	if len(q.Options) == 0 {
		return
	}
	_, others := w.indexes(q)
	available := func(fix remedy.Fix) bool { return len(fix.Without(dropped...)) == len(fix) }
	q.Script = w.best(q, others, func(fix remedy.Fix) bool { return available(fix) && !fix.Burden().InApplication() })
	q.Change = w.best(q, others, func(fix remedy.Fix) bool { return available(fix) && fix.Burden().InApplication() })
	if q.Script.Saved() >= enoughInScript*q.Change.Saved() {
		q.Change = nil
	}
}

// paid has the keys of indexes.
type paid map[string]bool

// unpaid counts a fix's indexes that are not among them.
func (p paid) unpaid(fix remedy.Fix) (n float64) {
	for _, index := range fix.Indexes() {
		if !p[index.Traits().Key] {
			n++
		}
	}
	return n
}

// indexes are those that were chosen for all queries but one.
func (w *Workload) indexes(but *Query) (all remedy.Fix, keys paid) {
	keys = paid{}
	for _, q := range w.Queries {
		for _, o := range []*Option{q.Script, q.Change} {
			if o == nil || q == but {
				continue
			}
			for _, index := range o.Fix.Indexes() {
				if key := index.Traits().Key; !keys[key] {
					all, keys[key] = append(all, index), true
				}
			}
		}
	}
	return all, keys
}

// Indexes are those that are chosen so far.
func (w *Workload) Indexes() remedy.Fix {
	all, _ := w.indexes(nil)
	return all
}

// Choose picks for every query. It then drops the index whose loss costs least, for as long
// as that is less than its price or there are too many: its queries may have others that do.
func (w *Workload) Choose() {
	var dropped remedy.Fix
	for _, q := range slices.Concat(w.Queries, w.Queries) {
		w.pick(q, nil)
	}
	for _, q := range w.Queries {
		q.Spare = q.Chosen()
	}
	for {
		indexes := w.Indexes()
		if len(indexes) == 0 {
			break
		}
		losses := make([]float64, len(indexes))
		for i, index := range indexes {
			losses[i] = w.loss(append(slices.Clip(dropped), index), index)
		}
		least := slices.Index(losses, slices.Min(losses))
		if losses[least] >= w.Price() && len(indexes) <= MaxIndexes {
			break
		}
		dropped = append(dropped, indexes[least])
		for _, q := range w.users(indexes[least]) {
			w.pick(q, dropped)
		}
	}
	for _, q := range w.Queries {
		if q.Chosen() != nil {
			q.Spare = nil
		}
	}
}

func (w *Workload) users(step remedy.Step) []*Query {
	has := func(o *Option) bool { return o != nil && o.Fix.Find(step) >= 0 }
	return slices.DeleteFunc(slices.Clone(w.Queries), func(q *Query) bool { return !has(q.Script) && !has(q.Change) })
}

// loss is what an index's queries would save less without it, and pay more for other indexes.
// What needs the application changed does not make up for it.
func (w *Workload) loss(dropped remedy.Fix, index remedy.Step) (sum float64) {
	_, all := w.indexes(nil)
	for _, q := range w.users(index) {
		without := *q
		w.pick(&without, dropped)
		sum += max(q.Script.Saved()-without.Script.Saved(), q.Chosen().Saved()-without.Chosen().Saved())
		if o := without.Script; o != nil {
			sum += w.Price() * all.unpaid(o.Fix)
		}
	}
	return sum
}

// Untimely reports a fix that reaches too far to be run without a measured gain.
func Untimely(fix remedy.Fix) string {
	switch {
	case fix.Any(func(t remedy.Traits) bool { return t.Role != "" }):
		return "it changes every query of the role, and no gain was measured"
	case fix.Target() > remedy.HighTarget:
		return "so high a target slows ANALYZE and planning down, and no gain was measured"
	}
	return ""
}

// Live is what a script runs for a query.
func (w *Workload) Live(q *Query) (fix remedy.Fix) {
	for _, o := range []*Option{q.Script, q.Change} {
		if o != nil && !q.Coupled {
			fix = fix.With(o.Fix...)
		}
	}
	if q.Chosen() == nil && q.Spare == nil && Untimely(q.Estimate) == "" && !w.Banned(q.Estimate) {
		fix = q.Estimate
	}
	return w.Guarded(fix.Only(func(t remedy.Traits) bool { return !t.Burden.InApplication() }))
}

// Guarded adds the guards of a fix's steps.
func (w *Workload) Guarded(fix remedy.Fix) remedy.Fix {
	for _, guard := range w.Guards {
		if fix.Find(guard.Against) >= 0 {
			fix = fix.With(guard.Fix...)
		}
	}
	return fix
}

// Script is all that a script runs. Of two like steps it has the stronger.
func (w *Workload) Script() (script remedy.Fix) {
	for _, q := range w.Queries {
		script = script.With(w.Live(q)...)
	}
	return script
}
