package density

import (
	"math"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/solve"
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
	// sampleRows is how many rows ANALYZE reads by default: 300 × default_statistics_target.
	sampleRows = 30_000
)

// Variances on the log scale, and what scales them. No theory fixes these: they were
// tuned on the accuracy benchmark (docs/accuracy.md).
const (
	leastWander, wanderPerMisfit         = 0.05, 8.0  // of the trend, over the whole column
	fewRows, misfitOfFewRows             = 10, 0.1    // a misfit on so few rows counts so little
	leastOwnVariance, samplingVariance   = 0.002, 0.3 // of a cell; the latter falls with ANALYZE's rows in it
	valueVariance, unknownVariance       = 0.05, 1    // of a value in the MCV list, and of one that is not
	tiedVariance                         = 1e-6       // of a step where values have no order
	tailWeight, jumpSize                 = 0.25, 2    // how fast a large step stops being penalised
	countingVariance, outlierWeight      = 0.02, 0.01 // of a count of one row, and for each squared residual
	doubtedOutlierWeight, exactDoubt     = 20.0, 0.02 // the same for a doubted count; less doubt is none
	doubtVariance, earlyDoubtVariance    = 0.05, 25   // for each squared doubt
	firstIndirectVariance, leastIndirect = 0.1, 0.005 // before and after the residuals show it
	// Heavy tails start in robustRound, doubted counts come in fully in settledRound,
	// and from then on a gain below leastGain of the cost, plus noGain, ends the fit.
	robustRound, settledRound, leastGain, noGain = 2, 3, 0.02, 0.1
)

// fit finds the fractions prior·exp(trend + own). The trend is a random walk over
// the cells, with heavy-tailed steps; own is each cell's independent part. Both
// are fitted to the logarithms of the counts, so no fraction can turn negative and
// small ranges count as much as large ones.
type fit struct {
	*grid
	limits
	ends
	// following are the cells that follow the trend.
	following span
	counts    []count
	spans     []span
	// x holds each cell's trend, then each cell's own part.
	x []float64
	// A priori variances, and the precisions that reweighting makes of them.
	// Step i leads from cell i-1 to cell i.
	stepVariance, ownVariance, stepPrecision, ownPrecision []float64

	fraction, sums, marks []float64
	// The factorised preconditioner.
	load, pivot []float64
}

// count is an observation as the solver sees it.
type count struct {
	*Observation
	spans []span
	// residual is the error on the log scale; slope its derivative by the fraction.
	residual, slope, precision float64
}

// Fit corrects prior by the observations, and compacts the result. present is
// the time of the latest on the column's own axis, or Timeless.
func Fit(prior *Distribution, observations []Observation, present float64, into Compaction) *Distribution {
	if len(observations) == 0 {
		return prior
	}
	limits := findLimits(prior, observations, present)
	observations = limits.open(observations)
	f := newFit(newGrid(prior, observations), limits, observations)
	f.run()
	for i := range f.counts {
		if c := &f.counts[i]; c.exact() && (c.Filter.Point() || c.Filter.Op == IsNull) {
			f.fraction[c.spans[0].from] = c.Rows / c.Size
		}
	}
	d := f.compact(into)
	d.learnBias(prior, observations)
	return d
}

func (o *Observation) exact() bool { return !o.AtLeast && !o.Indirect && o.Doubt < exactDoubt }

func newFit(g *grid, limits limits, observations []Observation) *fit {
	n := len(g.cells)
	vector := func() []float64 { return make([]float64, n) }
	f := &fit{
		grid: g, limits: limits, following: limits.cellsWithin(g),
		x: make([]float64, 2*n), fraction: vector(), sums: make([]float64, n+1), marks: make([]float64, n+1),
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
	f.ends = f.findEnds()
	f.setVariances()
	return f
}

// setVariances trusts the prior about as far as the observations agree with it.
func (f *fit) setVariances() {
	wander := leastWander + wanderPerMisfit*f.misfit()/float64(len(f.counts))
	for i := range f.cells {
		f.ownVariance[i] = f.varianceOfCell(i)
		if i > 0 {
			f.stepVariance[i] = f.varianceOfStep(i, wander)
		}
	}
}

// misfit sums how far the prior is from the ranges' counts, each at most about 1.
func (f *fit) misfit() (sum float64) {
	for _, c := range f.counts {
		if square := c.residual * c.residual; c.Filter.Op == Range {
			sum += min(square*c.Rows/(c.Rows+fewRows), 1) + misfitOfFewRows*min(square, 1)
		}
	}
	return sum
}

func (f *fit) varianceOfCell(i int) float64 {
	c := f.cells[i]
	sampled := leastOwnVariance + samplingVariance/(c.fraction*min(f.prior.rows, sampleRows)+1)
	switch {
	case i == len(f.cells)-1, c.single && !c.common:
		return unknownVariance
	case c.single:
		return sampled + valueVariance
	case f.prior.scale == Nominal:
		return valueVariance
	}
	return sampled
}

func (f *fit) varianceOfStep(i int, wander float64) float64 {
	from, to := f.cells[i-1], f.cells[i]
	switch {
	case f.prior.scale == Nominal:
		return tiedVariance
	case i == len(f.cells)-1:
		return unknownVariance
	case f.sought(i) != f.sought(i-1) && f.prior.Ranged():
		return freeVariance
	}
	// A step's length is the mean of its part of the cells and its part of the rows.
	return wander * (1/float64(len(f.cells)) + (to.fraction+from.fraction)/2) / 2
}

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
		if gain := solve.Descend(f.x, step, 4, from, f.cost); round >= settledRound && gain < leastGain*from+noGain {
			return
		}
	}
}

// reweigh makes the tails heavy, by iteratively reweighted least squares: what has
// turned out large is penalised less.
func (f *fit) reweigh(round int) {
	precision := func(variance, x float64) float64 {
		if round >= robustRound || math.Abs(x) > jumpSize { // The search may start with a jump.
			variance += tailWeight * x * x
		}
		return 1 / variance
	}
	for i := range f.cells {
		f.ownPrecision[i] = precision(f.ownVariance[i], f.x[len(f.cells)+i])
		if i > 0 {
			f.stepPrecision[i] = precision(f.stepVariance[i], f.x[i]-f.x[i-1])
		}
	}
	indirect := f.indirectVariance(round)
	for i := range f.counts {
		f.counts[i].precision = f.counts[i].Weight / f.counts[i].variance(round, indirect)
	}
	f.counts[len(f.counts)-1].precision = 1 / sizeVariance
}

func (c *count) variance(round int, indirect float64) float64 {
	doubt, square := min(c.Doubt, 1), c.residual*c.residual
	if round < robustRound {
		square = 0
	}
	variance := exactVariance + countingVariance/(c.Rows+1) + (outlierWeight+doubtedOutlierWeight*doubt)*square + doubtVariance*doubt*doubt
	if round < settledRound {
		variance += earlyDoubtVariance * doubt * doubt
	}
	if c.Indirect {
		variance += indirect + 1/(c.Rows+1) + tailWeight*square
	}
	return variance
}

func (f *fit) indirectVariance(round int) float64 {
	var squares []float64
	for _, c := range f.counts {
		if c.Indirect && c.Rows > 0 {
			squares = append(squares, c.residual*c.residual)
		}
	}
	if round < robustRound {
		return firstIndirectVariance
	}
	return leastIndirect + min(4*solve.Quantile(squares, 0.5), 1)
}

// follows is 1 for a cell that follows the trend, and 0 for NULL, which has no neighbours, or past a limit.
func (f *fit) follows(cell int) float64 {
	if cell < int(f.following.from) || cell >= int(f.following.to) {
		return 0
	}
	return 1
}

// cost evaluates x: it sets the fractions and each count's residual and slope.
func (f *fit) cost() (cost float64) {
	n := len(f.cells)
	for i, c := range f.cells {
		own := f.x[n+i]
		f.fraction[i] = c.fraction * math.Exp(min(f.follows(i)*f.x[i]+own, 60))
		f.sums[i+1] = f.sums[i] + f.fraction[i]
		cost += own * own * f.ownPrecision[i]
		if i > 0 {
			step := f.x[i] - f.x[i-1]
			cost += step * step * f.stepPrecision[i]
		}
	}
	for i := range f.counts {
		c := &f.counts[i]
		fraction := max(c.sum(f.sums), 1e-15)
		c.residual, c.slope = solve.LogError(fraction*c.Size, c.Rows)
		if c.slope /= fraction; c.AtLeast && c.residual > 0 {
			c.residual, c.slope = 0, 0
		}
		cost += c.residual * c.residual * c.precision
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
