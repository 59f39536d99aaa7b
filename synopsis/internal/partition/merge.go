package partition

import (
	"fmt"

	"github.com/pgfeedback/pgfeedback/synopsis"
)

// link is a run in a list. Its index is that of its first point.
type link struct {
	Run
	previous, next int32
}

// GreedyMerge starts with a run for each point and joins the neighbours that
// add least error until m are left, in O(n log n).
func GreedyMerge(points []synopsis.Point, m int, shape Shape) Cuts {
	n := len(points)
	if n <= m {
		return everyPoint(n)
	}
	links := make([]link, n)
	for i, p := range points {
		links[i] = link{shape.Single(p), int32(i - 1), int32(i + 1)}
	}
	// A pair is queued under its right run, which the join removes.
	pairs := newQueue(n)
	for right := int32(1); int(right) < n; right++ {
		pairs.set(right, shape.joinCost(links, right))
	}
	for range n - m {
		right := pairs.pop()
		left, next := links[right].previous, links[right].next
		links[left].Absorb(&links[right].Run)
		links[left].next = next
		if int(next) < n {
			links[next].previous = left
			pairs.set(next, shape.joinCost(links, next))
		}
		if left > 0 {
			pairs.set(left, shape.joinCost(links, left))
		}
	}
	cuts := make(Cuts, 0, m)
	for i := 0; i < n; i = int(links[i].next) {
		cuts = append(cuts, i)
	}
	return cuts
}

// joinCost is the error added by joining a run to the one before it.
func (s Shape) joinCost(links []link, right int32) float64 {
	b := &links[right]
	a := &links[b.previous]
	joined := a.Run
	joined.Absorb(&b.Run)
	if s == Line && b.next-b.previous == 2 {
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
