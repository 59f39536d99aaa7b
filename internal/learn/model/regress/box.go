package regress

import (
	"math"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/solve"
)

// MaxSides is the most sides that a Design may have.
const MaxSides = 14

// Open is the end of an interval that has none.
const Open = 50.0

// Probit is the point below which a standard normal variable has probability p.
func Probit(p float64) float64 { return -math.Sqrt2 * math.Erfcinv(2*solve.Clamp(p, 1e-9, 1-1e-9)) }

// probability is that of a standard normal variable lying between a and b.
func probability(a, b float64) float64 {
	if a+b < 0 {
		a, b = -b, -a
	}
	if b > 20 {
		return math.Erfc(a/math.Sqrt2) / 2
	}
	return (math.Erfc(a/math.Sqrt2) - math.Erfc(b/math.Sqrt2)) / 2
}

func normalDensity(x float64) float64 {
	if math.Abs(x) > 20 {
		return 0
	}
	return math.Exp(-x*x/2) / (math.Sqrt2 * math.SqrtPi)
}

// box is the probability that correlated standard normal variables all lie in their
// intervals. It conditions on one after another, each time taking the others to
// be still normal (the approximation of Mendell and Elston).
type box struct {
	n         int
	low, high [MaxSides]float64
	// cov is the upper triangle of the correlations; logProbability overwrites it.
	cov   [MaxSides][MaxSides]float64
	steps [MaxSides]truncation

	// The derivatives of the last logProbability, set by differentiate.
	byLow, byHigh [MaxSides]float64
	byCov         [MaxSides][MaxSides]float64
}

// truncation is a standard normal variable cut to [a, b], after scaling by sd.
type truncation struct {
	sd, a, b float64
	// atA and atB are its densities at the ends; excess is its second moment less 1.
	atA, atB, mean, excess float64
}

func (t *truncation) pull() float64   { return t.mean / t.sd }
func (t *truncation) shrink() float64 { return (t.mean*t.mean - t.excess) / (t.sd * t.sd) }

const (
	leastVariance = 1e-4
	// farthest keeps an all but impossible interval within reach of arithmetic.
	farthest = 7
)

func (x *box) logProbability() float64 {
	var mean [MaxSides]float64
	product := 1.0
	for i := range x.n {
		t, row := &x.steps[i], &x.cov[i]
		variance := max(row[i], leastVariance)
		t.sd = math.Sqrt(variance)
		t.a, t.b = (x.low[i]-mean[i])/t.sd, (x.high[i]-mean[i])/t.sd
		back := max(t.a-farthest, 0) + min(t.b+farthest, 0)
		t.a, t.b = t.a-back, t.b-back
		z := probability(t.a, t.b)
		product *= z
		t.atA, t.atB = normalDensity(t.a)/z, normalDensity(t.b)/z
		t.mean, t.excess = t.atA-t.atB, t.a*t.atA-t.b*t.atB
		for j := i + 1; j < x.n; j++ {
			// Correlations learned pair by pair need not be possible together.
			if limit := variance * max(x.cov[j][j], leastVariance); row[j]*row[j] > limit {
				row[j] = math.Copysign(math.Sqrt(limit), row[j])
			}
		}
		pull, shrink := t.pull(), t.shrink()
		for j := i + 1; j < x.n; j++ {
			mean[j] += row[j] * pull
			for k := j; k < x.n; k++ {
				x.cov[j][k] -= row[j] * row[k] * shrink
			}
		}
	}
	return math.Log(product)
}

// differentiate runs the last logProbability backwards (reverse-mode differentiation):
// byX is the derivative of its result by X.
func (x *box) differentiate() {
	var byMean [MaxSides]float64
	for i := x.n - 1; i >= 0; i-- {
		t := &x.steps[i]
		byPull, byShrink := x.undoConditioning(i, &byMean)
		byA, byB := t.byEnds(byPull, byShrink)
		x.byLow[i] = byA / t.sd
		x.byHigh[i] = byB / t.sd
		byMean[i] = -(byA + byB) / t.sd
		if x.cov[i][i] > leastVariance {
			x.byCov[i][i] = -(byA*t.a + byB*t.b + byPull*t.pull() + 2*byShrink*t.shrink()) / (2 * t.sd * t.sd)
		}
	}
}

// undoConditioning goes back over what step i did to the later means and covariances.
func (x *box) undoConditioning(i int, byMean *[MaxSides]float64) (byPull, byShrink float64) {
	row, byRow := &x.cov[i], &x.byCov[i]
	pull, shrink := x.steps[i].pull(), x.steps[i].shrink()
	clear(byRow[:x.n])
	for j := i + 1; j < x.n; j++ {
		byPull += byMean[j] * row[j]
		byRow[j] += byMean[j] * pull
		for k := j; k < x.n; k++ {
			by := x.byCov[j][k]
			byShrink -= by * row[j] * row[k]
			byRow[j] -= by * row[k] * shrink
			byRow[k] -= by * row[j] * shrink
		}
	}
	return byPull, byShrink
}

// byEnds adds what a and b do to the step's own probability, to its mean and to its excess.
func (t *truncation) byEnds(byPull, byShrink float64) (byA, byB float64) {
	byExcess := -byShrink / (t.sd * t.sd)
	byMean := byPull/t.sd - 2*t.mean*byExcess
	byA = t.atA * (-1 + byMean*(t.mean-t.a) + byExcess*(1-t.a*t.a+t.excess))
	byB = t.atB * (1 + byMean*(t.b-t.mean) + byExcess*(t.b*t.b-1-t.excess))
	return byA, byB
}
