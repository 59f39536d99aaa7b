package diagnose

import (
	"fmt"
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/observe"
)

const (
	// churned is the fraction of changed rows at which autovacuum would by default analyze.
	churned = 0.1
	// wellSeen is how often a value must be in ANALYZE's sample to be counted reliably.
	wellSeen = 15
	// flagValues is the most values of a column that is taken for a flag or a status.
	flagValues = 20
)

// inquiry is a claim on a term of one column, beside that column's statistics.
type inquiry struct {
	*term
	profile
	claim
	changed float64
}

func (q inquiry) under() bool  { return q.Rows > q.estimate }
func (q inquiry) gap() float64 { return math.Abs(q.Rows - q.estimate) }

// written reports that enough rows have changed to make up the error.
func (q inquiry) written() bool { return q.changed >= q.gap()/2 || q.changed >= q.size/2 }

// crowdedOut reports that the values are too rare for a full MCV list.
func (q inquiry) crowdedOut() bool {
	return q.test() == byList && q.known && q.full() && q.Rows/q.values() < 1.5*slices.Min(q.stats.Frequencies)*q.size
}

// contradicted reports an error that ANALYZE cannot have made on these data.
func (q inquiry) contradicted() bool {
	const buckets, noise = 4, 0.01
	switch test := q.test(); {
	case test == byFraction:
		return q.seen(q.gap()) >= wellSeen
	case !q.known || test == byMatching:
		return false
	case test == byHistogram:
		return q.gap() > buckets*q.unlistedRows()/float64(max(q.target, 1))+noise*q.size
	case q.under():
		return !q.crowdedOut() && q.seen(q.Rows/q.values()) >= wellSeen
	default:
		return q.lists(q.filter) && q.seen(q.estimate/q.values()) >= wellSeen
	}
}

// outdated reports that the writes, and not the statistics' grain, are the likelier cause.
func (q inquiry) outdated() bool {
	switch {
	case !q.written():
		return false
	case q.under() && q.foreign(q.filter):
		return true
	case q.test() == byList && q.known && !q.under():
		return q.lists(q.filter) || q.changed >= q.size/2
	case q.test() == byList && q.known:
		return !q.crowdedOut()
	default:
		return q.changed >= churned*q.size || (!q.known && q.changed <= off*q.gap())
	}
}

func (q inquiry) finding() string {
	if !q.sure {
		return fmt.Sprintf("The planner expects %s for the condition on %s", rows(q.estimate), q.name)
	}
	return fmt.Sprintf("For the condition on %s the planner expects %s where there are %s", q.name, rows(q.estimate), q.spoken())
}

// columnFaults lists what may be wrong with one column's statistics, each as
// strongly as the evidence points to it.
func (st *study) columnFaults(t *term, own, whole claim) []*Fault {
	q := inquiry{t, st.termProfile(t), own, st.changed(t.source.table)}
	if !own.sure && own.Rows > off*q.size+q.changed {
		return []*Fault{q.skewed()}
	}
	stale, skewed, distinct := q.stale(), q.skewed(), st.miscounted(q)
	faults := []*Fault{stale, skewed, distinct}
	if !own.sure {
		switch {
		case q.under() && q.written() && q.foreign(t.filter):
			stale.strength = established
		case q.outdated() && q.changed >= churned*q.size && !t.source.determined(whole):
			stale.strength = likely
		case q.outdated() && q.under():
			stale.strength = likely
			// Few writes say little, unless they are to a flag or a status.
			if !q.known || q.distinct() > flagValues {
				stale.weight = 1
			}
		}
		return faults
	}
	// A term that is only known to be off by a part of the error competes with the other causes.
	certainty := established
	if own.QError(t.estimate)*off < whole.QError(t.source.estimate) {
		certainty = likely
	}
	refuted := q.contradicted() && (certainty == established || q.changed > 0)
	withinFewBuckets := q.gap() <= 4*q.size/float64(max(q.target, 1))
	switch {
	case q.override != 0 && distinct != nil:
		distinct.strength = certainty
	case refuted || q.outdated():
		stale.strength = established
		if q.crowdedOut() && q.under() && !q.AtLeast {
			skewed.strength = established
		}
	case distinct != nil && st.undercounted(q):
		distinct.strength = certainty
	case t.test() != byMatching || withinFewBuckets:
		skewed.strength = certainty
	}
	return faults
}

func (q inquiry) stale() *Fault {
	evidence := q.finding()
	if q.under() && q.foreign(q.filter) {
		evidence += ", as its statistics know no such values"
	}
	return &Fault{
		Cause: Stale, Blame: remedy.Subject(q.table, q.name), weight: staleWeight, Teachable: q.table.CanTeach(), Fixes: refresh(q.table),
		Evidence: evidence + ". " + writtenSince(q.table, q.changed),
	}
}

func retarget(table *facts.Table, target int, columns ...string) remedy.Step {
	return remedy.Target{Table: table, Columns: columns, Target: target}
}

func (q inquiry) skewed() *Fault {
	f := &Fault{
		Cause: Skewed, Blame: remedy.Subject(q.table, q.name), weight: q.QError(q.estimate), Teachable: q.table.CanTeach(),
		Fixes: ladder(retarget(q.table, remedy.HighTarget, q.name), retarget(q.table, remedy.HighestTarget, q.name)),
	}
	if base := q.table.Server.StatisticsTarget; q.target < base {
		f.Fixes = append(ladder(retarget(q.table, base, q.name)), f.Fixes...)
	}
	switch {
	case q.test() == byList && q.known:
		f.Evidence = fmt.Sprintf("%s. Its statistics list %s of about %s values, and take all the others to be equally frequent.",
			q.finding(), count(float64(len(q.stats.Frequencies))), count(q.distinct()))
	case q.test() == byList:
		f.Evidence = fmt.Sprintf("%s. Its statistics list at most %d values, and take all the others to be equally frequent.", q.finding(), q.target)
	default:
		f.Evidence = fmt.Sprintf("%s. That is finer than its statistics resolve: each of their %d steps stands for about %s.",
			q.finding(), q.target, rows(q.unlistedRows()/float64(max(q.target, 1))))
	}
	if len(f.Fixes) == 0 {
		f.Instead = "No statistic helps: the column's target is the highest there is"
		return f
	}
	// The list must have room for all values as frequent, and the histogram a step as small.
	if room := q.size / max(q.Rows, q.estimate); (q.test() != byList && room > remedy.HighTarget) || room > 5*remedy.HighTarget {
		f.guess = f.Fixes[len(f.Fixes)-1]
	} else if len(f.Fixes) > 2 && room > float64(q.table.Server.StatisticsTarget) {
		f.guess = f.Fixes[1]
	}
	return f
}

// miscounted is a wrong number of distinct values, which sets the estimate for every
// value that is not listed.
func (st *study) miscounted(q inquiry) *Fault {
	if q.test() != byList || q.lists(q.filter) || (q.override == 0 && (q.under() || !q.partlyRead())) {
		return nil
	}
	implied := min(float64(len(q.stats.Frequencies))+q.unlistedRows()*q.values()/st.typicalRows(q), q.mostDistinct())
	f := distinctFault(q.profile, implied, false)
	f.weight = q.QError(q.estimate)
	f.Evidence = q.finding() + ". " + f.Evidence
	return f
}

// typicalRows is the mean size of the shape's recorded executions, where those are the term's.
func (st *study) typicalRows(q inquiry) float64 {
	if st.statement != st.whole || len(st.sources) > 1 || len(q.source.terms) > 1 || st.Measure != observe.Exact {
		return max(q.Rows, 1)
	}
	sum, n := 0.0, 0.0
	for _, o := range st.siblings {
		// Listed values have estimates of their own.
		if o.Measure == observe.Exact && math.Abs(o.PlannerRows-st.PlannerRows) <= 0.05*o.PlannerRows {
			sum, n = sum+float64(o.Rows), n+1
		}
	}
	return max(sum/max(n, 1), 1)
}

// undercounted tells too few distinct values from unequal frequencies: there must be
// room for more values, and the executions must be small as a rule.
func (st *study) undercounted(q inquiry) bool {
	return q.known && q.mostDistinct() > 2*off*q.distinct() && st.typicalRows(q)*off < q.estimate
}

// distinctFault advises the number of values that feedback implies; a trial counts them.
func distinctFault(p profile, implied float64, whole bool) *Fault {
	name := p.column.Name
	step := remedy.NDistinct{Table: p.table, Whole: whole, Column: name, Values: max(implied, 1)}
	f := &Fault{Cause: Distinct, Blame: remedy.Subject(p.table, name), Teachable: !whole && p.table.CanTeach()}
	if p.override != 0 {
		reset := step
		reset.Values = 0
		f.Evidence = fmt.Sprintf("Column %s has the override %s = %g, which does not fit its data.", name, step.Option(), p.override)
		f.Fixes = ladder(reset, step)
		return f
	}
	f.Evidence = fmt.Sprintf("ANALYZE samples only %s of %s, from which it miscounts the distinct values of %s", count(p.sampled), rows(p.size), name)
	if p.known {
		f.Evidence += " as " + count(p.distinct())
	}
	f.Evidence += "."
	f.Fixes = ladder(step)
	for _, higher := range ladder(retarget(p.table, remedy.HighTarget, name), retarget(p.table, remedy.HighestTarget, name)) {
		f.Fixes = append(f.Fixes, remedy.Fix{step}.With(higher...))
	}
	return f
}
