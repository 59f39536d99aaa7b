package diagnose

import (
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/learn/model"
)

// columnStats are a column's statistics, with what follows from them.
type columnStats struct {
	column
	table *table
	// known says that there are Stats.
	known bool
	model.Stats
	// size is the planner's rows, and sampled those that ANALYZE reads of them.
	size, sampled float64
	target        int
	// option is n_distinct or n_distinct_inherited, and override its value or 0.
	option   string
	override float64
}

// wholeStats are those that joins and grouping use.
func (c column) wholeStats() columnStats {
	t, root := c.Source.Table, c.Source.Table.Members[0]
	s := columnStats{
		column: c, table: t, size: c.Source.Size, sampled: min(c.Source.Size, t.SampleSize(root)), target: t.Target(root, c.Name), option: "n_distinct",
	}
	if t.Children {
		s.option = "n_distinct_inherited"
	}
	s.override = root.Setting(c.Name).Options.Number(s.option, 0)
	if stats := c.Source.Stats[c.Name]; stats != nil {
		s.known, s.Stats = true, *stats
	}
	return s
}

// filterStats are those that a filter uses. They are each partition's own, so the parent's say nothing.
func (c column) filterStats() columnStats {
	s := c.wholeStats()
	if t := s.table; t.Children {
		s.known, s.Stats, s.option = false, model.Stats{}, "n_distinct"
		s.sampled = t.Sum(func(m *facts.Member) float64 { return min(m.Rows(), t.SampleSize(m)) })
		s.override = t.Largest().Setting(c.Name).Options.Number(s.option, 0)
	}
	return s
}

// distinct is the number of values that the planner assumes.
func (s columnStats) distinct() float64 {
	if s.Distinct < 0 {
		return -s.Distinct * s.size
	}
	return max(s.Distinct, 1)
}

// listedFraction is the fraction of the rows that are NULL or a common value.
func (s columnStats) listedFraction() float64 {
	fraction := s.NullFraction
	for _, frequency := range s.Frequencies {
		fraction += frequency
	}
	return min(fraction, 1)
}

func (s columnStats) allListed() bool { return s.listedFraction() >= 0.9999 }

func (s columnStats) unlistedRows() float64 { return (1 - s.listedFraction()) * s.size }

// full reports that the MCV list had no room for more.
func (s columnStats) full() bool { return s.known && len(s.Frequencies) >= s.target && !s.allListed() }

// partlyRead reports that ANALYZE saw too little of the table to be sure of its distinct values.
func (s columnStats) partlyRead() bool { return s.size > off*s.sampled }

// seen is how many of so many rows fall into ANALYZE's sample.
func (s columnStats) seen(rows float64) float64 { return rows * s.sampled / max(s.size, 1) }

// lists reports whether any value that the filter asks for is a common one.
func (s columnStats) lists(filter *model.Filter) bool {
	return filter != nil && slices.ContainsFunc(filter.Values, func(v model.Value) bool { return slices.Contains(s.Common, v) })
}

// extent is the least and the greatest value in the statistics of an ordered column.
func (s columnStats) extent() (least, greatest float64, ok bool) {
	var at []float64
	for _, v := range slices.Concat(s.Common, s.Bounds) {
		at = append(at, v.Num)
	}
	if len(at) == 0 || s.definition().Type.Class().Kind() == model.Categorical {
		return 0, 0, false
	}
	return slices.Min(at), slices.Max(at), true
}

// neverSaw reports that the filter asks for what is outside the statistics.
func (s columnStats) neverSaw(filter *model.Filter) bool {
	least, greatest, ordered := s.extent()
	switch {
	case filter == nil || !s.known:
		return false
	case filter.Op == model.Range:
		return ordered && ((filter.Low != nil && filter.Low.At >= greatest) || (filter.High != nil && filter.High.At <= least))
	case filter.Op == model.In:
		return slices.ContainsFunc(filter.Values, func(v model.Value) bool {
			return (ordered && (v.Num > greatest || v.Num < least)) || (s.allListed() && !slices.Contains(s.Common, v))
		})
	default:
		return filter.Op == model.IsNull && s.NullFraction == 0
	}
}

// mostDistinct bounds the column's distinct values by its rows, its foreign key and,
// for whole numbers, its extent.
func (s columnStats) mostDistinct() float64 {
	most := s.size
	for _, reference := range s.table.Members[0].Foreign {
		if reference.Column == s.Name && reference.Rows > 0 {
			most = min(most, reference.Rows)
		}
	}
	if least, greatest, ok := s.extent(); ok && s.definition().Type.Class().Kind() == model.Discrete {
		most = min(most, greatest-least+1)
	}
	return most
}
