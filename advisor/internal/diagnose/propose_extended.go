package diagnose

import (
	"cmp"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
)

// This file has the flaws that CREATE STATISTICS mends.

// extended is statistics on as many of the columns and expressions as one object can have. One set gets one
// definition, in whatever order a statement names it.
func (t *table) extended(columns []string, expressions []*expression, kinds ...facts.Kind) remedy.Statistics {
	const maxSet = 8
	step := remedy.Statistics{Table: t.Table, Kinds: kinds, Columns: slices.Sorted(slices.Values(columns[:min(len(columns), maxSet)]))}
	for _, x := range expressions {
		repeated := slices.ContainsFunc(step.Expressions, func(e remedy.Expression) bool { return e.SQL == x.SQL })
		if !x.Varies && !repeated && t.Server.Major() >= 14 && len(step.Columns)+len(step.Expressions) < maxSet {
			step.Expressions = append(step.Expressions, x.Expression)
		}
	}
	slices.SortFunc(step.Expressions, func(a, b remedy.Expression) int { return cmp.Compare(a.SQL, b.SQL) })
	return step
}

// atEachTarget is a step at the default target and at the higher ones.
func atEachTarget(step remedy.Statistics) []remedy.Fix {
	return each(step, step.WithTarget(remedy.HighTarget), step.WithTarget(remedy.HighestTarget))
}

func (x *expression) statistics(whole bool, target int) remedy.Step {
	return remedy.Statistics{Table: x.Source.Table.Table, Whole: whole, Expressions: []remedy.Expression{x.Expression}, Target: target}
}

// bareExpressions have no statistics.
type bareExpressions struct {
	expressions []*expression
	whole       bool
}

func (b bareExpressions) propose(*evidence) (p proposal) {
	if slices.ContainsFunc(b.expressions, func(x *expression) bool { return x.Varies }) {
		return proposal{instead: noStatistic + "the expression holds the time or a changing value. Rewrite the condition so that a column or a fixed expression stands alone"}
	}
	for _, target := range []int{0, remedy.HighTarget, remedy.HighestTarget} {
		var fix remedy.Fix
		for _, x := range b.expressions {
			fix = fix.With(x.statistics(b.whole, target))
		}
		if slices.ContainsFunc(fix, remedy.InPlace) {
			return proposal{fixes: p.fixes, instead: noStatistic + "before PostgreSQL 14 a partitioned table has none on expressions"}
		}
		p.fixes = append(p.fixes, fix)
	}
	return p
}

// coarseExpression has statistics that list too few values.
type coarseExpression struct{ *expression }

func (c coarseExpression) propose(*evidence) proposal {
	p := proposal{fixes: each(c.statistics(false, remedy.HighTarget), c.statistics(false, remedy.HighestTarget))}
	if len(p.fixes) == 0 {
		p.instead = "No further statistic helps this expression"
	}
	return p
}

// dependentColumns are in one condition, such as an OR.
type dependentColumns coarseColumns

func (d dependentColumns) propose(*evidence) proposal {
	return proposal{fixes: atEachTarget(d.table.extended(d.names, nil, facts.CommonValues))}
}

// dependentKeys are those of a grouping.
type dependentKeys struct{ set remedy.Statistics }

func (d dependentKeys) names() []string {
	names := slices.Clone(d.set.Columns)
	for _, x := range d.set.Expressions {
		names = append(names, x.Text)
	}
	return names
}

func (d dependentKeys) step() remedy.Statistics {
	d.set.Whole, d.set.Kinds = true, []facts.Kind{facts.Combinations}
	return d.set
}

func (d dependentKeys) propose(*evidence) proposal { return proposal{fixes: atEachTarget(d.step())} }

// dependentTerms are the conditions on a source.
type dependentTerms struct {
	*source
	actual rowCount
}

// on is statistics on the terms, the narrowest first, if at least two can be in them.
func (d dependentTerms) on(terms []*term, kind facts.Kind) (remedy.Statistics, bool) {
	var columns []string
	var expressions []*expression
	for _, t := range slices.SortedStableFunc(slices.Values(terms), byEstimate) {
		if t.onColumn() {
			columns = append(columns, t.Name)
		} else if len(t.Expressions) == 1 {
			expressions = append(expressions, t.Expressions[0])
		}
	}
	step := d.Table.extended(columns, expressions, kind)
	return step, len(step.Columns)+len(step.Expressions) >= 2
}

// listable are the terms that a list of common combinations of some length could answer
// for: they ask for single values, or their columns have few, and those repeat.
func (d dependentTerms) listable(length float64) []*term {
	const repeats = 5
	return where(d.Terms, func(t *term) bool {
		if !t.onColumn() || t.Method == byList {
			return !t.isKeyList()
		}
		s := t.Columns[0].wholeStats()
		return s.known && (s.listedFraction() >= 0.9 || s.distinct() <= min(length, max(s.size/repeats, remedy.HighTarget)))
	})
}

// list is an MCV list on the terms that the shortest one can answer for, and the length that is likely to do.
func (d dependentTerms) list() (step remedy.Statistics, room float64, ok bool) {
	for _, length := range []float64{remedy.HighTarget, remedy.HighestTarget} {
		terms := d.listable(length)
		if step, ok = d.on(terms, facts.CommonValues); !ok {
			continue
		}
		combinations, values := 1.0, 1.0
		for _, t := range terms {
			if values *= t.values(); t.onColumn() {
				combinations *= t.Columns[0].wholeStats().distinct()
			}
		}
		if d.actual.Rows < d.Estimate || len(d.equalities()) < len(terms) {
			return step, min(combinations, length), true
		}
		// At most size/rows combinations are as frequent, and seldom nearly all of them.
		return step, d.Size * values / d.actual.Rows / 2, true
	}
	return step, 0, false
}

// dependencies makes them, or frees existing ones from an MCV list. It is false if they do not apply.
func (d dependentTerms) dependencies() ([]remedy.Fix, bool) {
	step, ok := d.on(d.equalities(), facts.Dependencies)
	if !ok || d.actual.Rows <= d.Estimate {
		return nil, false
	}
	if freed := each(remedy.DropMCV{Table: step.Table, Columns: step.Columns}); len(freed) > 0 {
		return freed, true
	}
	fixes := each(step)
	if finer := each(d.Table.target(remedy.HighTarget, step.Columns...)); len(fixes) > 0 && len(finer) > 0 {
		fixes = append(fixes, fixes[0].With(finer[0]...))
	}
	return fixes, true
}

// existing names the MCV list that the terms have, and reports whether their statistics would do once built.
func (d dependentTerms) existing() (list string, wouldDo bool) {
	if step, room, ok := d.list(); ok {
		if object, exists := step.Existing(d.Table.Largest()); exists {
			return object.Name, room <= float64(d.Table.OrDefault(object.Target))
		}
	}
	lacking, apply := d.dependencies()
	return "", apply && len(lacking) == 0 && d.determined(d.actual)
}

// propose puts dependencies first where they fit, since an MCV list switches them off for
// every combination that it lacks.
func (d dependentTerms) propose(*evidence) (p proposal) {
	var lists []remedy.Fix
	step, room, ok := d.list()
	if ok {
		lists = atEachTarget(step)
	}
	dependencies, _ := d.dependencies()
	existing, _ := d.existing()
	determined, hasList := d.determined(d.actual), existing != ""
	p.fixes = slices.Concat(lists, dependencies, d.longShots())
	if determined && !hasList {
		p.fixes = slices.Concat(dependencies, lists, d.longShots())
	}
	switch listCanGrow := hasList && room <= remedy.HighestTarget && len(lists) > 0; {
	case determined && len(dependencies) > 0 && !listCanGrow:
		p.likeliest = dependencies[0]
	case len(lists) > 0:
		roomy := func(fix remedy.Fix) bool { return float64(max(fix.Target(), d.Table.Server.StatisticsTarget)) >= room }
		p.likeliest = append(where(lists, roomy), lists[len(lists)-1])[0]
	case hasList:
		p.instead = "No further statistic helps: the list of common combinations is as long as it can be"
	default:
		p.instead = noStatistic + "these columns have too many values for a list of combinations. An index on them finds the rows whatever the estimate"
	}
	return p
}

// longShots are lists on each pair of a few terms, and on all. A list on a column
// whose values hardly repeat could only fit the recorded cases by luck.
func (d dependentTerms) longShots() (fixes []remedy.Fix) {
	const few = 4
	terms := d.listable(d.Size)
	for i, a := range terms {
		for _, b := range terms[i+1:] {
			if pair, ok := d.on([]*term{a, b}, facts.CommonValues); ok && len(terms) <= few {
				fixes = append(fixes, each(pair)...)
			}
		}
	}
	if all, ok := d.on(terms, facts.CommonValues); ok {
		fixes = append(fixes, atEachTarget(all)...)
	}
	return fixes
}

// unbuilt are dependent terms whose statistics are defined, and wait for an ANALYZE.
type unbuilt dependentTerms

func (u unbuilt) propose(e *evidence) proposal {
	return proposal{fixes: append(each(remedy.Analyze{Table: u.Table.Table}), dependentTerms(u).propose(e).fixes...)}
}
