package density

import (
	"math"

	"github.com/pgfeedback/pgfeedback/internal/model/solve"
)

// Observation says that Filter matched Rows out of Size.
type Observation struct {
	Filter     *Filter
	Rows, Size float64
	// Weight is 1 for an ordinary observation.
	Weight float64
	// Doubt is the relative error to expect, because the table has changed
	// since or because Size was itself estimated. A doubted observation counts
	// in full while it agrees with the others, and gives way when it does not.
	Doubt float64
	// AtLeast makes Rows a lower bound; Repeated filters were seen before.
	AtLeast, Repeated bool
	// Indirect observations are noisy even when they agree.
	Indirect bool
}

const (
	// exactVariance is the error allowed to an exact count, on the log scale.
	exactVariance = 0.01 * 0.01
	// sizeVariance is the error allowed to the table's size.
	sizeVariance = 0.02 * 0.02
	// freeVariance lets a cell differ from its neighbour by any amount.
	freeVariance = 16
)

// fit finds the shares prior·exp(trend + own). The trend is a random walk over
// the cells, with heavy-tailed steps; own is each cell's independent part. Both
// are fitted to the logarithms of the counts, so no share can turn negative and
// small ranges count as much as large ones.
type fit struct {
	*grid
	counts []count
	spans  []span
	// x holds each cell's trend, then each cell's own part.
	x []float64
	// A priori variances, and the precisions that reweighting makes of them.
	// Step i leads from cell i-1 to cell i.
	stepVariance, ownVariance, stepPrecision, ownPrecision []float64

	share, sums, marks []float64
	// The factorised preconditioner.
	load, pivot []float64
}

// count is an observation as the solver sees it.
type count struct {
	*Observation
	spans []span
	// miss is the error on the log scale; slope its derivative by the share.
	miss, slope, precision float64
}

// Fit corrects prior by the observations, and compacts the result.
func Fit(prior *Distribution, observations []Observation, into Compaction) *Distribution {
	if len(observations) == 0 {
		return prior
	}
	f := newFit(newGrid(prior, observations), observations)
	f.run()
	for i := range f.counts {
		if c := &f.counts[i]; c.exact() && (c.Filter.Point() || c.Filter.Op == IsNull) {
			f.share[c.spans[0].from] = c.Rows / c.Size
		}
	}
	d := f.compact(into)
	d.learnBias(prior, observations)
	return d
}

func (o *Observation) exact() bool { return !o.AtLeast && !o.Indirect && o.Doubt < 0.02 }

func newFit(g *grid, observations []Observation) *fit {
	n := len(g.cells)
	vector := func() []float64 { return make([]float64, n) }
	f := &fit{
		grid: g, x: make([]float64, 2*n), share: vector(), sums: make([]float64, n+1), marks: make([]float64, n+1),
		stepVariance: vector(), ownVariance: vector(), stepPrecision: vector(), ownPrecision: vector(),
		load: vector(), pivot: vector(), counts: make([]count, 0, len(observations)+1),
	}
	for i := range observations {
		first := len(f.spans)
		f.spans = g.spans(f.spans, observations[i].Filter)
		f.counts = append(f.counts, count{Observation: &observations[i], spans: f.spans[first:]})
	}
	whole := &Observation{Filter: &Filter{Op: NotIn}, Rows: g.prior.rows, Size: g.prior.rows}
	f.counts = append(f.counts, count{Observation: whole, spans: []span{{0, int32(n)}}})
	f.cost()
	f.setVariances()
	return f
}

// setVariances trusts the prior about as far as the observations agree with it.
func (f *fit) setVariances() {
	misfit := 0.0
	for _, c := range f.counts {
		if c.Filter.Op == Range {
			misfit += min(c.miss*c.miss*c.Rows/(c.Rows+10), 1) + min(c.miss*c.miss, 1)/10
		}
	}
	wander := 0.05 + 8.0*misfit/float64(len(f.counts))
	n := len(f.cells)
	for i, c := range f.cells {
		sampled := min(c.share*f.prior.rows, c.share*sampleRows)
		f.ownVariance[i] = 0.002 + 0.3/(sampled+1)
		switch {
		case c.single && !c.common:
			f.ownVariance[i] = 1
		case c.single:
			f.ownVariance[i] += 0.05
		case f.prior.scale == Nominal:
			f.ownVariance[i] = 0.05
		}
		if i == 0 {
			continue
		}
		before := f.cells[i-1]
		switch {
		case f.prior.scale == Nominal:
			f.stepVariance[i] = 1e-6
		case i == n-1:
			f.stepVariance[i] = 1
		case c.outside != before.outside && f.prior.Ranged():
			f.stepVariance[i] = freeVariance
		default:
			f.stepVariance[i] = wander * (1/float64(n) + (c.share+before.share)/2) / 2
		}
	}
	f.ownVariance[n-1] = 1
}

// sampleRows is how many rows ANALYZE reads by default.
const sampleRows = 30_000

func (f *fit) run() {
	f.start()
	solver, gradient := solve.NewConjugate(len(f.x)), make([]float64, len(f.x))
	const rounds, steps = 12, 20
	for round := range rounds {
		f.reweigh(round)
		from := f.cost()
		f.downhill(gradient)
		f.factorise()
		step := solver.Solve(f, gradient, steps)
		for i, s := range step {
			step[i] = solve.Clamp(s, -8, 8)
		}
		if gain := solve.Descend(f.x, step, 4, from, f.cost); round >= 3 && gain < 0.02*from+0.1 {
			return
		}
	}
}

// reweigh makes the tails heavy: what has proved large is penalised less.
func (f *fit) reweigh(round int) {
	n := len(f.cells)
	robust := 0.0
	if round >= 2 {
		robust = 1
	}
	precision := func(variance, x float64) float64 {
		if math.Abs(x) > 2 { // A jump, such as the search may start with.
			return 1 / (variance + 0.25*x*x)
		}
		return 1 / (variance + robust*0.25*x*x)
	}
	for i := range n {
		f.ownPrecision[i] = precision(f.ownVariance[i], f.x[n+i])
		if i > 0 {
			f.stepPrecision[i] = precision(f.stepVariance[i], f.x[i]-f.x[i-1])
		}
	}
	noise := f.indirectVariance(round)
	for i := range f.counts {
		c := &f.counts[i]
		doubt := min(c.Doubt, 1)
		variance := exactVariance + 0.02/(c.Rows+1) + robust*(0.01+20.0*doubt)*c.miss*c.miss
		if variance += doubt * doubt * 0.05; round < 3 {
			variance += 25 * doubt * doubt
		}
		if c.Indirect {
			variance += noise + 1/(c.Rows+1) + robust*c.miss*c.miss/4
		}
		c.precision = c.Weight / variance
	}
	f.counts[len(f.counts)-1].precision = 1 / sizeVariance
}

func (f *fit) indirectVariance(round int) float64 {
	var squares []float64
	for _, c := range f.counts {
		if c.Indirect && c.Rows > 0 {
			squares = append(squares, c.miss*c.miss)
		}
	}
	if round < 2 {
		return 0.1
	}
	return 0.005 + min(4*solve.Quantile(squares, 0.5), 1)
}

// follows is 1 for a cell that follows the trend, and 0 for NULL, which has no neighbours.
func (f *fit) follows(cell int) float64 {
	if cell == len(f.cells)-1 {
		return 0
	}
	return 1
}

// cost evaluates x: it sets the shares and each count's miss and slope.
func (f *fit) cost() (cost float64) {
	n := len(f.cells)
	for i, c := range f.cells {
		own := f.x[n+i]
		f.share[i] = c.share * math.Exp(min(f.follows(i)*f.x[i]+own, 60))
		f.sums[i+1] = f.sums[i] + f.share[i]
		cost += own * own * f.ownPrecision[i]
		if i > 0 {
			step := f.x[i] - f.x[i-1]
			cost += step * step * f.stepPrecision[i]
		}
	}
	for i := range f.counts {
		c := &f.counts[i]
		share := max(c.sum(f.sums), 1e-15)
		c.miss, c.slope = solve.LogError(share*c.Size, c.Rows)
		if c.slope /= share; c.AtLeast && c.miss > 0 {
			c.miss, c.slope = 0, 0
		}
		cost += c.miss * c.miss * c.precision
	}
	return cost
}

// learnBias compares the values that were asked for only once with what their
// neighbours suggested: they are the best guide to values not yet asked for.
func (d *Distribution) learnBias(prior *Distribution, observations []Observation) {
	const latest = 96
	var ratios []float64
	for i := len(observations) - 1; i >= 0 && len(ratios) < latest; i-- {
		o := &observations[i]
		if o.Filter.Op != In || len(o.Filter.Values) == 0 || o.AtLeast || o.Indirect || o.Repeated {
			continue
		}
		expected, rows := 0.0, o.Rows
		for _, v := range o.Filter.Values {
			if prior.IsHeavy(v) {
				rows -= d.Equal(v) * o.Size
			} else {
				expected += d.light(v) * o.Size
			}
		}
		if expected > 0 && rows >= o.Rows/2 {
			ratios = append(ratios, math.Log(max(rows, 0.5)/expected))
		}
	}
	n := float64(len(ratios))
	middle := (solve.Quantile(ratios, 0.3) + solve.Quantile(ratios, 0.5) + solve.Quantile(ratios, 0.7)) / 3
	d.bias = math.Exp(middle * n / (n + 1))
}
