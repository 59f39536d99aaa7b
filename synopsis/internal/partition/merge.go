package partition

import (
	"fmt"

	"github.com/pgfeedback/pgfeedback/synopsis"
)

// GreedyMerge starts with a run for each point and joins the neighbours that
// add least error until m are left, in O(n log n).
//
// The joins jump all over the input, so a large one would spend most of its time
// on cache misses. It is first merged in stretches that fit the cache, each down
// to no fewer than m runs. Except at the seams, those are joins that merging the
// whole would have made too.
func GreedyMerge(points []synopsis.Point, m int, shape Shape) Cuts {
	if len(points) <= m {
		return everyPoint(len(points))
	}
	const shrink, fewestStretches = 16, 8
	keep := max(m, 512)
	stretch := shrink * keep
	if len(points)/fewestStretches < stretch {
		stretch, keep = len(points), m
	}
	return mergeInStretches(points, m, stretch, keep, shape)
}

func mergeInStretches(points []synopsis.Point, m, stretch, keep int, shape Shape) Cuts {
	var kept []link
	links := make([]link, 0, stretch)
	for start := 0; start < len(points); start += stretch {
		links = links[:0]
		for i := start; i < min(start+stretch, len(points)); i++ {
			links = append(links, link{Run: shape.Single(points[i]), start: int32(i), points: 1})
		}
		kept = append(kept, shape.merge(links, keep)...)
	}
	var cuts Cuts
	for _, l := range shape.merge(kept, m) {
		cuts = append(cuts, int(l.start))
	}
	return cuts
}

// link is a run in a list.
type link struct {
	Run
	start, points  int32
	previous, next int32
}

// merge joins links in place until at most m are left.
func (s Shape) merge(links []link, m int) []link {
	n := int32(len(links))
	// A pair is queued under its right run, which the join removes.
	pairs := newQueue(len(links))
	for i := range n {
		links[i].previous, links[i].next = i-1, i+1
		if i > 0 {
			pairs.set(i, s.joinCost(&links[i-1], &links[i]))
		}
	}
	for range len(links) - m {
		right := &links[pairs.pop()]
		left := &links[right.previous]
		left.Absorb(&right.Run)
		left.points, left.next = left.points+right.points, right.next
		if left.next < n {
			links[left.next].previous = right.previous
			pairs.set(left.next, s.joinCost(left, &links[left.next]))
		}
		if left.previous >= 0 {
			pairs.set(right.previous, s.joinCost(&links[left.previous], left))
		}
	}
	kept := links[:0]
	for i := int32(0); i < n; i = kept[len(kept)-1].next {
		kept = append(kept, links[i])
	}
	return kept
}

// joinCost is the error added by joining two neighbours.
func (s Shape) joinCost(a, b *link) float64 {
	joined := a.Run
	joined.Absorb(&b.Run)
	if s == Line && a.points+b.points == 2 {
		// A line fits any two points. Taking the most alike first keeps a pair
		// from straddling a jump.
		const tieBreak = 1e-9
		return joined.yy * tieBreak
	}
	return s.Error(&joined) - s.Error(&a.Run) - s.Error(&b.Run)
}

// cells are the smallest pieces that a slower algorithm may arrange.
type cells struct {
	runs   []Run
	starts Cuts
	caveat string
}

// coarsen returns a cell for each point if there are at most limit, and
// otherwise limit cells made by greedy merging.
func coarsen(points []synopsis.Point, limit int, shape Shape) cells {
	c := cells{starts: GreedyMerge(points, limit, shape)}
	c.runs = make([]Run, len(c.starts))
	for i, part := range c.starts.Split(points) {
		c.runs[i] = shape.Over(part)
	}
	if len(points) > limit {
		c.caveat = fmt.Sprintf("%d values were first merged greedily into %d runs", len(points), limit)
	}
	return c
}

// toPoints turns cuts between cells into cuts between points.
func (c cells) toPoints(cuts Cuts) (Cuts, string) {
	for i, cell := range cuts {
		cuts[i] = c.starts[cell]
	}
	return cuts, c.caveat
}
