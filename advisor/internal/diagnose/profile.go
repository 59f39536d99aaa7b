package diagnose

import (
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/parser"
)

// describe states a term in the model's words, with the server's help for computed constants.
func (st *study) describe(t *term) {
	if t.column() == nil || len(t.predicates) != len(t.conditions) {
		return
	}
	shape := parser.Shape{Plain: true, From: []parser.Source{st.statement.Shape.From[t.source.index]}}
	for _, predicate := range t.predicates {
		predicate.Column = parser.Column{Name: t.name}
		shape.Conjuncts = append(shape.Conjuncts, parser.Conjunct{Predicate: &predicate})
	}
	alone := *st.statement
	alone.Shape = &shape
	var evaluations probe.Evaluations
	translate := func() {
		if query := alone.Query(&evaluations, st.Observer.Mask()); !query.Opaque && len(query.Relations[0].Filters) == 1 {
			t.filter = &query.Relations[0].Filters[0]
		}
	}
	translate()
	var results []catalog.Result
	for i, statement := range alone.Evaluate(&evaluations) {
		st.questions = append(st.questions, lookup{statement, evaluations.Pending[i], func(result catalog.Result) {
			if results = append(results, result); len(results) == len(evaluations.Pending) {
				evaluations.Settle(results)
				translate()
			}
		}})
	}
}

// test is how the planner reads the statistics for a term.
type test uint8

const (
	// byMatching tries the condition on the few values that the statistics hold, or guesses.
	byMatching test = iota
	// byList looks values up in the MCV list.
	byList
	// byHistogram measures a range.
	byHistogram
	// byFraction takes the fraction of NULLs, or of all but a few values.
	byFraction
)

func (t *term) test() test {
	if len(t.predicates) != len(t.conditions) || len(t.computed) > 0 {
		return byMatching
	}
	test := byFraction
	for _, predicate := range t.predicates {
		switch predicate.Op {
		case parser.Equal, parser.In, parser.Any:
			return byList
		case parser.Like:
			return byMatching
		case parser.Less, parser.LessEqual, parser.Greater, parser.GreaterEqual, parser.Between:
			test = byHistogram
		}
	}
	return test
}

// values is how many values a byList term asks for.
func (t *term) values() float64 {
	if t.filter == nil {
		return 1
	}
	return float64(max(len(t.filter.Values), 1))
}

// profile is a column's statistics, with what follows from them.
type profile struct {
	table  *facts.Table
	column *catalog.Column
	// known says that there are statistics of the whole table.
	known bool
	stats model.Stats
	// size is the planner's rows, and sampled those that ANALYZE reads of them.
	size, sampled float64
	target        int
	// override is the column's n_distinct option, or 0.
	override float64
}

// profile describes the statistics that joins and grouping use.
func (st *study) profile(s *source, column *catalog.Column) profile {
	root, option := s.table.Members[0], "n_distinct"
	if s.table.Children {
		option = "n_distinct_inherited"
	}
	p := profile{
		table: s.table, column: column, known: column.Stats != nil, size: s.size, sampled: min(s.size, s.table.SampleSize(root)),
		target: s.table.Target(root, column.Name), override: root.Setting(column.Name).Options.Number(option, 0),
	}
	if p.known {
		alone := catalog.Table{Columns: []catalog.Column{*column}}
		own := func(_ *catalog.Table, c *catalog.Column) *catalog.Stats { return c.Stats }
		p.stats = *probe.ModelTable(&alone, own, st.Observer.Mask()).Columns[0].Stats
	}
	return p
}

// termProfile describes those that a filter uses. They are each partition's own, so
// the parent's say nothing.
func (st *study) termProfile(t *term) profile {
	column, table := *t.column(), t.source.table
	if !table.Children {
		return st.profile(t.source, &column)
	}
	column.Stats = nil
	p := st.profile(t.source, &column)
	p.sampled = table.Sum(func(m *facts.Member) float64 { return min(m.Rows(), table.SampleSize(m)) })
	p.override = table.Largest().Setting(column.Name).Options.Number("n_distinct", 0)
	return p
}

// distinct is the number of values that the planner assumes.
func (p profile) distinct() float64 {
	if p.stats.Distinct < 0 {
		return -p.stats.Distinct * p.size
	}
	return max(p.stats.Distinct, 1)
}

// listedFraction is the fraction of the rows that are NULL or a common value.
func (p profile) listedFraction() float64 {
	fraction := p.stats.NullFraction
	for _, frequency := range p.stats.Frequencies {
		fraction += frequency
	}
	return min(fraction, 1)
}

func (p profile) unlistedRows() float64 { return (1 - p.listedFraction()) * p.size }

// full reports that the MCV list had no room for more.
func (p profile) full() bool {
	return len(p.stats.Frequencies) >= p.target && p.listedFraction() < 0.9999
}

// partlyRead reports that ANALYZE saw too little of the table to be sure of its distinct values.
func (p profile) partlyRead() bool { return p.size > off*p.sampled }

// seen is how many of so many rows fall into ANALYZE's sample.
func (p profile) seen(rows float64) float64 { return rows * p.sampled / max(p.size, 1) }

// lists reports whether any value that the filter asks for is a common one.
func (p profile) lists(filter *model.Filter) bool {
	return filter != nil && slices.ContainsFunc(filter.Values, func(v model.Value) bool { return slices.Contains(p.stats.Common, v) })
}

// extent is the least and the greatest value in the statistics of an ordered column.
func (p profile) extent() (least, greatest float64, ok bool) {
	var at []float64
	for _, v := range slices.Concat(p.stats.Common, p.stats.Bounds) {
		at = append(at, v.Num)
	}
	if len(at) == 0 || p.column.Type.Class().Kind() == model.Categorical {
		return 0, 0, false
	}
	return slices.Min(at), slices.Max(at), true
}

// foreign reports that the filter asks for what the statistics have never seen.
func (p profile) foreign(filter *model.Filter) bool {
	least, greatest, ordered := p.extent()
	switch {
	case filter == nil || !p.known:
		return false
	case filter.Op == model.Range:
		return ordered && ((filter.Low != nil && filter.Low.At >= greatest) || (filter.High != nil && filter.High.At <= least))
	case filter.Op == model.In:
		return slices.ContainsFunc(filter.Values, func(v model.Value) bool {
			return (ordered && (v.Num > greatest || v.Num < least)) || (p.listedFraction() > 0.9999 && !slices.Contains(p.stats.Common, v))
		})
	default:
		return filter.Op == model.IsNull && p.stats.NullFraction == 0
	}
}

// mostDistinct bounds the column's distinct values by its rows, its foreign key and,
// for whole numbers, its extent.
func (p profile) mostDistinct() float64 {
	most := p.size
	for _, reference := range p.table.Members[0].Foreign {
		if reference.Column == p.column.Name && reference.Rows > 0 {
			most = min(most, reference.Rows)
		}
	}
	if least, greatest, ok := p.extent(); ok && p.column.Type.Class().Kind() == model.Discrete {
		most = min(most, greatest-least+1)
	}
	return most
}

// learned returns the size of a term as other statements have shown it: counted for the
// same values, or read off a synopsis that has proved itself.
func (st *study) learned(t *term) (claim, bool) {
	if t.filter == nil || (len(st.sources) == 1 && len(t.source.terms) == 1) {
		return claim{}, false
	}
	table := t.source.table.Table
	query := model.Query{Relations: []model.Relation{{Table: model.TableID(table.OID), Filters: []model.Filter{*t.filter}}}}
	answer := st.Observer.Model(st.Database, table).Ask(query, t.estimate)
	if rows, recalled := answer.Count(); recalled {
		return claim{Truth: judge.Truth{Rows: rows}, sure: true}, true
	}
	// What a synopsis knows of some values says little of another.
	return claim{Truth: judge.Truth{Rows: float64(answer.Guess)}, sure: true, about: true}, answer.Basis == model.Supported && t.filter.Op == model.Range
}
