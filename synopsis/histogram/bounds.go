package histogram

import (
	"cmp"
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/synopsis"
	"github.com/pgfeedback/pgfeedback/synopsis/internal/buckets"
	"github.com/pgfeedback/pgfeedback/synopsis/internal/partition"
)

// equiWidth starts each bucket at its first value, and stores neighbouring
// empty buckets as one.
func equiWidth(data synopsis.Distribution, m int) []buckets.Bucket {
	domain, slots := data.Domain(), float64(m)
	extent := domain.Max - domain.Min + domain.Step
	slotOf := func(p synopsis.Point) float64 {
		return min(math.Floor((p.Value-domain.Min)*slots/extent), slots-1)
	}
	var list []buckets.Bucket
	for points := data.Points(); len(points) > 0; {
		slot, n := slotOf(points[0]), 1
		for n < len(points) && slotOf(points[n]) == slot {
			n++
		}
		list = append(list, bucketOf(points[:n]))
		if n < len(points) && slotOf(points[n]) > slot+1 {
			gap := max(domain.Min+(slot+1)*extent/slots, points[n-1].Value+domain.Step)
			if gap > points[n-1].Value && gap < points[n].Value {
				list = append(list, buckets.Bucket{Low: gap, Scale: 1})
			}
		}
		points = points[n:]
	}
	return list
}

// equiDepth aims each bucket at an equal fraction of the rows that are left, so
// that a very common value uses up one bucket and not several.
func equiDepth(data synopsis.Distribution, m int) partition.Cuts {
	var cuts partition.Cuts
	points, left := data.Points(), data.Rows()
	for i := 0; i < len(points); m-- {
		cuts = append(cuts, i)
		if m == 1 {
			break
		}
		target, rows := left/float64(m), points[i].Frequency
		for i++; len(points)-i >= m && rows+points[i].Frequency/2 <= target; i++ {
			rows += points[i].Frequency
		}
		left -= rows
	}
	return cuts
}

func maxDiff(points []synopsis.Point, m int) partition.Cuts {
	if len(points) == 0 {
		return nil
	}
	type jump struct {
		size float64
		at   int
	}
	jumps := []jump{{math.Inf(1), 0}}
	for i := 1; i < len(points); i++ {
		jumps = append(jumps, jump{math.Abs(points[i].Frequency - points[i-1].Frequency), i})
	}
	slices.SortFunc(jumps, func(a, b jump) int { return cmp.Or(cmp.Compare(b.size, a.size), a.at-b.at) })
	cuts := make(partition.Cuts, min(m, len(jumps)))
	for i := range cuts {
		cuts[i] = jumps[i].at
	}
	slices.Sort(cuts)
	return cuts
}
