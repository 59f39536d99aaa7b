package serial

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/synopsis"
	"github.com/pgfeedback/pgfeedback/synopsis/internal/partition"
	"github.com/pgfeedback/pgfeedback/synopsis/internal/wire"
)

// Method is the class of histograms that Build searches.
type Method int

const (
	// Optimal searches all serial histograms.
	Optimal Method = iota
	// EndBiased gives some of the most and least frequent values a bucket each,
	// and leaves the others unlisted.
	EndBiased
)

// Options configure Build. The zero value is the default.
type Options struct {
	Method Method
}

// Validate reports a setting that is out of range.
func (o Options) Validate() error {
	if o.Method != Optimal && o.Method != EndBiased {
		return fmt.Errorf("unknown serial histogram method %d", o.Method)
	}
	return nil
}

// maxCells bounds the search of Optimal, which is cubic.
const maxCells = 512

// Build makes the histogram of least squared error among those of at most
// budget numbers. That error is also what its estimate of the column's
// self-join, the largest join that its frequencies allow, falls short by.
func Build(data synopsis.Distribution, budget int, opts Options) (*Histogram, error) {
	if err := opts.Validate(); err != nil {
		return nil, err
	}
	if _, err := wire.Afford(budget, 1, "a serial histogram's first bucket"); err != nil {
		return nil, err
	}
	r := rank(data.Points())
	if listed := r.listAll(opts.Method, budget); listed != nil || len(r.points) == 0 {
		return newHistogram(data.Domain(), listed, 0), nil
	}
	best, caveat := r.bestEndBiased(budget), ""
	if opts.Method == Optimal {
		best, caveat = r.bestSerial(budget, best)
	}
	others := r.points[best.high : len(r.points)-best.low]
	h := newHistogram(data.Domain(), best.listed, partition.Rows(others)/float64(len(others)))
	h.caveat = caveat
	return h, nil
}

// ranking is the points by falling frequency.
type ranking struct {
	points       []synopsis.Point
	sum, squares []float64 // before each point, of the frequency less the median
}

func rank(points []synopsis.Point) ranking {
	r := ranking{slices.Clone(points), make([]float64, len(points)+1), make([]float64, len(points)+1)}
	slices.SortFunc(r.points, func(a, b synopsis.Point) int {
		return cmp.Or(cmp.Compare(b.Frequency, a.Frequency), cmp.Compare(a.Value, b.Value))
	})
	// Summing outwards from the median keeps a huge frequency's square from
	// swamping the sums of the stretches that leave it out.
	mid := len(points) / 2
	for i := mid; i < len(points); i++ {
		f := r.points[i].Frequency - r.points[mid].Frequency
		r.sum[i+1], r.squares[i+1] = r.sum[i]+f, r.squares[i]+f*f
	}
	for i := mid - 1; i >= 0; i-- {
		f := r.points[i].Frequency - r.points[mid].Frequency
		r.sum[i], r.squares[i] = r.sum[i+1]-f, r.squares[i+1]-f*f
	}
	return r
}

// unlistedError is the error of one bucket for all but the high most frequent
// and the low least frequent values.
func (r ranking) unlistedError(high, low int) float64 {
	end := len(r.points) - low
	sum := r.sum[end] - r.sum[high]
	return max(r.squares[end]-r.squares[high]-sum*sum/float64(end-high), 0)
}

// listAll returns buckets that list every value with its true frequency, which
// makes ranges exact too, or nil if the budget does not pay for that.
func (r ranking) listAll(method Method, budget int) []bucket {
	n := len(r.points)
	var cuts partition.Cuts
	for i := 0; i < n && len(cuts) <= budget-n; i++ {
		if i == 0 || method == EndBiased || r.points[i].Frequency != r.points[i-1].Frequency {
			cuts = append(cuts, i)
		}
	}
	if len(cuts) > budget-n {
		return nil
	}
	return bucketsOf(cuts.Split(r.points))
}

// layout is a histogram that lists the high most frequent values and the low least.
type layout struct {
	high, low int
	listed    []bucket
	error     float64
}

func (r ranking) bestEndBiased(budget int) layout {
	n := len(r.points)
	count := min((budget-1)/2, n-1)
	best := layout{error: math.Inf(1)}
	for low := 0; low <= count; low++ {
		if e := r.unlistedError(count-low, low); e < best.error {
			best = layout{high: count - low, low: low, error: e}
		}
	}
	best.listed = append(singletons(r.points[:best.high]), singletons(r.points[n-best.low:])...)
	return best
}

// bestSerial tries every way to share the budget between the values and the
// buckets of the two ends, and returns the fallback if none beats it.
func (r ranking) bestSerial(budget int, fallback layout) (best layout, caveat string) {
	n := len(r.points)
	reach := min(budget-2, n-1)
	if reach < 1 {
		return fallback, ""
	}
	rarest := slices.Clone(r.points[n-reach:])
	slices.Reverse(rarest)
	top, bottom := newEnd(r.points[:reach]), newEnd(rarest)

	best = fallback
	var chosen []int
	for i, high := range top.bounds {
		for j, low := range bottom.bounds {
			spare := budget - 1 - high - low // for the listed buckets' frequencies
			if high+low >= n || spare < 0 {
				break
			}
			middle := r.unlistedError(high, low)
			for p := min(i, 1); p <= min(i, spare-min(j, 1)) && middle < best.error; p++ {
				q := min(j, spare-p)
				if e := middle + top.table.Error(i, p) + bottom.table.Error(j, q); e < best.error {
					best, chosen = layout{high: high, low: low, error: e}, []int{i, p, j, q}
				}
			}
		}
	}
	if chosen != nil {
		best.listed = append(top.buckets(chosen[0], chosen[1]), bottom.buckets(chosen[2], chosen[3])...)
	}
	if reach > maxCells && best.error > 0 {
		caveat = fmt.Sprintf("bucket bounds were tried at up to %d of the %d ranks at each end", maxCells, reach)
	}
	return best, caveat
}

// end is the values that may be listed at one end of the ranking, outermost
// first, in cells that no bucket divides.
type end struct {
	points []synopsis.Point
	bounds partition.Cuts // where each cell starts, and where the last ends
	table  partition.Table
}

func newEnd(points []synopsis.Point) end {
	// Half the bounds follow the frequencies; the others are evenly spaced, so
	// that the budget can still be used up.
	bounds := partition.GreedyMerge(points, maxCells/2, partition.Flat)
	spaced := maxCells / 2
	if len(points) <= maxCells {
		spaced = len(points)
	}
	for i := range spaced {
		bounds = append(bounds, i*len(points)/spaced)
	}
	slices.Sort(bounds)
	bounds = slices.Compact(bounds)

	var cells []partition.Run
	for _, part := range bounds.Split(points) {
		cells = append(cells, partition.Flat.Over(part))
	}
	return end{points, append(bounds, len(points)), partition.Solve(cells, len(cells), partition.Flat)}
}

// buckets returns the best m buckets for the first cells.
func (e end) buckets(cells, m int) []bucket {
	cuts := e.table.Cuts(cells, m)
	for i, cell := range cuts {
		cuts[i] = e.bounds[cell]
	}
	return bucketsOf(cuts.Split(e.points[:e.bounds[cells]]))
}

func singletons(points []synopsis.Point) []bucket {
	return bucketsOf(slices.Collect(slices.Chunk(points, 1)))
}

func bucketsOf(parts [][]synopsis.Point) []bucket {
	list := make([]bucket, len(parts))
	for i, part := range parts {
		list[i].frequency = partition.Rows(part) / float64(len(part))
		for _, p := range part {
			list[i].values = append(list[i].values, p.Value)
		}
	}
	return list
}
