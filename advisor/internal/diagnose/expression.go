package diagnose

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
)

func (c *computed) step(whole bool, target int) remedy.Step {
	return remedy.Statistics{Table: c.source.table, Whole: whole, Expressions: []remedy.Expression{c.Expression}, Target: target}
}

// described reports whether the catalog has statistics for the expression.
func (c *computed) described(whole bool) bool {
	members := c.source.table.Leaves()
	if whole {
		members = c.source.table.Members[:1]
	}
	return !slices.ContainsFunc(members, func(m *facts.Member) bool { return !m.Describes(c.Deparsed) })
}

// guessed is the fault of expressions that have no statistics, or nil. The evidence
// goes on with what the planner does instead.
func guessed(expressions []*computed, whole bool, instead string) *Fault {
	bare := slices.DeleteFunc(slices.Clone(expressions), func(c *computed) bool { return c.described(whole) })
	if len(bare) == 0 {
		return nil
	}
	first := bare[0]
	f := &Fault{
		Cause: Expression, Blame: remedy.Subject(first.source.table, first.Text), strength: likely, weight: guessWeight,
		Evidence: fmt.Sprintf("There are no statistics on %s, so the planner %s.", first.Text, instead),
	}
	if slices.ContainsFunc(bare, func(c *computed) bool { return c.varies }) {
		f.Instead = "No statistic helps an expression that holds the time or a changing value: rewrite the condition so that a column or a fixed expression stands alone"
		return f
	}
	for _, target := range []int{0, remedy.HighTarget, remedy.HighestTarget} {
		var fix remedy.Fix
		for _, c := range bare {
			fix = fix.With(c.step(whole, target))
		}
		if slices.ContainsFunc(fix, remedy.InPlace) {
			f.Instead = "No statistic helps: before PostgreSQL 14 a partitioned table has none on expressions"
			break
		}
		f.Fixes = append(f.Fixes, fix)
	}
	return f
}

// defaultFractions are the selectivities that the planner falls back on (selfuncs.h).
var defaultFractions = []float64{0.005, 0.01, 1.0 / 3, 0.5, 0.995}

func (t *term) isDefault() bool {
	return slices.ContainsFunc(defaultFractions, func(fraction float64) bool {
		return math.Abs(t.estimate-fraction*t.source.size) <= max(0.001*t.estimate, float64(len(t.source.table.Members)))
	})
}

func (st *study) expressionFaults(t *term, own, whole claim) []*Fault {
	table := t.source.table
	if f := guessed(t.computed, false, "guesses "+rows(t.estimate)+" for the condition on it"); f != nil {
		if own.sure || whole.sure {
			f.strength = established
		} else if own.Rows > off*t.source.size {
			f.strength = possible
		}
		return []*Fault{f}
	}
	f := &Fault{Cause: Skewed, Blame: remedy.Subject(table, t.name), weight: own.QError(t.estimate)}
	if own.sure {
		f.strength = likely
	}
	switch changed := st.changed(table); {
	case t.isDefault():
		f.Cause, f.Fixes, f.strength, f.weight = Missing, ladder(remedy.Analyze{Table: table}), max(f.strength, likely), missingWeight
		f.Evidence = fmt.Sprintf("Statistics on %s are defined, yet the planner still guesses %s: ANALYZE has not run since.", t.name, rows(t.estimate))
	case changed >= math.Abs(own.Rows-t.estimate)/2:
		f.Cause, f.Fixes = Stale, refresh(table)
		f.Evidence = fmt.Sprintf("The statistics on %s give %s. %s", t.name, rows(t.estimate), writtenSince(table, changed))
	default:
		f.Fixes = ladder(t.computed[0].step(false, remedy.HighTarget), t.computed[0].step(false, remedy.HighestTarget))
		f.Evidence = fmt.Sprintf("The statistics on %s give %s: they list too few of its values.", t.name, rows(t.estimate))
		if len(f.Fixes) == 0 {
			f.Instead = "No further statistic helps this expression"
		}
	}
	return []*Fault{f}
}

// conditionFaults explains one condition on several columns of a table, such as a < b or an OR.
func (st *study) conditionFaults(t *term, own claim) []*Fault {
	table := t.source.table
	var names []string
	for _, column := range t.columns {
		names = append(names, column.Name)
	}
	slices.Sort(names)
	blame := remedy.Subject(table, names...)
	if t.isDefault() && own.Rows <= off*t.source.size {
		return []*Fault{{
			Cause: Expression, Blame: blame, strength: likely, weight: guessWeight,
			Evidence: fmt.Sprintf("The planner has no statistics for %s, which compares columns with each other, and guesses %s.", t.name, rows(t.estimate)),
			Instead:  "No statistic helps a comparison of two columns: compare an expression of them with a constant, and create statistics on that",
		}}
	}
	changed := st.changed(table)
	expects := fmt.Sprintf("The planner expects %s for the condition on %s", rows(t.estimate), strings.Join(names, ", "))
	certainty := possible
	if own.sure {
		expects += ", where there are " + own.spoken()
		certainty = likely
	}
	expects += "."
	stale := &Fault{Cause: Stale, Blame: blame, weight: staleWeight, Fixes: refresh(table), Evidence: expects + " " + writtenSince(table, changed)}
	if own.sure && changed >= math.Abs(own.Rows-t.estimate)/2 {
		stale.strength = likely
	}
	set := remedy.Statistics{Table: table, Columns: names[:min(len(names), maxSet)], Kinds: []facts.Kind{facts.CommonValues}}
	return []*Fault{
		stale,
		{Cause: Skewed, Blame: blame, Fixes: ladder(retarget(table, remedy.HighTarget, names...)), Evidence: expects + " Their statistics list too few values."},
		{Cause: Correlated, Blame: blame, strength: certainty, weight: 1, Fixes: rungs(set), Evidence: expects + " It takes them to be independent."},
	}
}
