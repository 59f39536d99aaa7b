package steering

import (
	"math"
	"math/bits"
	"slices"

	"gonum.org/v1/gonum/stat"
)

// This file compares steered executions with the others.

const (
	// maxRuns are kept of each kind.
	maxRuns = 2048
	// leastRuns of each kind come before any gain is believed, and leastGain is its least factor.
	leastRuns = 4
	leastGain = 1.25
	// leastScore is in standard deviations: chance gets there about once in a hundred looks.
	leastScore = 2.3
	// A part of the executions is harmed beyond harmFactor times its time, plus harmSlackMS for the steering itself.
	harmFactor  = 1.5
	harmSlackMS = 0.5
	// recentRuns show whether an active rule still pays.
	recentRuns = 30
)

// run is one execution. values is a hash of its values.
type run struct {
	ms     float64
	rows   int64
	values uint64
}

// evidence has the latest executions that were steered, and those that a trial left alone.
type evidence struct{ steered, control []run }

func (e *evidence) add(r run, steered bool) {
	runs := &e.control
	if steered {
		runs = &e.steered
	}
	*runs = append((*runs)[max(len(*runs)-maxRuns+1, 0):], r)
}

// fewest is the number of runs of the rarer kind.
func (e *evidence) fewest() int { return min(len(e.steered), len(e.control)) }

func (e *evidence) groupBy(key func(run) uint64) map[uint64]*evidence {
	groups := map[uint64]*evidence{}
	for i, r := range slices.Concat(e.steered, e.control) {
		if groups[key(r)] == nil {
			groups[key(r)] = &evidence{}
		}
		groups[key(r)].add(r, i < len(e.steered))
	}
	return groups
}

func byValues(r run) uint64 { return r.values }

// bySize puts row counts together that are within a factor of about 8.
func bySize(r run) uint64 { return uint64(bits.Len64(uint64(max(r.rows, 0)))+2) / 3 }

// strata hold like against like: values that ran both ways against themselves, and all others against each other.
func (e *evidence) strata() (strata []*evidence) {
	rest := &evidence{}
	for _, group := range e.groupBy(byValues) {
		if group.fewest() > 0 {
			strata = append(strata, group)
		} else {
			rest.steered, rest.control = append(rest.steered, group.steered...), append(rest.control, group.control...)
		}
	}
	if rest.fewest() > 0 {
		strata = append(strata, rest)
	}
	return strata
}

// comparison has the mean times without steering and with it, for the same mix of values.
type comparison struct {
	beforeMS, afterMS float64
	// score is their difference, in standard deviations of what dealing the runs out anew would give.
	score float64
}

func compare(strata []*evidence, scale func(float64) float64) (c comparison) {
	var runs, variance float64
	for _, s := range strata {
		steered, control := times(s.steered, scale), times(s.control, scale)
		n := float64(len(steered) + len(control))
		runs += n
		c.beforeMS += n * mean(control)
		c.afterMS += n * mean(steered)
		variance += n * n * varianceOf(slices.Concat(steered, control)) * (1/float64(len(steered)) + 1/float64(len(control)))
	}
	if variance > 0 {
		c.score = (c.beforeMS - c.afterMS) / math.Sqrt(variance)
	}
	c.beforeMS, c.afterMS = c.beforeMS/max(runs, 1), c.afterMS/max(runs, 1)
	return c
}

// compare scores the times, in which a few slow values show, and their logarithms, in which one stall drowns nothing.
func (e *evidence) compare() comparison {
	strata := e.strata()
	c := compare(strata, asIs)
	c.score = max(c.score, compare(strata, math.Log1p).score)
	return c
}

func (c comparison) clearGain() bool {
	return c.score >= leastScore && c.beforeMS >= leastGain*c.afterMS
}

func harmed(steeredMS, controlMS float64) bool { return steeredMS > harmFactor*controlMS+harmSlackMS }

// endsSuffer reports that the quickest executions or the slowest have become slower. The slowest of
// few is chance, so that keeps a rule on trial and does not end it.
func (e *evidence) endsSuffer() bool {
	return slices.ContainsFunc([]float64{0.1, 0.9}, func(q float64) bool { return harmed(quantile(e.steered, q), quantile(e.control, q)) })
}

// harm returns the median times of some values, or some size of result, that steering clearly slows down.
func (e *evidence) harm() (beforeMS, afterMS float64, found bool) {
	for _, key := range []func(run) uint64{byValues, bySize} {
		for _, group := range e.groupBy(key) {
			if group.fewest() >= leastRuns && harmed(quantile(group.steered, 0.25), quantile(group.control, 0.75)) {
				return quantile(group.control, 0.5), quantile(group.steered, 0.5), true
			}
		}
	}
	return 0, 0, false
}

// recent is the mean of the latest steered executions, and the least that it may be but for chance.
func (e *evidence) recent() (meanMS, leastMS float64) {
	if len(e.steered) < recentRuns {
		return 0, 0
	}
	latest := times(e.steered[len(e.steered)-recentRuns:], asIs)
	return mean(latest), mean(latest) - leastScore*math.Sqrt(varianceOf(latest)/recentRuns)
}

func asIs(ms float64) float64 { return ms }

func times(runs []run, scale func(float64) float64) []float64 {
	scaled := make([]float64, len(runs))
	for i, r := range runs {
		scaled[i] = scale(r.ms)
	}
	return scaled
}

func quantile(runs []run, q float64) float64 {
	sorted := times(runs, asIs)
	slices.Sort(sorted)
	return sorted[int(math.Round(q*float64(len(sorted)-1)))]
}

func mean(x []float64) float64 { return stat.Mean(x, nil) }

func varianceOf(x []float64) float64 { return stat.Variance(x, nil) }
