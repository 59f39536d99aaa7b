package draw

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/pg/value"
)

// taste says which kind of execution to make up. All are shares from 0 to 1.
type taste struct {
	// key is how common the row's other values are. Rows are drawn, so a large customer is drawn more often.
	key float64
	// state and part are how common a state is, and a word, an element or a JSON field.
	state, part float64
	// reach is how much of the table a range covers. The past that precedes a moment is all the rest, unless early is set.
	reach float64
	early bool
}

// tastes begin with what applications ask most: a rare state, such as what is yet to be done, and
// the latest rows. The later ones serve where the number of rows speaks against those.
var tastes = []taste{
	{key: 0.8, state: 0, part: 0, reach: 0.02},
	{key: 0.5, state: 0.5, part: 0.3, reach: 0.1},
	{key: 0.1, state: 1, part: 0, reach: 0.005},
	{key: 0.4, state: 0, part: 0, reach: 0.002, early: true},
	{key: 0.2, state: 0.3, part: 0, reach: 0.001, early: true},
	{key: 0.95, state: 0.7, part: 0.7, reach: 0.4},
	{key: 0.6, state: 1, part: 1, reach: 0.9, early: true},
}

// listed is how many items an array is given.
const listed = 3

// picks are the values of one execution.
type picks struct {
	values map[int]Value
	// keys has the values of columns such as tenant_id, which the samples of other tables take too.
	keys    map[string]string
	guessed bool
}

func at[T any](items []T, share float64) T {
	return items[max(0, min(int(share*float64(len(items))), len(items)-1))]
}

func countsOf(values []string) map[string]int {
	counts := map[string]int{}
	for _, v := range values {
		counts[v]++
	}
	return counts
}

// rarestFirst returns the different values.
func rarestFirst(values []string, counts map[string]int) []string {
	sorted := slices.Sorted(maps.Keys(countsOf(values)))
	slices.SortStableFunc(sorted, func(a, b string) int { return counts[a] - counts[b] })
	return sorted
}

func (s *subject) valuesAt(rows []int) []string {
	values := make([]string, len(rows))
	for i, row := range rows {
		values[i] = s.values[row]
	}
	return values
}

func (s *sample) allRows() []int {
	rows := make([]int, s.rows)
	for i := range rows {
		rows[i] = i
	}
	return rows
}

// narrow keeps the rows that pass, unless none does.
func narrow(rows []int, pass func(row int) bool) []int {
	if kept := slices.DeleteFunc(slices.Clone(rows), func(row int) bool { return !pass(row) }); len(kept) > 0 {
		return kept
	}
	return rows
}

// pick chooses one row, and gives the conditions values that it satisfies.
func (s *sample) pick(t taste, p *picks) {
	rows := s.allRows()
	commonness := make([]float64, s.rows)
	for _, one := range s.subjects {
		counts := countsOf(one.values)
		switch equal := one.with(equals); {
		case len(one.with(differs)) > 0:
			others := rarestFirst(one.values, counts)
			first := slices.Index(others, at(others, 1-t.state))
			// One value is spared, however long the list.
			excluded := p.give(one.with(differs), slices.Concat(others[first:], others[:first])[:max(1, len(others)-1)])
			rows = narrow(rows, func(row int) bool { return !slices.Contains(excluded, one.values[row]) })
		case len(equal) == 0 || one.bounded():
		case equal[0].isState():
			state := at(rarestFirst(one.valuesAt(rows), counts), t.state)
			rows = narrow(rows, func(row int) bool { return one.values[row] == state })
		default:
			for row, v := range one.values {
				commonness[row] += float64(counts[v]) * float64(len(counts))
			}
		}
	}
	edges := map[*subject]int{}
	for _, one := range s.subjects {
		edge, open := one.openEnd(t, s.allRows())
		if !open {
			continue
		}
		passes := func(row int) bool {
			return one.ranks[row] != one.ranks[edge] && (one.ranks[row] > one.ranks[edge]) == (len(one.with(above)) > 0)
		}
		if !slices.ContainsFunc(rows, passes) {
			edge = at(one.ascending(slices.Clone(rows)), 0.5)
		}
		edges[one], rows = edge, narrow(rows, passes)
	}
	slices.SortStableFunc(rows, func(a, b int) int { return cmp.Compare(commonness[a], commonness[b]) })
	row := at(rows, t.key)
	for _, one := range s.subjects {
		equal := one.listFrom(row, t)
		if edge, open := edges[one]; open {
			equal = []string{one.values[edge]}
			p.give(slices.Concat(one.with(above), one.with(below)), equal)
		} else if one.bounded() {
			one.giveWindow(p, one.ascending(s.allRows()), row, t)
		}
		p.giveEqual(one.with(equals), equal)
		for _, c := range one.conditions {
			if c.test >= like {
				p.givePart(c, one.values, row, t)
			}
		}
	}
}

func (s *subject) ascending(rows []int) []int {
	slices.SortStableFunc(rows, func(a, b int) int { return s.ranks[a] - s.ranks[b] })
	return rows
}

// openEnd returns the row that bounds a range with only one end.
func (s *subject) openEnd(t taste, rows []int) (edge int, open bool) {
	from, until := len(s.with(above)) > 0, len(s.with(below)) > 0
	if from == until {
		return 0, false
	}
	class := s.conditions[0].columns[0].Type.Class()
	past := class == value.Date || class == value.Timestamp || class == value.Timestamptz
	if from || (past && !t.early) {
		return at(s.ascending(rows), 1-t.reach), true
	}
	return at(s.ascending(rows), t.reach), true
}

func (s *subject) giveWindow(p *picks, ascending []int, row int, t taste) {
	middle := slices.Index(ascending, row)
	half := max(1, int(t.reach*float64(len(ascending))/2))
	p.give(s.with(above), []string{s.values[ascending[max(middle-half, 0)]]})
	p.give(s.with(below), []string{s.values[ascending[min(middle+half, len(ascending)-1)]]})
}

// listFrom returns the row's value and then the others, those that are about as common first.
func (s *subject) listFrom(row int, t taste) []string {
	values := rarestFirst(s.values, countsOf(s.values))
	own := slices.Index(values, s.values[row])
	before, after := values[:own], values[own+1:]
	slices.Reverse(before)
	if t.state > 0 {
		return slices.Concat(values[own:own+1], before, after)
	}
	return slices.Concat(values[own:], before)
}

// give hands out the values in turn, and returns those that it used.
func (p *picks) give(conditions []*condition, values []string) []string {
	next := 0
	for _, c := range conditions {
		for _, n := range c.params {
			if _, given := p.values[n]; given {
				continue
			}
			if c.array {
				p.values[n] = Value{Text: arrayOf(values[:min(len(values), listed)])}
				next = max(next, listed)
				continue
			}
			p.values[n] = Value{Text: values[next%len(values)], Type: c.typeOfParams()}
			next++
		}
	}
	return values[:min(next, len(values))]
}

func (p *picks) giveEqual(conditions []*condition, values []string) {
	if len(conditions) == 0 {
		return
	}
	if c := conditions[0]; c.bare() && strings.HasSuffix(c.columns[0].Name, "_id") {
		name := c.columns[0].Name + " " + c.columns[0].Type.SQL
		if key, known := p.keys[name]; known {
			values = append([]string{key}, values...)
		}
		p.keys[name] = values[0]
	}
	p.give(conditions, values)
}
