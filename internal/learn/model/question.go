package model

import (
	"cmp"
	"hash/fnv"
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/density"
	"github.com/pgfeedback/pgfeedback/internal/learn/model/regress"
	"github.com/pgfeedback/pgfeedback/internal/learn/model/solve"
)

// key is a hash that names a column, a unit or a weight. Keys of columns and
// units are saved, so how they are derived must never change.
type key = regress.Key

func textKey(text string) key {
	hash := fnv.New64a()
	_, _ = hash.Write([]byte(text))
	return key(hash.Sum64())
}

func columnKey(id TableID, name string) key { return textKey(name).With(uint64(id)) }

// unitKind is what a unit learns about. Its values are saved.
type unitKind uint8

const (
	ofShape unitKind = iota
	ofTable
	ofColumn
	ofSet
	ofJoin
	ofGroups
)

// mostRelations is the widest join that is modelled; a wider one is opaque.
const mostRelations = 16

// spec is what the questions of one unit have in common.
type spec struct {
	id     key
	kind   unitKind
	tables []TableID
	// classes are the sets of columns that the joins make equal.
	classes [][]ref
	// columns are a grouping's keys, or the filtered columns of a column or set.
	columns []ref
}

// ref is a column of one of a spec's tables.
type ref struct {
	column   key
	relation uint8
}

func (r ref) key() key { return r.column.With(uint64(r.relation)) }

func compareRefs(a, b ref) int {
	return cmp.Or(cmp.Compare(a.relation, b.relation), cmp.Compare(a.column, b.column))
}

type filter struct {
	density.Filter
	ref
}

// question is a Query in canonical form: however the statement was written,
// the same relations, joins and filters come out the same.
type question struct {
	spec
	filters []filter
	// sizes are the tables' rows, at least 1.
	sizes []float64
	// identity tells the question from the others of its unit.
	identity key
	// texts are the values of a lone categorical filter.
	texts []string
	// position[i] is where Query.Relations[i] went.
	position [mostRelations]uint8
}

// ask puts q in canonical form. What cannot be modelled is asked of its shape.
func (m *Model) ask(q *Query) *question {
	asked := &question{}
	if q.Opaque || len(q.Relations) == 0 || len(q.Relations) > mostRelations || !m.resolve(q, asked) {
		asked = &question{spec: spec{id: key(q.Shape).With(uint64(ofShape))}, identity: key(q.Constants)}
		for _, r := range q.Relations {
			if m.tables[r.Table] != nil && !slices.Contains(asked.tables, r.Table) && len(asked.tables) < mostRelations {
				asked.tables = append(asked.tables, r.Table)
			}
		}
	}
	for _, id := range asked.tables {
		m.tables[id].used = m.clock
	}
	return asked
}

func (m *Model) resolve(q *Query, asked *question) bool {
	n := len(q.Relations)
	asked.tables, asked.sizes = make([]TableID, n), make([]float64, n)
	if n > 1 && !arrange(q, &asked.position) {
		return false
	}
	for i, r := range q.Relations {
		t, at := m.tables[r.Table], asked.position[i]
		if t == nil {
			return false
		}
		asked.tables[at], asked.sizes[at] = r.Table, max(t.size.rows(), 1)
		for j := range r.Filters {
			c := t.columns[columnKey(r.Table, r.Filters[j].Column)]
			if c == nil || (c.Kind == Categorical && r.Filters[j].Op == Range) || r.Filters[j].Op > IsNull {
				return false
			}
			asked.filters = append(asked.filters, filter{c.translate(&r.Filters[j]), ref{c.id, at}})
			if c.Kind == Categorical {
				asked.noteTexts(r.Filters[j].Values)
			}
		}
	}
	if !m.resolveJoins(q, asked) {
		return false
	}
	for _, g := range q.Groups {
		r, ok := m.resolveRef(q, asked, g)
		if !ok {
			return false
		}
		asked.columns = append(asked.columns, r)
	}
	asked.classify()
	return true
}

func (q *question) noteTexts(values []Value) {
	for _, v := range values {
		q.texts = append(q.texts, v.Text)
	}
}

func (m *Model) resolveRef(q *Query, asked *question, c ColumnRef) (ref, bool) {
	if c.Relation < 0 || c.Relation >= len(q.Relations) {
		return ref{}, false
	}
	id := q.Relations[c.Relation].Table
	r := ref{columnKey(id, c.Column), asked.position[c.Relation]}
	return r, m.column(id, r.column) != nil
}

// classify settles the question's kind, unit and identity.
func (q *question) classify() {
	slices.SortStableFunc(q.filters, func(a, b filter) int { return compareRefs(a.ref, b.ref) })
	switch {
	case len(q.columns) > 0:
		slices.SortFunc(q.columns, compareRefs)
		q.kind, q.columns = ofGroups, slices.Compact(q.columns)
	case len(q.tables) > 1 || len(q.classes) > 0:
		q.kind = ofJoin
	default:
		q.kind = ofTable + unitKind(min(len(q.filters), 2))
		for _, f := range q.filters {
			q.columns = append(q.columns, f.ref)
		}
	}
	q.id = q.hash()
	for i := range q.filters {
		q.identity = q.identity.With(uint64(q.filters[i].hash()))
	}
}

func (s *spec) hash() key {
	id := s.graph().With(uint64(s.kind))
	for _, r := range s.columns {
		id = id.With(uint64(r.key()))
	}
	return id
}

// graph names the tables and their joins.
func (s *spec) graph() (id key) {
	for _, t := range s.tables {
		id = id.With(uint64(t))
	}
	for _, class := range s.classes {
		id = id.With(uint64(classKey(class)))
	}
	return id
}

func (f *filter) hash() key {
	id := f.key().With(uint64(f.Op)).With(math.Float64bits(f.Low)).With(math.Float64bits(f.High))
	for _, v := range f.Values {
		id = id.With(math.Float64bits(v))
	}
	return id
}

func (s *spec) joined() bool { return len(s.tables) > 1 || len(s.classes) > 0 }

func (s *spec) source() Source {
	return [...]Source{FromShape, FromShape, FromColumn, FromColumnSet, FromJoin, FromGroups}[s.kind]
}

// growthSince is how much the answer has grown with its table since s.
func (q *question) growthSince(s *sample) float64 {
	if q.kind == ofShape || q.kind >= ofJoin {
		return 1
	}
	return q.sizes[0] / s.sizes[0]
}

// largest bounds values, so that differences between them stay finite.
const largest = 1e100

func (c *column) number(v Value) float64 {
	if c.Kind == Categorical {
		return float64(textKey(v.Text).With(0) >> 12)
	}
	return solve.Clamp(v.Num, -largest, largest) + 0 // Adding 0 turns -0 into 0.
}

func (c *column) numbers(values []Value) []float64 {
	numbers := make([]float64, len(values))
	for i, v := range values {
		numbers[i] = c.number(v)
	}
	return numbers
}

func (c *column) scale() density.Scale {
	switch c.Kind {
	case Discrete:
		return density.Whole
	case Continuous:
		return density.Real
	}
	return density.Nominal
}

func (c *column) translate(f *Filter) density.Filter {
	switch f.Op {
	case IsNull:
		return density.Filter{Op: density.IsNull}
	case In, NotIn:
		values := c.numbers(f.Values)
		if c.Kind == Discrete {
			values = slices.DeleteFunc(values, func(v float64) bool { return v != math.Floor(v) })
		}
		slices.Sort(values)
		if f.Op == In {
			return density.Filter{Op: density.In, Values: slices.Compact(values)}
		}
		return density.Filter{Op: density.NotIn, Values: slices.Compact(values)}
	}
	low, high := math.Inf(-1), math.Inf(1)
	if f.Low != nil {
		low = c.cut(f.Low.At, !f.Low.Inclusive)
	}
	if f.High != nil {
		high = c.cut(f.High.At, f.High.Inclusive)
	}
	switch {
	case low >= high:
		return density.Filter{Op: density.In}
	case f.Low != nil && high == c.scale().After(low):
		return density.Filter{Op: density.In, Values: []float64{low}}
	}
	return density.Filter{Low: low, High: high}
}

// cut is the least value that is at least x or, if after is set, above x.
func (c *column) cut(x float64, after bool) float64 {
	x = c.number(Value{Num: x})
	switch {
	case c.Kind == Discrete && x != math.Floor(x):
		return math.Ceil(x)
	case after:
		return c.scale().After(x)
	}
	return x
}
