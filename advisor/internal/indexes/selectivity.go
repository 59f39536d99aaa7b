package indexes

import (
	"cmp"
	"math"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
)

// guesses are the fractions of rows that pass each test, where no statistics tell.
var guesses = map[test]float64{other: 0.5, equal: 0.01, list: 0.03, bound: 0.3, null: 0.5, notNull: 0.9, unequal: 0.8, search: 0.005}

const (
	// A column with at most maxStates values is taken for a state, such as a status or a kind.
	maxStates = 20
	// rarest keeps a fraction above 0, so that it can be scaled.
	rarest = 1e-9
	// mostGuessed keeps one below 1 likewise.
	mostGuessed = 0.95
)

func (s scope) stats(key facts.Key) *catalog.Stats {
	if column := s.column(key); column != nil {
		return column.Stats
	}
	return nil
}

func (s scope) tableRows() float64 { return s.table.Sum((*facts.Member).Rows) }

// distinct is the number of a key's values, or the fallback.
func (s scope) distinct(key facts.Key, fallback float64) float64 {
	switch stats := s.stats(key); {
	case stats == nil || stats.Distinct == 0:
		return fallback
	case stats.Distinct < 0:
		return max(-stats.Distinct*s.tableRows(), 1)
	default:
		return stats.Distinct
	}
}

// width is the mean bytes of a key. An expression is taken to pick a part of a wide column.
func (s scope) width(key facts.Key) float64 {
	if stats := s.stats(key); stats != nil {
		return float64(stats.Width)
	}
	e := parse(key.Expression)
	if columns := s.columns(e); len(columns) == 1 && e.GetFuncCall() != nil {
		return s.width(facts.Key{Column: columns[0]})
	}
	return guessedWidth
}

// isState reports a column whose few values are part of the application, as a key's are not.
func (s scope) isState(key facts.Key) bool {
	if s.column(key) == nil || strings.HasSuffix(key.Column, "_id") || strings.HasSuffix(key.Column, "Id") {
		return false
	}
	return s.column(key).Type.Enum || s.distinct(key, math.Inf(1)) <= maxStates
}

// isUnique reports a column in which a value has a row or two, and none has many.
func (s scope) isUnique(key facts.Key) bool {
	const leastDistinct, commonest = 0.5, 1e-4
	stats := s.stats(key)
	return stats != nil && -stats.Distinct >= leastDistinct && every(stats.Frequencies, func(f float64) bool { return f <= commonest })
}

func (s scope) selectivity(c *condition) (keeps float64, guessed bool) {
	stats := s.stats(c.key)
	if stats == nil {
		if len(c.values) == 1 && (c.values[0] == "t" || c.values[0] == "f") {
			return guesses[other], true
		}
		return guesses[c.test], true
	}
	distinct, present := s.distinct(c.key, 1), 1-stats.NullFraction
	uncommon, matching := present, 0.0
	for _, frequency := range stats.Frequencies {
		uncommon -= frequency
	}
	for _, text := range c.values {
		if i := slices.Index(stats.Common, text); i >= 0 && i < len(stats.Frequencies) {
			matching += stats.Frequencies[i]
		} else {
			matching += max(uncommon, 0) / max(distinct-float64(len(stats.Common)), 1)
		}
	}
	switch {
	case c.test == null:
		keeps = stats.NullFraction
	case c.test == notNull:
		keeps = present
	case c.test == equal && c.values == nil:
		keeps, guessed = present/distinct, true
	case c.values == nil, c.test == bound, c.test == search, c.test == other:
		keeps, guessed = guesses[c.test]*present, true
	case c.test == unequal:
		keeps = present - matching
	default:
		keeps = matching
	}
	return min(max(keeps, rarest), 1), guessed
}

// together is the fraction of rows that meet all the conditions, if they are independent.
func together(conditions []*condition) float64 {
	keeps := 1.0
	for _, c := range conditions {
		keeps *= c.keeps
	}
	return keeps
}

// calibrate bends the selectivities until together they keep what the plan shows. The guessed
// ones take the difference first, and what is left is put down to all of them.
func calibrate(conditions []*condition, keeps float64) {
	keeps = min(max(keeps, rarest), 1)
	guessed := those(conditions, func(c *condition) bool { return c.guessed })
	bend(guessed, min(keeps/together(without(conditions, guessed)), mostGuessed))
	bend(conditions, keeps)
	for _, c := range conditions {
		for _, arm := range c.arms {
			calibrate(arm, c.keeps/float64(len(c.arms)))
		}
	}
}

func bend(conditions []*condition, keeps float64) {
	if now := together(conditions); now > 0 && now < 1 {
		for _, c := range conditions {
			c.keeps = math.Pow(c.keeps, math.Log(keeps)/math.Log(now))
		}
	}
}

// mostSelectiveFirst orders conditions by their column's values rather than by the one that was
// asked for, so that a query gets the same index for each of its executions.
func (s scope) mostSelectiveFirst(conditions []*condition) []*condition {
	return slices.SortedStableFunc(slices.Values(conditions), func(a, b *condition) int {
		return cmp.Compare(s.distinct(b.key, 1/b.keeps), s.distinct(a.key, 1/a.keeps))
	})
}
