package diagnose

import (
	"fmt"
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
)

// rowFaults explains the number of rows that the sources and joins yield.
func (q *query) rowFaults(estimate float64, actual rowCount) (faults []*Fault) {
	if len(q.Sources) == 1 && !q.Partial {
		return q.sourceFaults(q.Sources[0], actual)
	}
	factor := max(actual.Rows, 1) / estimate
	if q.Added > 0 && !q.Grouped {
		factor = q.Added
	}
	joins, filtered := where(q.Joins, func(j *join) bool { return !j.Counted }), q.filtered()
	for _, j := range joins {
		faults = append(faults, q.joinFaults(j, factor, actual)...)
	}
	keysClear := !slices.ContainsFunc(faults, (*Fault).Suspected)
	if q.JoinAlone {
		faults = append(faults, q.joinItself(joins, factor))
	}
	for _, s := range where(q.Sources, func(s *source) bool { return !s.Counted }) {
		own := rowCount{Truth: judge.Truth{Rows: s.Estimate * factor, AtLeast: actual.AtLeast}, Learned: actual.Learned}
		onlyFilter := len(filtered) == 1 && filtered[0] == s
		switch root := q.isRoot(s); {
		case !actual.Known || q.Partial:
		case onlyFilter && (root || (keysClear && !q.JoinAlone)) && own.Rows <= off*s.Size+s.Table.Changed:
			own.Known = true
		case root && actual.Rows > off*s.Estimate:
			own = actual.orMore()
		}
		for _, f := range q.sourceFaults(s, own) {
			if f.Cause == Skewed && keysClear && onlyFilter && s.asksForUnlisted() {
				f.support = max(f.support, weak)
			}
			faults = append(faults, f)
		}
	}
	return present(slices.Concat(faults, q.hiddenTables(), []*Fault{q.acrossTables(filtered)})...)
}

// asksForUnlisted reports one filter whose estimate is no more than the average of the values that the MCV list had no room for.
func (s *source) asksForUnlisted() bool {
	t := s.Terms[0]
	if len(s.Terms) > 1 || !t.onColumn() || t.Method != byList || t.Filter == nil {
		return false
	}
	stats := t.Columns[0].filterStats()
	return stats.full() && !stats.lists(t.Filter)
}

func (q *query) filtered() []*source {
	return where(q.Sources, func(s *source) bool { return len(s.Terms) > 0 })
}

// isRoot reports that each row of the source is at most once in the join, as all
// other sources are looked up from it by unique keys.
func (q *query) isRoot(root *source) bool {
	reached := []*source{root}
	for i := 0; i < len(reached); i++ {
		for _, j := range q.Joins {
			for side, far := range j.Sides {
				unique := slices.ContainsFunc(j.Pairs, func(p *pair) bool { return p.Columns[side].unique() })
				if unique && j.Sides[1-side] == reached[i] && !slices.Contains(reached, far) {
					reached = append(reached, far)
				}
			}
		}
	}
	return len(reached) == len(q.Sources)
}

func (j *join) String() string {
	var left, right []string
	for _, p := range j.Pairs {
		left, right = append(left, p.Columns[0].Name), append(right, p.Columns[1].Name)
	}
	return j.Sides[0].Table.subject(left...) + " = " + j.Sides[1].Table.subject(right...)
}

func (j *join) tables() string { return j.Sides[0].Table.Name + " and " + j.Sides[1].Table.Name }

// wrongly words an error by its factor.
func wrongly(factor float64) string {
	if factor < 1 {
		return count(1/factor) + " times too many rows from the join"
	}
	return count(factor) + " times too few rows from the join"
}

// joinFaults looks for an error of the given factor in a join condition.
func (q *query) joinFaults(j *join, factor float64, actual rowCount) []*Fault {
	faults := present(undescribed(j.Expressions, true, fitting, wrongly(factor)))
	if j.Pinned && len(j.Pairs) == 1 {
		return faults
	}
	for _, p := range j.Pairs {
		for side, key := range p.Columns {
			faults = append(faults, key.keyFault(wrongly(factor)), q.joinSkew(j, p, side, factor, actual))
			// Where neither side is unique, the number of its values is worth a trial.
			s := key.wholeStats()
			if s.known && !key.unique() && !p.Columns[1-side].unique() && (s.override != 0 || (factor <= 1 && s.partlyRead())) {
				f := s.wrongDistinct(min(s.distinct()/factor, s.mostDistinct()), true, wrongly(factor))
				f.support = supportIf(s.override != 0, remaining)
				faults = append(faults, f)
			}
		}
	}
	if len(j.Pairs) > 1 && factor > 1 {
		faults = append(faults, &Fault{
			Cause: Correlated, Blame: j.String(), support: fitting, factor: factor, flaw: declareForeignKey,
			Evidence: fmt.Sprintf("The planner takes the %d keys that join %s to be independent, and expects %s.", len(j.Pairs), j.tables(), wrongly(factor)),
		})
	}
	return present(faults...)
}

// keyFault reports missing or much outdated statistics on a key of a join or a grouping.
func (c column) keyFault(expected string) *Fault {
	t, stats := c.Source.Table, c.wholeStats()
	hidden := t.RowSecurity && len(t.Undescribed(c.Name)) == 0
	if !stats.known && !hidden && (!c.unique() || t.Children) {
		f, cause := c.undescribed(t.Members[0])
		f.Evidence = because(cause, expected)
		return f
	}
	changed := t.changedAsWhole()
	if changed < c.Source.Size/2 || c.unique() {
		return nil
	}
	f := &Fault{
		Cause: Stale, Blame: c.subject(), support: fitting, flaw: outdated{table: t},
		Evidence: because("The statistics of "+c.String()+" are out of date", expected) + t.writtenSince(changed),
	}
	if t.Children {
		f.flaw = unanalyzed{t, true}
	}
	return f
}

// changedAsWhole also counts how far a parent's own statistics have fallen behind its partitions'.
func (t *table) changedAsWhole() float64 {
	if root := t.Members[0]; root.Kind == catalog.Partitioned && root.Tuples > 0 {
		return max(t.Changed, math.Abs(t.Sum((*facts.Member).Rows)-root.Tuples))
	}
	return t.Changed
}

// joinSkew reports a key whose values are far from equally frequent, where a filter
// elsewhere picks among them.
func (q *query) joinSkew(j *join, p *pair, side int, factor float64, actual rowCount) *Fault {
	const leastSkew, leastSeen = 3, 8
	own, other := p.Columns[side].wholeStats(), p.Columns[1-side].wholeStats()
	pickedElsewhere := slices.ContainsFunc(q.filtered(), func(s *source) bool { return s != own.Source })
	if len(own.Frequencies) == 0 || own.seen(own.Frequencies[0]*own.size) < leastSeen || !pickedElsewhere {
		return nil
	}
	values := max(own.distinct(), other.distinct())
	if own.Frequencies[0]*values < max(leastSkew, factor/leastSkew) {
		return nil
	}
	f := &Fault{
		Cause: JoinSkew, Blame: j.String(), support: fitting, flaw: passKeys,
		factor: min(own.reach(values, other.Source, factor > 1), max(factor, 1/factor)) / off,
		Evidence: fmt.Sprintf("The values of %s are skewed, and the planner cannot see which of them the join picks. The commonest has %s, and the average one %s.",
			own, rows(own.Frequencies[0]*own.size), count(max(own.size/values, 1))),
	}
	// The bounds rest on samples, so they are widened to a size that the join really had.
	if p.Bounds != nil && !q.Partial && actual.Known && !actual.Learned {
		f.Bounds = &[2]float64{p.Bounds[0], max(p.Bounds[1], actual.Rows)}
		if !actual.AtLeast {
			f.Bounds[0] = min(f.Bounds[0], actual.Rows)
		}
	}
	return f
}

// reach is the factor by which a join can be off, upwards or downwards, if the other side's
// own filter picks the commonest of so many keys or the rarest.
func (s columnStats) reach(keys float64, other *source, upwards bool) float64 {
	if len(other.Terms) == 0 {
		return 1
	}
	listed := float64(len(s.Frequencies))
	commonest := func(n float64) (fraction float64) {
		for _, frequency := range s.Frequencies[:int(min(n, listed))] {
			fraction += frequency
		}
		return fraction + (1-s.listedFraction())*min(max(n-listed, 0)/max(s.distinct()-listed, 1), 1)
	}
	picked, notNull := max(min(other.Estimate, keys), 1), 1-s.NullFraction
	expected := notNull * picked / max(keys, 1)
	if upwards {
		return commonest(picked) / expected
	}
	return expected / max(notNull-commonest(max(keys-picked, 0)), 1/max(s.size, 1))
}

// acrossTables reports filters on different tables that are each on firm ground, so
// that the error must lie in how they go together.
func (q *query) acrossTables(filtered []*source) *Fault {
	firm := func(source *source) bool {
		t := source.Terms[0]
		if len(source.Terms) != 1 || !t.onColumn() || t.Method == byMatching {
			return false
		}
		s := t.Columns[0].filterStats()
		covered := s.unique() || s.lists(t.Filter) || (t.Method != byList && t.Estimate > s.size/50)
		return s.known && covered && s.table.Changed < min(churned*s.size, t.Estimate)
	}
	if len(filtered) != 2 || q.Partial || len(q.Joins) == 0 || !firm(filtered[0]) || !firm(filtered[1]) {
		return nil
	}
	a, b := filtered[0].Terms[0].Columns[0], filtered[1].Terms[0].Columns[0]
	return &Fault{
		Cause: Correlated, Blame: a.subject() + " and " + b.subject(), support: weak, flaw: keepInOneTable,
		Evidence: fmt.Sprintf("The planner takes the filters on %s and %s to be independent. Recent statistics cover each by itself.", a, b),
	}
}

// joinItself is what is left when the rows that go into a join were estimated well.
func (q *query) joinItself(joins []*join, factor float64) *Fault {
	j := first(joins, func(j *join) bool { return len(j.Pairs) > 0 })
	if j == nil {
		return nil
	}
	return &Fault{
		Cause: JoinSkew, Blame: j.String(), support: remaining, flaw: passKeys,
		Evidence: because("The keys that join "+j.tables()+" do not match as often as the average key does", wrongly(factor)),
	}
}

// hiddenTables looks at the tables of which only the state is known. Where their rows were counted,
// only a lack of statistics on their keys can matter.
func (q *query) hiddenTables() (faults []*Fault) {
	for _, t := range q.Tables {
		if f := t.neglected(); f != nil && q.Partial && (!q.InputsCounted || f.Cause == Missing) {
			faults = append(faults, f)
		}
	}
	return faults
}
