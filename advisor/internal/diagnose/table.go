package diagnose

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

// claim is a size that a part of the statement has or, unless it is sure, would
// have if all of the error were its own.
type claim struct {
	judge.Truth
	sure bool
	// about says that the size is the model's, and no count.
	about bool
}

func claimOf(c plan.Count) claim {
	return claim{Truth: truthOf(c), sure: true, about: c.Measure == plan.Estimated}
}

// atLeast is the claim on something that has no fewer rows.
func (c claim) atLeast() claim {
	c.AtLeast = true
	return c
}

func (c claim) spoken() string {
	switch {
	case c.about || !c.sure:
		return "about " + count(c.Rows)
	case c.AtLeast:
		return "at least " + count(c.Rows)
	default:
		return count(c.Rows)
	}
}

// sourceFaults looks for the error in one table and its filters.
func (st *study) sourceFaults(s *source, c claim) (faults []*Fault) {
	if s.size == 0 || s.estimate == 0 {
		return nil
	}
	if len(s.terms) == 0 {
		return []*Fault{st.sizeFault(s, c)}
	}
	if i := slices.IndexFunc(s.terms, (*term).isKeyList); i >= 0 && s.terms[i].estimate <= 1 {
		return nil
	}
	cleared := true
	for _, t := range s.terms {
		own, suspect := st.claimOn(t, c)
		switch {
		case t.isKeyList():
			faults = append(faults, absentKeys(t, own))
		case suspect:
			faults = append(faults, st.termFaults(t, own, c)...)
			cleared = false
		case own.about:
			cleared = false
		}
	}
	return append(faults, st.correlation(s, c, cleared))
}

// isKeyList reports a term that asks for values of a unique column. No statistics improve on its estimate.
func (t *term) isKeyList() bool {
	return t.column() != nil && t.column().Unique && t.test() == byList && !t.source.table.Children
}

// absentKeys is the fault of a list of keys that are mostly not there, or repeat.
func absentKeys(t *term, own claim) *Fault {
	if !own.sure || own.Rows*off > t.estimate {
		return nil
	}
	return &Fault{
		Cause: FixedGuess, Blame: remedy.Subject(t.source.table, t.name), strength: likely, weight: own.QError(t.estimate),
		Evidence: fmt.Sprintf("The planner takes each of the listed values of %s to find a row of its own, and expects %s where there are %s.", t.name, rows(t.estimate), own.spoken()),
		Instead:  "No statistic helps: leave out the keys that repeat or are known to be absent",
	}
}

// independent is the planner's estimate for a source if its terms have nothing to
// do with each other. Unlike a plan's it goes below one row.
func (s *source) independent() float64 {
	estimate := s.size
	for _, t := range s.terms {
		estimate *= max(t.estimate, 1) / s.size
	}
	return estimate
}

func (s *source) unrounded() float64 {
	if s.estimate > 1 {
		return s.estimate
	}
	return min(s.independent(), 1)
}

// claimOn works out a term's size from its source's, unless feedback clears the term.
func (st *study) claimOn(t *term, c claim) (own claim, suspect bool) {
	s := t.source
	if t.estimate == 0 {
		return own, false
	}
	if len(s.terms) == 1 && c.sure {
		return c, true
	}
	if learned, ok := st.learned(t); ok && learned.Rows*off >= c.Rows {
		sameWay := (learned.Rows > t.estimate) == (c.Rows > s.estimate)
		return learned, sameWay && learned.QError(t.estimate) > off
	}
	if c.sure && c.Rows > off*t.estimate {
		return c.atLeast(), true
	}
	return claim{Truth: judge.Truth{Rows: t.estimate * c.Rows / s.unrounded(), AtLeast: c.AtLeast}}, true
}

// termFaults explains a term's claim; whole is that of its source.
func (st *study) termFaults(t *term, own, whole claim) []*Fault {
	if len(t.computed) > 0 {
		return st.expressionFaults(t, own, whole)
	}
	for _, column := range t.columns {
		if f := missing(t, column, own); f != nil {
			return []*Fault{f}
		}
	}
	if t.column() == nil {
		return st.conditionFaults(t, own)
	}
	faults := st.columnFaults(t, own, whole)
	for _, f := range faults {
		if f != nil && own.about {
			f.strength = min(f.strength, likely)
		}
	}
	return faults
}

// sizeFault explains a table whose number of rows is misestimated.
func (st *study) sizeFault(s *source, c claim) *Fault {
	table, changed := s.table, st.changed(s.table)
	f := &Fault{Blame: table.String(), strength: likely}
	if c.sure {
		f.strength = established
	}
	live := judge.Truth{Rows: table.Sum(func(m *facts.Member) float64 { return m.Live })}
	switch described := slices.ContainsFunc(table.Members, func(m *facts.Member) bool { return len(m.Described) > 0 }); {
	case !described && (c.sure || table.Tuples == 0):
		f.Cause, f.weight, f.Fixes = Missing, missingWeight, ladder(remedy.Analyze{Table: table})
		f.Evidence = fmt.Sprintf("%s has no statistics, so the planner guesses %s from its size on disk.", table, rows(s.size))
	case c.sure || (live.QError(s.size) > 2*off && changed >= math.Abs(live.Rows-s.size)/2 && changed > 0):
		f.Cause, f.weight, f.Fixes = Stale, staleWeight, refresh(table)
		f.Evidence = fmt.Sprintf("The planner takes %s to have %s. %s", table, rows(s.size), writtenSince(table, changed))
	default:
		return nil
	}
	return f
}

// missing reports a column without statistics, unless only in partitions too small to matter.
func missing(t *term, column *catalog.Column, own claim) *Fault {
	const rowsPerPage = 100
	table, bare, bareRows := t.source.table, t.source.table.Undescribed(column.Name), 0.0
	for _, m := range bare {
		bareRows += max(m.Rows(), m.Pages*rowsPerPage)
	}
	if len(bare) == 0 || (table.Children && bareRows < math.Abs(min(own.Rows, t.source.size)-t.estimate)/2) {
		return nil
	}
	f := undescribed(table, bare[0], column.Name)
	f.Evidence += fmt.Sprintf(" The planner guesses %s for the condition on it.", rows(t.estimate))
	if table.Children {
		f.Evidence = fmt.Sprintf("%d of the %d partitions of %s have no statistics on %s, so the planner guesses %s for the condition on it.",
			len(bare), len(table.Leaves()), table, column.Name, rows(t.estimate))
	}
	return f
}

func undescribed(table *facts.Table, m *facts.Member, column string) *Fault {
	f := &Fault{Cause: Missing, Blame: remedy.Subject(table, column), strength: established, weight: missingWeight}
	var step remedy.Step = remedy.Analyze{Table: table, Whole: m == table.Members[0]}
	switch {
	case table.Target(m, column) == 0:
		f.Evidence = fmt.Sprintf("Column %s has a statistics target of 0, so ANALYZE skips it.", column)
		step = remedy.Target{Table: table, Columns: []string{column}, Target: max(table.Server.StatisticsTarget, 100)}
	case table.Children:
		f.Evidence = fmt.Sprintf("The parent %s has no statistics of its own on %s, which joins and grouping need; autovacuum does not gather them.", table, column)
	case len(m.Described) == 0:
		f.Evidence = fmt.Sprintf("%s has never been analyzed with rows in it, so %s has no statistics.", table, column)
	default:
		f.Evidence = fmt.Sprintf("Column %s has not been analyzed since it was added or changed.", column)
	}
	f.Fixes = ladder(step)
	return f
}

// refresh is ANALYZE and, where a small fraction of changes can outdate the statistics
// again, a setting that has autovacuum come sooner. It depends on the table alone,
// so that all shapes get the same.
func refresh(table *facts.Table) []remedy.Fix {
	const leastRows, mostFraction = 10_000, 0.6
	size := table.Sum((*facts.Member).Rows)
	fraction := table.Sum((*facts.Member).Changed) / max(size, 1)
	step := remedy.Autovacuum{Table: table}
	for _, step.Scale = range []float64{0.02, 0.01, 0.005, 0.002, 0.001} {
		if step.Scale <= fraction/2 {
			break
		}
	}
	if size < leastRows || fraction > mostFraction || table.Kind == catalog.Materialized || remedy.InPlace(step) {
		return ladder(remedy.Analyze{Table: table})
	}
	return ladder(step)
}

func writtenSince(table *facts.Table, changed float64) string {
	since := "the last ANALYZE"
	if !table.Analyzed.IsZero() && !table.Children {
		since += table.Analyzed.UTC().Format(" (" + time.DateOnly + " 15:04 UTC)")
	}
	if changed < 1 {
		return "The data must have changed since " + since + ", though the server's counters do not show it yet."
	}
	return fmt.Sprintf("About %s of the table changed since %s.", rows(changed), since)
}

// unseenChange stands for whatever ANALYZE alone would fix: counters lag, are reset
// and stay still on a standby.
func (st *study) unseenChange(table *facts.Table) *Fault {
	return &Fault{
		Cause: Stale, Blame: table.String(), Fixes: refresh(table), Teachable: table.CanTeach(),
		Evidence: "Fresh statistics on a copy of the table give a better estimate than those that it has.",
	}
}
