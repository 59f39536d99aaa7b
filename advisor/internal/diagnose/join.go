package diagnose

import (
	"fmt"
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
)

// rowFaults explains the number of rows that the sources and edges yield.
func (st *study) rowFaults(estimate float64, c claim) (faults []*Fault) {
	if len(st.sources) == 1 && !st.partial {
		return st.sourceFaults(st.sources[0], c)
	}
	factor := max(c.Rows, 1) / estimate
	if st.added > 0 && !st.statement.Grouped() {
		factor = st.added
	}
	edges := slices.DeleteFunc(slices.Clone(st.edges), func(e *edge) bool {
		return st.joinedAt != nil && !st.joinedAt(e.left.alias, e.right.alias)
	})
	for _, e := range edges {
		faults = append(faults, st.edgeFaults(e, factor)...)
	}
	for _, f := range faults {
		f.admit(c, len(st.sources) == 2 && !st.partial)
	}
	filtered := st.filtered()
	keysClear := !slices.ContainsFunc(faults, (*Fault).Suspected)
	edgesClear := keysClear && !st.joinAlone
	if st.joinAlone {
		faults = append(faults, st.joinItself(edges, factor))
	}
	for _, s := range st.sources {
		if st.settled[s.alias] {
			continue
		}
		own := claim{Truth: judge.Truth{Rows: s.estimate * factor, AtLeast: c.AtLeast}, about: c.about}
		switch root := st.isRoot(s); {
		case !c.sure || st.partial:
		case len(filtered) == 1 && filtered[0] == s && (root || edgesClear) && own.Rows <= off*s.size+st.changed(s.table):
			own.sure = true
		case root && c.Rows > off*s.estimate:
			own = c.atLeast()
		}
		found := st.sourceFaults(s, own)
		if keysClear && len(filtered) == 1 && filtered[0] == s {
			st.suspectUnlisted(s, found)
		}
		faults = append(faults, found...)
	}
	return append(append(faults, st.hiddenTables()...), st.acrossTables(filtered))
}

// suspectUnlisted takes a join's only filter for the cause, if its estimate is no more than
// the average of the values that the MCV list had no room for.
func (st *study) suspectUnlisted(s *source, faults []*Fault) {
	const aboveOrderedScan = 1.1
	t := s.terms[0]
	if len(s.terms) > 1 || t.column() == nil || t.test() != byList || t.filter == nil {
		return
	}
	p := st.termProfile(t)
	for _, f := range faults {
		if f != nil && f.Cause == Skewed && !f.Suspected() && p.known && p.full() && !p.lists(t.filter) {
			f.strength = likely
			f.weight = aboveOrderedScan
		}
	}
}

// admit widens a join's bounds, which rest on samples, to a size that it really had. They
// are those of two tables alone, and say nothing of a node that does more.
func (f *Fault) admit(size claim, alone bool) {
	if !alone || !size.sure || size.about {
		f.Bounds = nil
	}
	if f.Bounds == nil {
		return
	}
	if f.Bounds[1] = max(f.Bounds[1], size.Rows); !size.AtLeast {
		f.Bounds[0] = min(f.Bounds[0], size.Rows)
	}
}

func (st *study) filtered() []*source {
	return slices.DeleteFunc(slices.Clone(st.sources), func(s *source) bool { return len(s.terms) == 0 })
}

// isRoot reports that each row of the source is at most once in the join, as all
// other sources are looked up from it by unique keys.
func (st *study) isRoot(root *source) bool {
	reached := []*source{root}
	for i := 0; i < len(reached); i++ {
		for _, e := range st.edges {
			for side, far := range []*source{e.left, e.right} {
				unique := slices.ContainsFunc(e.pairs, func(pair [2]*catalog.Column) bool { return pair[side].Unique })
				if unique && e.side(1-side) == reached[i] && !slices.Contains(reached, far) {
					reached = append(reached, far)
				}
			}
		}
	}
	return len(reached) == len(st.sources)
}

func (e *edge) side(i int) *source { return [2]*source{e.left, e.right}[i] }

func (e *edge) String() string {
	var names [2][]string
	for _, pair := range e.pairs {
		names[0], names[1] = append(names[0], pair[0].Name), append(names[1], pair[1].Name)
	}
	return remedy.Subject(e.left.table, names[0]...) + " = " + remedy.Subject(e.right.table, names[1]...)
}

// edgeFaults looks for an error of the given factor in a join condition.
func (st *study) edgeFaults(e *edge, factor float64) (faults []*Fault) {
	if f := guessed(e.computed, true, "guesses how many rows the join matches"); f != nil {
		faults = append(faults, f)
	}
	if e.pinned && len(e.pairs) == 1 {
		return faults
	}
	for _, pair := range e.pairs {
		for side, column := range pair {
			found := []*Fault{st.keyFault(e.side(side), column), st.joinSkew(e, pair, side, factor), st.joinDistinct(e, pair, side, factor)}
			faults = append(faults, slices.DeleteFunc(found, func(f *Fault) bool { return f == nil })...)
		}
	}
	if len(e.pairs) > 1 && factor > 1 {
		faults = append(faults, &Fault{
			Cause: Correlated, Blame: e.String(), strength: likely, weight: factor,
			Evidence: fmt.Sprintf("The join equates %d pairs of columns, and the planner takes the pairs to be independent.", len(e.pairs)),
			Instead:  "No statistic helps, as extended statistics do not apply to join conditions: declare the columns as one foreign key, or join on the column that determines the others",
		})
	}
	return faults
}

// keyFault reports missing or much outdated statistics on a key of a join or a grouping.
func (st *study) keyFault(s *source, column *catalog.Column) *Fault {
	table, root := s.table, s.table.Members[0]
	hidden := table.RowSecurity && len(table.Undescribed(column.Name)) == 0
	if column.Stats == nil && !hidden && (!column.Unique || table.Children) {
		return undescribed(table, root, column.Name)
	}
	changed := st.changedAsWhole(table)
	if changed < s.size/2 || column.Unique {
		return nil
	}
	f := &Fault{
		Cause: Stale, Blame: remedy.Subject(table, column.Name), strength: likely, weight: staleWeight, Fixes: refresh(table),
		Evidence: fmt.Sprintf("The planner takes %s to have %s distinct values. %s", column.Name, count(st.profile(s, column).distinct()), writtenSince(table, changed)),
	}
	if table.Children {
		f.Fixes = ladder(remedy.Analyze{Table: table, Whole: true})
	}
	return f
}

// changedAsWhole also counts how far a parent's own statistics have fallen behind its partitions'.
func (st *study) changedAsWhole(table *facts.Table) float64 {
	changed := st.changed(table)
	if root := table.Members[0]; root.Kind == catalog.Partitioned && root.Tuples > 0 {
		return max(changed, math.Abs(table.Sum((*facts.Member).Rows)-root.Tuples))
	}
	return changed
}

// joinSkew reports a key whose values are far from equally frequent, where a filter
// elsewhere picks among them.
func (st *study) joinSkew(e *edge, pair [2]*catalog.Column, side int, factor float64) *Fault {
	const leastSkew, leastSeen = 3, 8
	own, other := st.profile(e.side(side), pair[side]), st.profile(e.side(1-side), pair[1-side])
	frequencies := own.stats.Frequencies
	if len(frequencies) == 0 || own.seen(frequencies[0]*own.size) < leastSeen ||
		!slices.ContainsFunc(st.filtered(), func(s *source) bool { return s != e.side(side) }) {
		return nil
	}
	values := max(own.distinct(), other.distinct())
	skew := frequencies[0] * values
	if skew < max(leastSkew, factor/leastSkew) {
		return nil
	}
	f := &Fault{
		Cause: JoinSkew, Blame: e.String(), strength: likely, weight: max(min(own.reach(values, e.side(1-side), factor > 1), max(factor, 1/factor))/off, 1.5),
		Evidence: fmt.Sprintf("The commonest value of %s has %s and the average one %s; the planner cannot see which of them the filter on the other side picks.",
			remedy.Subject(own.table, own.column.Name), rows(frequencies[0]*own.size), count(max(own.size/values, 1))),
		Instead: "No statistic helps across a join: look the keys up first and pass them as values, so that the planner can use their frequencies",
	}
	if smallest, largest, ok := st.joinBounds(e, pair); ok {
		f.Bounds = &[2]float64{math.Round(smallest), math.Round(largest)}
	}
	return f
}

// reach is the factor by which a join can be off, upwards or downwards, if the other side's
// own filter picks the commonest of so many keys or the rarest.
func (p profile) reach(keys float64, other *source, upwards bool) float64 {
	if len(other.terms) == 0 {
		return 1
	}
	commonest := func(n float64) (fraction float64) {
		listed := p.stats.Frequencies
		for _, frequency := range listed[:int(min(n, float64(len(listed))))] {
			fraction += frequency
		}
		return fraction + (1-p.listedFraction())*min(max(n-float64(len(listed)), 0)/max(p.distinct()-float64(len(listed)), 1), 1)
	}
	picked, present := max(min(other.estimate, keys), 1), 1-p.stats.NullFraction
	expected := present * picked / max(keys, 1)
	if upwards {
		return commonest(picked) / expected
	}
	return expected / max(present-commonest(max(keys-picked, 0)), 1/max(p.size, 1))
}

func (st *study) joinBounds(e *edge, pair [2]*catalog.Column) (smallest, largest float64, ok bool) {
	query := model.Query{Joins: []model.Join{{Left: model.ColumnRef{Column: pair[0].Name}, Right: model.ColumnRef{Relation: 1, Column: pair[1].Name}}}}
	var ceilings [2]float64
	for side, s := range []*source{e.left, e.right} {
		// A full list may have had no room for values as frequent as its last.
		if p := st.profile(s, pair[side]); p.known && len(p.stats.Frequencies) > 0 && p.full() {
			ceilings[side] = slices.Min(p.stats.Frequencies)
		}
		relation := model.Relation{Table: model.TableID(s.table.OID)}
		for _, t := range s.terms {
			if t.filter != nil {
				relation.Filters = append(relation.Filters, *t.filter)
			}
		}
		query.Relations = append(query.Relations, relation)
	}
	return st.Observer.Model(st.Database, e.left.table.Table, e.right.table.Table).JoinBounds(query, 0, ceilings)
}

// joinDistinct offers a trial of the key's statistics where neither side is unique.
func (st *study) joinDistinct(e *edge, pair [2]*catalog.Column, side int, factor float64) *Fault {
	p := st.profile(e.side(side), pair[side])
	if !p.known || pair[0].Unique || pair[1].Unique || (p.override == 0 && (factor > 1 || !p.partlyRead())) {
		return nil
	}
	f := distinctFault(p, min(p.distinct()/factor, p.mostDistinct()), true)
	if p.override != 0 {
		f.strength = likely
	}
	return f
}

// acrossTables reports filters on different tables that are each on firm ground, so
// that the error must lie in how they go together.
func (st *study) acrossTables(filtered []*source) *Fault {
	firm := func(t *term) bool {
		if t.column() == nil || t.test() == byMatching {
			return false
		}
		p := st.termProfile(t)
		return p.known && st.changed(p.table) < min(churned*p.size, t.estimate) && (t.column().Unique || p.lists(t.filter) || (t.test() != byList && t.estimate > p.size/50))
	}
	if len(filtered) != 2 || st.partial || len(st.edges) == 0 {
		return nil
	}
	var subjects []string
	for _, s := range filtered {
		if len(s.terms) != 1 || !firm(s.terms[0]) {
			return nil
		}
		subjects = append(subjects, remedy.Subject(s.table, s.terms[0].name))
	}
	return &Fault{
		Cause: Correlated, Blame: subjects[0] + " and " + subjects[1], strength: likely, weight: 1,
		Evidence: "Each table's filter is well covered by recent statistics, so the error starts in the join: the planner takes the two filters to be independent.",
		Instead:  "No statistic helps, as none spans two tables: drop a filter that the other implies, or keep both columns in one table",
	}
}

// joinItself is what is left when the rows that go into a join were estimated well.
func (st *study) joinItself(edges []*edge, factor float64) *Fault {
	i := slices.IndexFunc(edges, func(e *edge) bool { return len(e.pairs) > 0 })
	if i < 0 {
		return nil
	}
	how := fmt.Sprintf("%s times as many", count(factor))
	if factor < 1 {
		how = fmt.Sprintf("%s times fewer", count(1/factor))
	}
	f := &Fault{
		Cause: JoinSkew, Blame: edges[i].String(), strength: likely,
		Evidence: "The rows that go into the join do not account for its error. The planner takes their keys to find as many matches as " +
			"the average key does, and they find " + how + ".",
		Instead: "No statistic helps across a join: look the keys up first and pass them as values, so that the planner can use their frequencies",
	}
	if !st.inputsCounted {
		f.Evidence = "The planner takes the keys of the join's outer rows to find as many matches as the average key does. " +
			"Under the conditions on the inner side they find " + how + "."
	}
	return f
}

// hiddenTables looks at the tables of which only the state is known.
func (st *study) hiddenTables() (faults []*Fault) {
	if !st.partial || st.inputsCounted {
		return nil
	}
	for _, table := range st.tables {
		faults = append(faults, neglected(table, st.changed(table)))
	}
	return faults
}

// neglected reports a table that was never analyzed, or has largely changed since.
func neglected(table *facts.Table, changed float64) *Fault {
	switch {
	case table.Pages > 0 && len(table.Largest().Described) == 0:
		return &Fault{
			Cause: Missing, Blame: table.String(), strength: likely, weight: guessWeight, Fixes: ladder(remedy.Analyze{Table: table}),
			Evidence: fmt.Sprintf("%s has never been analyzed with rows in it.", table),
		}
	case changed >= max(table.Sum((*facts.Member).Rows)/2, 1):
		return &Fault{Cause: Stale, Blame: table.String(), strength: likely, weight: 1, Fixes: refresh(table), Evidence: writtenSince(table, changed)}
	default:
		return nil
	}
}
