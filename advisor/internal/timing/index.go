package timing

import (
	"cmp"
	"iter"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor/internal/copies"
	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

const (
	// A scan is wasteful if it discards wastedFraction of what it reads, and leastWasted rows in all.
	wastedFraction = 0.9
	leastWasted    = 1000
	// maxWasteful bounds the scans for which an index is tried, and maxKeys its columns.
	maxWasteful = 2
	maxKeys     = 5
	// maxArms bounds the indexes that are tried for the arms of a scan's ORs.
	maxArms = 3
	// maxRanges bounds the ranges of one scan that each get to lead an index.
	maxRanges = 2
	// A column with at most maxStates values is taken for a state, whose literals do not change between executions.
	maxStates = 20
	// A value that is expected in commonFraction of the rows may get an index of its own.
	commonFraction = 0.002
)

// waste is how many rows a scan read in vain. Of a plan that was stopped only the cost is known.
func waste(scan *plan.Node) float64 {
	switch {
	case scan.Filter == "":
		return 0
	case scan.Loops == nil:
		return scan.Cost
	case scan.Removed < wastedFraction*(scan.Removed+scan.ActualRows):
		return 0
	}
	return scan.Removed * *scan.Loops
}

// indexes are for the most wasteful scans, each from that scan's own conditions and order.
func (s *search) indexes() iter.Seq[remedy.Index] {
	tree := plan.Link(s.shown())
	return func(yield func(remedy.Index) bool) {
		for _, w := range s.wastefulScans() {
			member := memberOf(w.scan, w.table)
			order := orderOf(member, tree, w.scan)
			own := s.indexesFor(w.table, member, w.scan.Comparisons(), order)
			for _, step := range slices.Concat(s.advisedFor(w.table, w.scan), own, s.indexesForArms(w.table, w.scan), s.indexesForStates(w.table, w.scan, order)) {
				if !yield(step) {
					return
				}
			}
			if len(own) == 0 || !slices.ContainsFunc(s.ignored, remedy.Fix{own[0]}.Same) {
				continue
			}
			s.gap("The planner would not use this: " + remedy.Fix{own[0]}.Words().Summary + ".")
			if step, ok := s.indexForValue(w.table, tree, w.scan); ok && !yield(step) {
				return
			}
		}
	}
}

// indexForValue is for a scan in index order that the planner keeps to even beside a better
// index, because it takes a common value's rows to be everywhere. A partial index costs less still.
func (s *search) indexForValue(table *facts.Table, tree *plan.Tree, scan *plan.Node) (remedy.Index, bool) {
	member := memberOf(scan, table)
	step := remedy.Index{Table: table}
	var predicates []string
	for _, c := range scan.Comparisons() {
		if c.Test == plan.Equality && c.Predicate != "" {
			predicates = append(predicates, c.Predicate)
		}
	}
	step.Predicate = strings.Join(predicates, " AND ")
	for _, key := range orderOf(member, tree, scan) {
		step.Keys = append(step.Keys, s.expression(key))
	}
	common := scan.Rows >= commonFraction*member.Rows()
	return step, common && !s.HideValues && len(predicates) > 0 && len(step.Keys) > 0
}

// indexesForStates are for a condition such as state <> 'done', which no key serves, or none together
// with the order. As the predicate of a partial index it does.
func (s *search) indexesForStates(table *facts.Table, scan *plan.Node, order []string) []remedy.Index {
	var states, others []plan.Comparison
	for _, c := range scan.Comparisons() {
		column := table.Column(c.Column)
		picksStates := c.Test == plan.Exclusion || c.Test == plan.List || c.Test == plan.Range
		if picksStates && c.Predicate != "" && column != nil && column.Stats != nil && remedy.Distinct(table, column) <= maxStates {
			states = append(states, c)
		} else {
			others = append(others, c)
		}
	}
	if len(states) == 0 || s.HideValues {
		return nil
	}
	steps := s.indexesFor(table, memberOf(scan, table), others, order)
	if len(steps) == 0 {
		steps = []remedy.Index{{Table: table, Keys: []remedy.Expression{s.expression(states[0].SQL)}}}
	}
	for i := range steps {
		for _, c := range states {
			steps[i].Predicate = strings.TrimPrefix(steps[i].Predicate+" AND "+c.Predicate, " AND ")
		}
	}
	return steps
}

type wasteful struct {
	table *facts.Table
	scan  *plan.Node
}

func (s *search) wastefulScans() (scans []wasteful) {
	for _, table := range s.tables {
		for _, scan := range scansOf(s.shown(), table) {
			if waste(scan) >= leastWasted {
				scans = append(scans, wasteful{table, scan})
			}
		}
	}
	slices.SortStableFunc(scans, func(a, b wasteful) int { return cmp.Compare(waste(b.scan), waste(a.scan)) })
	return scans[:min(len(scans), maxWasteful)]
}

// advisedFor are the indexes for other findings that begin with one of the scan's conditions.
// They go first, so that a table does not get two where one will do.
func (s *search) advisedFor(table *facts.Table, scan *plan.Node) (steps []remedy.Index) {
	for _, advised := range s.advisedIndexes {
		step := advised.(remedy.Index)
		leads := func(c plan.Comparison) bool { return step.Keys[0].SQL == keyFor(c) }
		if step.Table == table && slices.ContainsFunc(scan.Comparisons(), leads) {
			steps = append(steps, step)
		}
	}
	return steps
}

// keyFor spells the key of an index that serves a comparison.
func keyFor(c plan.Comparison) string {
	if c.Test == plan.Prefix {
		// The default operator class serves LIKE only in the C collation.
		return termKey(c.Term) + " text_pattern_ops"
	}
	return termKey(c.Term)
}

func termKey(term plan.Term) string {
	if term.Column == "" {
		return "(" + term.SQL + ")"
	}
	return term.SQL
}

// indexesFor puts the equalities first. After them a B-tree serves either the order or one more
// condition, so both are offered. A test for NULL would spoil the order as a key, and is the predicate.
func (s *search) indexesFor(table *facts.Table, member *facts.Member, comparisons []plan.Comparison, order []string) (steps []remedy.Index) {
	keys := map[plan.Test][]string{}
	var predicates []string
	for _, c := range comparisons {
		key := keyFor(c)
		keys[c.Test] = append(keys[c.Test], key)
		switch {
		case c.Test == plan.Null && c.Column != "":
			predicates = append(predicates, key+" IS NULL")
		case c.Test == plan.NotNull && table.Column(c.Column) != nil && !table.Column(c.Column).NotNull:
			predicates = append(predicates, key+" IS NOT NULL")
		}
	}
	offer := func(method string, sql []string) {
		step := remedy.Index{Table: table, Method: method, Predicate: strings.Join(predicates, " AND ")}
		for _, key := range sql {
			repeated := func(e remedy.Expression) bool { return key == e.SQL || strings.HasPrefix(key, e.SQL+" ") }
			if len(step.Keys) < maxKeys && !slices.ContainsFunc(step.Keys, repeated) {
				step.Keys = append(step.Keys, s.expression(key))
			}
		}
		if len(step.Keys) > 0 && !exists(member, step) {
			steps = append(steps, step)
		}
	}
	if len(order) > 0 {
		offer("", slices.Concat(keys[plan.Equality], order))
	}
	narrowing := slices.Concat(keys[plan.Equality], keys[plan.List])
	ranges := slices.Compact(keys[plan.Range])
	for _, key := range ranges[:min(len(ranges), maxRanges)] {
		offer("", append(slices.Clone(narrowing), key))
	}
	switch {
	case len(ranges) > 0:
	case len(narrowing) > 0:
		offer("", narrowing)
	default:
		offer("", slices.Concat(keys[plan.Null], keys[plan.NotNull]))
	}
	if prefixed := keys[plan.Prefix]; len(prefixed) > 0 {
		offer("", slices.Concat(keys[plan.Equality], prefixed[:1]))
	}
	if contained := keys[plan.Containment]; len(contained) > 0 {
		offer("gin", contained[:1])
	}
	return steps
}

// indexesForArms are for an OR, which reads the whole table if one of its arms lacks an index.
func (s *search) indexesForArms(table *facts.Table, scan *plan.Node) (steps []remedy.Index) {
	for _, arms := range scan.Disjunctions() {
		for _, arm := range arms {
			steps = append(steps, s.indexesFor(table, memberOf(scan, table), arm, nil)...)
		}
	}
	return steps[:min(len(steps), maxArms)]
}

// orderOf is the order in which a LIMIT wants a scan's rows: that of the sort above it, or else of the index that it walks.
func orderOf(member *facts.Member, tree *plan.Tree, scan *plan.Node) (keys []string) {
	if !tree.UnderLimit(scan) {
		return nil
	}
	for _, key := range tree.Order(scan) {
		keys = append(keys, termKey(key.Term)+key.Order)
	}
	walked := slices.IndexFunc(member.Indexes, func(index facts.Index) bool { return index.Name == scan.Index && index.Method == "btree" })
	if len(keys) == 0 && walked >= 0 {
		return copies.Keys(member.Indexes[walked])
	}
	return keys
}

// exists reports that a whole index begins with the step's keys.
func exists(member *facts.Member, step remedy.Index) bool {
	return step.Predicate == "" && slices.ContainsFunc(member.Indexes, func(index facts.Index) bool {
		keys := copies.Keys(index)
		same := func(key string, e remedy.Expression) bool { return key == e.SQL }
		return index.Method == cmp.Or(step.Method, "btree") && !strings.Contains(index.Tail, " WHERE ") &&
			slices.EqualFunc(keys[:min(len(keys), len(step.Keys))], step.Keys, same)
	})
}

// ignoresIndex reports that the fix makes an index which the plan does not read.
func ignoresIndex(p *plan.Plan, fix remedy.Fix) bool {
	for n := range p.Root.All() {
		for _, one := range fix {
			step, ok := one.(remedy.Index)
			made := func(m *facts.Member) bool { return n.Index != "" && n.Index == step.Name(m) }
			if ok && slices.ContainsFunc(step.Table.Members, made) {
				return false
			}
		}
	}
	return fix.Any(func(t remedy.Traits) bool { return t.Burden == remedy.AddsIndex })
}
