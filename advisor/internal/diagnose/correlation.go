package diagnose

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
)

// maxSet is the most columns that one statistics object takes.
const maxSet = 8

func (s *source) narrowest() *term {
	return slices.MinFunc(s.terms, func(a, b *term) int { return cmp.Compare(a.estimate, b.estimate) })
}

func (s *source) termsThat(pass func(*term) bool) []*term {
	return slices.DeleteFunc(slices.Clone(s.terms), func(t *term) bool { return !pass(t) })
}

func (s *source) equalities() []*term {
	return s.termsThat(func(t *term) bool { return t.test() == byList && !t.isKeyList() })
}

// determined reports the mark of a functional dependency: the equalities together
// keep about as many rows as the narrowest of them alone.
func (s *source) determined(c claim) bool {
	equalities, expected, least := s.equalities(), s.size, s.size
	for _, t := range s.terms {
		if slices.Contains(equalities, t) {
			least = min(least, t.estimate)
		} else {
			expected *= t.estimate / s.size
		}
	}
	return len(equalities) >= 2 && c.Rows > s.estimate && c.QError(expected*least/s.size) <= off
}

// correlation is the fault of terms that are each estimated well and wrong together.
// Cleared says that feedback has confirmed each.
func (st *study) correlation(s *source, c claim, cleared bool) *Fault {
	if len(s.terms) < 2 {
		return nil
	}
	var names, alone []string
	for _, t := range s.terms {
		names, alone = append(names, t.name), append(alone, t.name+": "+count(t.estimate))
	}
	f := &Fault{
		Cause: Correlated, Blame: remedy.Subject(s.table, names...),
		weight: judge.Truth{Rows: min(c.Rows, s.narrowest().estimate)}.QError(s.estimate) / min(s.unrounded(), 1),
		Evidence: fmt.Sprintf("The planner takes the conditions to be independent: from the rows for each alone (%s, of %s) it makes %s",
			strings.Join(alone, ", "), count(s.size), count(s.estimate)),
	}
	if c.sure {
		f.Evidence += ", where there are " + c.spoken()
	}
	f.Evidence += "."
	switch {
	case cleared && c.sure && !c.about:
		f.strength, f.Evidence = established, f.Evidence+" Other statements have confirmed each condition's own estimate."
	case f.weight >= off && (c.sure || c.Rows <= off*s.narrowest().estimate):
		f.strength = likely
	}
	if !c.sure && !s.determined(c) {
		f.weight = 1
	}
	st.adviseSet(f, s, c)
	return f
}

// extend returns the step that makes statistics on the terms, if at least two can be in them.
func (s *source) extend(terms []*term, kind facts.Kind) (remedy.Statistics, bool) {
	step := remedy.Statistics{Table: s.table, Kinds: []facts.Kind{kind}}
	terms = slices.SortedStableFunc(slices.Values(terms), func(a, b *term) int { return cmp.Compare(a.estimate, b.estimate) })
	for _, t := range terms[:min(len(terms), maxSet)] {
		if t.column() != nil {
			step.Columns = append(step.Columns, t.name)
		} else if len(t.computed) == 1 && !t.computed[0].varies && s.table.Server.Major() >= 14 {
			step.Expressions = append(step.Expressions, t.computed[0].Expression)
		}
	}
	return sorted(step), len(step.Columns)+len(step.Expressions) >= 2
}

// sorted gives one set of columns one definition, in whatever order a statement names them.
func sorted(step remedy.Statistics) remedy.Statistics {
	slices.Sort(step.Columns)
	slices.SortFunc(step.Expressions, func(a, b remedy.Expression) int { return cmp.Compare(a.SQL, b.SQL) })
	return step
}

// rungs is a step at the default target and at the higher ones.
func rungs(step remedy.Statistics) []remedy.Fix {
	high, highest := step, step
	high.Target, highest.Target = remedy.HighTarget, remedy.HighestTarget
	return ladder(step, high, highest)
}

// listable reports whether a list of common combinations of some length could answer
// for the term: it asks for single values, or its column has few, and they repeat.
func (st *study) listable(t *term, length float64) bool {
	const repeats = 5
	if t.isKeyList() {
		return false
	}
	if t.column() == nil || t.test() == byList {
		return true
	}
	p := st.profile(t.source, t.column())
	return p.known && (p.listedFraction() >= 0.9 || p.distinct() <= min(length, max(p.size/repeats, remedy.HighTarget)))
}

// list is an MCV list for a source's terms, and the length that is likely to do.
type list struct {
	remedy.Statistics
	room float64
}

// listFor takes the terms that the shortest list can answer for, if there are two.
func (st *study) listFor(s *source, c claim) (list, bool) {
	for _, length := range []float64{remedy.HighTarget, remedy.HighestTarget} {
		terms := s.termsThat(func(t *term) bool { return st.listable(t, length) })
		step, ok := s.extend(terms, facts.CommonValues)
		if !ok {
			continue
		}
		combinations, values := 1.0, 1.0
		for _, t := range terms {
			if values *= t.values(); t.column() != nil {
				combinations *= st.profile(s, t.column()).distinct()
			}
		}
		if c.Rows < s.estimate || len(s.equalities()) < len(terms) {
			return list{step, min(combinations, length)}, true
		}
		// At most size/rows combinations are as frequent, and seldom nearly all of them.
		return list{step, s.size * values / c.Rows / 2}, true
	}
	return list{}, false
}

// likeliest is the shortest of the lists that has the room, or else the longest.
func (l list) likeliest(fixes []remedy.Fix) remedy.Fix {
	for _, fix := range fixes {
		if float64(max(fix.Target(), l.Table.Server.StatisticsTarget)) >= l.room {
			return fix
		}
	}
	return fixes[len(fixes)-1]
}

// adviseSet gives a correlation its fixes. Dependencies come first where they fit,
// since an MCV list switches them off for every combination that it lacks.
func (st *study) adviseSet(f *Fault, s *source, c claim) {
	var byDependency, byList []remedy.Fix
	var existing facts.Extended
	var hasList, hasDependencies bool
	determined := s.determined(c)
	if depend, ok := s.extend(s.equalities(), facts.Dependencies); ok && c.Rows > s.estimate {
		byDependency = dependencies(depend)
		hasDependencies = len(byDependency) == 0
	}
	list, ok := st.listFor(s, c)
	if ok {
		byList = rungs(list.Statistics)
		existing, hasList = list.Existing(s.table.Largest())
	}
	f.Fixes = slices.Concat(byList, byDependency)
	if determined && !hasList {
		f.Fixes = slices.Concat(byDependency, byList)
	}
	f.Fixes = append(f.Fixes, st.longShots(s)...)
	listCanGrow := hasList && list.room <= remedy.HighestTarget && len(byList) > 0
	switch {
	case determined && len(byDependency) > 0 && !listCanGrow:
		f.guess = byDependency[0]
	case len(byList) > 0:
		f.guess = list.likeliest(byList)
	case hasList:
		f.Instead = "No further statistic helps: the list of common combinations is as long as it can be"
	default:
		f.Instead = "No statistic helps: extended statistics cannot describe ranges on columns with many values. If one condition implies another, leave the wider one out"
	}
	wouldDo := hasDependencies && determined
	if hasList {
		wouldDo = list.room <= float64(s.table.OrDefault(existing.Target))
		f.Evidence += fmt.Sprintf(" The statistics %s exist, but their list lacks these combinations.", existing.Name)
	}
	if wouldDo {
		unbuilt(f, s)
	}
}

// dependencies makes them, or frees existing ones from an MCV list.
func dependencies(depend remedy.Statistics) []remedy.Fix {
	if narrow := (remedy.DropMCV{Table: depend.Table, Columns: depend.Columns}); !remedy.InPlace(narrow) {
		return ladder(narrow)
	}
	fixes := ladder(depend)
	for _, finer := range ladder(retarget(depend.Table, remedy.HighTarget, depend.Columns...)) {
		if len(fixes) > 0 {
			fixes = append(fixes, fixes[0].With(finer...))
		}
	}
	return fixes
}

// longShots are lists on all the terms, and on each pair of a few. A list on a column
// whose values hardly repeat could only fit the recorded cases by luck.
func (st *study) longShots(s *source) (fixes []remedy.Fix) {
	const few = 4
	terms := s.termsThat(func(t *term) bool { return st.listable(t, s.size) })
	for i, a := range terms {
		for _, b := range terms[i+1:] {
			if pair, ok := s.extend([]*term{a, b}, facts.CommonValues); ok && len(terms) <= few {
				fixes = append(fixes, ladder(pair)...)
			}
		}
	}
	if all, ok := s.extend(terms, facts.CommonValues); ok {
		fixes = append(fixes, rungs(all)...)
	}
	return fixes
}

// unbuilt revises a correlation whose statistics exist and would do, if the planner
// shows no sign of having them.
func unbuilt(f *Fault, s *source) {
	if math.Abs(s.estimate-s.independent()) > max(0.02*s.estimate, 1) {
		return
	}
	f.Cause, f.guess, f.Instead = Missing, nil, ""
	f.Fixes = append(ladder(remedy.Analyze{Table: s.table}), f.Fixes...)
	f.Evidence = fmt.Sprintf("Extended statistics on these columns are defined, yet the planner's %s is what independence gives: ANALYZE has not run since.", rows(s.estimate))
}
