package diagnose

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/dustin/go-humanize/english"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
)

// sourceFaults looks for the error in one table and its filters.
func (q *query) sourceFaults(s *source, actual rowCount) (faults []*Fault) {
	if s.Size == 0 || s.Estimate == 0 {
		return nil
	}
	if len(s.Terms) == 0 {
		return present(s.sizeFault(actual))
	}
	if keys := first(s.Terms, (*term).isKeyList); keys != nil && keys.Estimate <= 1 {
		return nil
	}
	confirmed := true
	for _, t := range s.Terms {
		own, suspect := t.actual(actual)
		switch {
		case t.isKeyList():
			faults = append(faults, t.absentKeys(own))
		case suspect:
			faults = append(faults, q.termFaults(t, own, actual)...)
		}
		confirmed = confirmed && (t.isKeyList() || (!suspect && !own.Learned))
	}
	return present(append(faults, s.correlation(actual, confirmed))...)
}

func (q *query) termFaults(t *term, own, whole rowCount) []*Fault {
	if len(t.Expressions) > 0 {
		return []*Fault{t.expressionFault(own, whole)}
	}
	for _, c := range t.Columns {
		if f := t.missing(c, own); f != nil {
			return []*Fault{f}
		}
	}
	if !t.onColumn() {
		return t.conditionFaults(own)
	}
	return q.columnFaults(t, own, whole)
}

// isKeyList reports a term that asks for values of a unique column. No statistics improve on its estimate.
func (t *term) isKeyList() bool {
	return t.onColumn() && t.Columns[0].unique() && t.Method == byList && !t.Source.Table.Children
}

// absentKeys is the fault of a list of keys that are mostly not there, or repeat.
func (t *term) absentKeys(own rowCount) *Fault {
	if !own.Known || own.Rows*off > t.Estimate {
		return nil
	}
	return &Fault{
		Cause: FixedGuess, Blame: t.Columns[0].subject(), support: fitting, flaw: sendFewerKeys,
		Evidence: because("Most of the listed values of "+t.Columns[0].String()+" repeat or find no row", t.expected(own)),
	}
}

// independent is the planner's estimate for a source if its terms have nothing to
// do with each other. Unlike a plan's it goes below one row.
func (s *source) independent() float64 {
	estimate := s.Size
	for _, t := range s.Terms {
		estimate *= max(t.Estimate, 1) / s.Size
	}
	return estimate
}

func (s *source) unrounded() float64 {
	if s.Estimate > 1 {
		return s.Estimate
	}
	return min(s.independent(), 1)
}

// actual works out a term's size from its source's, unless feedback clears the term.
func (t *term) actual(whole rowCount) (own rowCount, suspect bool) {
	switch s, learned := t.Source, t.Learned; {
	case t.Estimate == 0:
		return own, false
	case len(s.Terms) == 1 && whole.Known:
		return whole, true
	case learned != nil && learned.Rows*off >= whole.Rows:
		sameWay := (learned.Rows > t.Estimate) == (whole.Rows > s.Estimate)
		return *learned, sameWay && learned.QError(t.Estimate) > off
	case whole.Known && whole.Rows > off*t.Estimate:
		return whole.orMore(), true
	default:
		return rowCount{Truth: judge.Truth{Rows: t.Estimate * whole.Rows / s.unrounded(), AtLeast: whole.AtLeast}}, true
	}
}

// sizeFault explains a table whose number of rows is misestimated.
func (s *source) sizeFault(actual rowCount) *Fault {
	t, expected := s.Table, rows(s.Size)+actual.against()
	f := &Fault{Blame: t.String(), support: max(fitting, supportIf(actual.Known, shown))}
	live := judge.Truth{Rows: t.Sum(func(m *facts.Member) float64 { return m.Live })}
	switch described := slices.ContainsFunc(t.Members, func(m *facts.Member) bool { return len(m.Described) > 0 }); {
	case !described && (actual.Known || t.Tuples == 0):
		f.Cause, f.flaw = Missing, unanalyzed{table: t}
		f.Evidence = because(t.Name+" has no statistics", expected)
	case actual.Known || (live.QError(s.Size) > 2*off && t.Changed >= math.Abs(live.Rows-s.Size)/2 && t.Changed > 0):
		f.Cause, f.flaw = Stale, outdated{table: t}
		f.Evidence = because("The recorded size of "+t.Name+" is out of date", expected) + t.writtenSince(t.Changed)
	default:
		return nil
	}
	return f
}

// missing reports a column without statistics, unless only in partitions too small to matter.
func (t *term) missing(c column, own rowCount) *Fault {
	const rowsPerPage = 100
	table, bare, bareRows := t.Source.Table, t.Source.Table.Undescribed(c.Name), 0.0
	for _, m := range bare {
		bareRows += max(m.Rows(), m.Pages*rowsPerPage)
	}
	if len(bare) == 0 || (table.Children && bareRows < math.Abs(min(own.Rows, t.Source.Size)-t.Estimate)/2) {
		return nil
	}
	f, cause := c.undescribed(bare[0])
	if table.Children {
		cause = fmt.Sprintf("%d of the %d partitions of %s have no statistics on %s", len(bare), len(table.Leaves()), table.Name, c.Name)
	}
	f.Evidence = because(cause, t.expected(own))
	return f
}

// undescribed is the fault of a column that has no statistics in a member, and a clause on why.
func (c column) undescribed(m *facts.Member) (f *Fault, cause string) {
	t := c.Source.Table
	f = &Fault{Cause: Missing, Blame: c.subject(), support: shown, flaw: unanalyzed{t, m == t.Members[0]}}
	switch {
	case t.Target(m, c.Name) == 0:
		f.flaw = skipped(c)
		return f, fmt.Sprintf("ANALYZE skips %s, whose statistics target is 0", c)
	case t.Children:
		return f, fmt.Sprintf("Autovacuum gathers no statistics on %s for the parent table itself", c)
	case len(m.Described) == 0:
		return f, t.Name + " has never been analyzed with rows in it"
	default:
		return f, c.String() + " has not been analyzed since it was added or changed"
	}
}

// neglected reports a table that was never analyzed, or has largely changed since.
func (t *table) neglected() *Fault {
	switch {
	case t.Pages > 0 && len(t.Largest().Described) == 0:
		return &Fault{Cause: Missing, Blame: t.String(), support: fitting, flaw: unanalyzed{table: t}, Evidence: t.Name + " has never been analyzed with rows in it."}
	case t.Changed >= max(t.Sum((*facts.Member).Rows)/2, 1):
		return &Fault{
			Cause: Stale, Blame: t.String(), support: weak, flaw: outdated{table: t},
			Evidence: "The statistics of " + t.Name + " are out of date." + t.writtenSince(t.Changed),
		}
	default:
		return nil
	}
}

func (s *source) equalities() []*term {
	return where(s.Terms, func(t *term) bool { return t.Method == byList && !t.isKeyList() })
}

// determined reports the mark of a functional dependency: the equalities together
// keep about as many rows as the narrowest of them alone.
func (s *source) determined(actual rowCount) bool {
	equalities, expected, least := s.equalities(), s.Size, s.Size
	for _, t := range s.Terms {
		if slices.Contains(equalities, t) {
			least = min(least, t.Estimate)
		} else {
			expected *= t.Estimate / s.Size
		}
	}
	return len(equalities) >= 2 && actual.Rows > s.Estimate && actual.QError(expected*least/s.Size) <= off
}

func byEstimate(a, b *term) int { return cmp.Compare(a.Estimate, b.Estimate) }

// correlation is the fault of terms that are each estimated well and wrong together.
// Confirmed says that feedback has shown the first of each.
func (s *source) correlation(actual rowCount, confirmed bool) *Fault {
	if len(s.Terms) < 2 {
		return nil
	}
	var names, alone []string
	for _, t := range s.Terms {
		names, alone = append(names, t.Name), append(alone, count(t.Estimate)+" for "+t.Name)
	}
	narrowest, terms := slices.MinFunc(s.Terms, byEstimate).Estimate, dependentTerms{s, actual}
	f := &Fault{
		Cause: Correlated, Blame: s.Table.subject(names...), flaw: terms,
		factor: judge.Truth{Rows: min(actual.Rows, narrowest)}.QError(s.Estimate) / min(s.unrounded(), 1),
		Evidence: fmt.Sprintf("The planner takes %s to be independent, and expects %s%s. Of the table's %s it expects %s.",
			english.WordSeries(names, "and"), rows(s.Estimate), actual.against(), rows(s.Size), strings.Join(alone, ", ")),
	}
	switch {
	case confirmed && actual.Known && !actual.Learned:
		f.support, f.Evidence = shown, f.Evidence+" Other statements have confirmed each of those."
	case f.factor < off || (!actual.Known && actual.Rows > off*narrowest):
	case actual.Known || s.determined(actual):
		f.support = fitting
	default:
		f.support = weak
	}
	existing, wouldDo := terms.existing()
	if wouldDo && math.Abs(s.Estimate-s.independent()) <= max(0.02*s.Estimate, 1) {
		f.Cause, f.flaw = Missing, unbuilt(terms)
		f.Evidence = because("ANALYZE has not run since the statistics on "+english.WordSeries(names, "and")+" were created", rows(s.Estimate)+actual.against())
	} else if existing != "" {
		f.Evidence += " The statistics " + existing + " exist, but their list lacks these combinations."
	}
	return f
}
