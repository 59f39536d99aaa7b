package density

import (
	"math"
	"sort"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/solve"
)

// Planner reads Stats as PostgreSQL does in var_eq_const, scalarineqsel and
// clauselist_selectivity, but knows of no index that could move the histogram's ends.
type Planner struct {
	scale  Scale
	stats  Stats
	listed map[float64]float64
	// rest is what NULL and the listed values leave, and others counts its values.
	rest, others float64
}

// NewPlanner prepares to answer by stats.
func NewPlanner(scale Scale, stats Stats) *Planner {
	p := &Planner{scale: scale, stats: stats, listed: map[float64]float64{}, rest: 1 - stats.Nulls}
	for i, v := range stats.Common {
		p.listed[v] = stats.Frequencies[i]
		p.rest -= stats.Frequencies[i]
	}
	if stats.Distinct <= 0 {
		stats.Distinct = defaultDistinct
	}
	p.rest, p.others = max(p.rest, 0), max(stats.Distinct-float64(len(stats.Common)), 1)
	return p
}

// Fraction is the fraction of the rows that the planner expects f to match.
func (p *Planner) Fraction(f *Filter) float64 {
	switch f.Op {
	case IsNull:
		return p.stats.Nulls
	case Range:
		return p.within(f)
	}
	fraction := 0.0
	for _, v := range f.Values {
		fraction += p.equal(v)
	}
	if f.Op == NotIn {
		fraction = 1 - p.stats.Nulls - fraction
	}
	return solve.Clamp(fraction, 0, 1)
}

func (p *Planner) equal(v float64) float64 {
	if fraction, ok := p.listed[v]; ok {
		return fraction
	}
	if n := len(p.stats.Frequencies); n > 0 {
		return min(p.rest/p.others, p.stats.Frequencies[n-1])
	}
	return p.rest / p.others
}

func (p *Planner) within(f *Filter) float64 {
	fraction := 0.0
	for i, v := range p.stats.Common {
		if f.Matches(v) {
			fraction += p.stats.Frequencies[i]
		}
	}
	low, high := p.below(f.Low), p.below(f.High)
	if p.scale == Whole {
		high = p.below(f.High - 1)
	}
	// Both ends are taken as inclusive, which adds the rows of one average value.
	if len(p.stats.Bounds) > 1 && p.others > 1 {
		low = max(low-1/p.others, 0)
	}
	return fraction + p.rest*max(high-low, 0)
}

// below is the part of the histogram that lies up to x.
func (p *Planner) below(x float64) float64 {
	bounds := p.stats.Bounds
	if math.IsInf(x, 0) {
		return max(math.Copysign(1, x), 0)
	}
	if len(bounds) < 2 {
		return 0.5
	}
	buckets, part := float64(len(bounds)-1), 0.0
	if i := sort.Search(len(bounds), func(i int) bool { return bounds[i] > x }); i == len(bounds) {
		part = 1
	} else if i > 0 {
		part = (float64(i-1) + (x-bounds[i-1])/(bounds[i]-bounds[i-1])) / buckets
	}
	// The planner suspects the ends of being out of date.
	return solve.Clamp(part, 0.01/buckets, 1-0.01/buckets)
}
