package wavelet

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
)

// probability is a coefficient with its probability of being kept.
type probability struct {
	Coefficient
	odds float64
}

// flipCoins keeps each coefficient with its odds, divided by them so that its
// mean stays the same. Independent coins would meet the budget only on average.
// Laying the odds end to end in random order and keeping those hit by a comb of
// unit spacing gives the same odds, and never more than m.
func flipCoins(probabilities []probability, m int, seed uint64) []Coefficient {
	random := rand.New(rand.NewPCG(seed, 0x77617665))
	random.Shuffle(len(probabilities), func(i, j int) { probabilities[i], probabilities[j] = probabilities[j], probabilities[i] })
	var kept []Coefficient
	toTooth := random.Float64()
	for _, c := range probabilities {
		if toTooth -= c.odds; toTooth < 0 && len(kept) < m {
			kept = append(kept, Coefficient{c.Index, c.Value / c.odds})
			toTooth++
		}
	}
	return kept
}

// minL2Odds makes the odds proportional to the normalised magnitudes, giving
// what the largest cannot use beyond 1 to the others.
func minL2Odds(ranked []Coefficient, m int) []probability {
	tails := make([]float64, len(ranked)+1)
	for i, c := range slices.Backward(ranked) {
		tails[i] = tails[i+1] + math.Abs(c.Normalized())
	}
	var probabilities []probability
	certain := 0
	for i, c := range ranked {
		odds := math.Abs(c.Normalized()) / tails[certain] * float64(m-certain)
		if odds >= 1 && i == certain {
			odds = 1
			certain++
		}
		if odds > 0 {
			probabilities = append(probabilities, probability{c, odds})
		}
	}
	return probabilities
}

// minRelVarOdds solves MinRelVar with odds in steps of 1/q. Each coefficient
// needs one step, so the finest levels go until that takes half the budget at most.
func minRelVarOdds(coefficients []float64, m int, sanityBound float64) (probabilities []probability, caveat string) {
	q := 10
	if m > 2048 {
		q = 4 // the tables grow with q, and the time with its square
	}
	n, nonzero := len(coefficients), 0
	for i, c := range coefficients {
		if c != 0 {
			nonzero++
		}
		if nonzero > q*m/2 {
			n = 1 << level(i)
			caveat = fmt.Sprintf("only the coarsest %d of %d coefficients were candidates", n, len(coefficients))
			break
		}
	}
	p := newVariancePlan(coefficients[:n], q, q*m, sanityBound)
	return p.assign(0, len(p.least[0])-1, nil), caveat
}

// variancePlan is the dynamic programme of MinRelVar. Nodes from n on are the
// entries of the series.
type variancePlan struct {
	coefficients []float64
	q, budget    int
	norm         []float64   // the smallest squared entry below a node, or the bound's square
	least        [][]float64 // by node and steps: the least worst relative variance
}

func newVariancePlan(coefficients []float64, q, budget int, sanityBound float64) *variancePlan {
	n, sizes := len(coefficients), inverse(coefficients)
	for i, x := range sizes {
		sizes[i] = math.Abs(x)
	}
	if sanityBound == 0 {
		sanityBound = max(slices.Sorted(slices.Values(sizes))[n/10], 1)
	}
	p := &variancePlan{coefficients, q, budget, make([]float64, 2*n), make([][]float64, 2*n)}
	exact := []float64{0}
	for i, size := range sizes {
		p.norm[n+i], p.least[n+i] = math.Pow(max(size, sanityBound), 2), exact
	}
	for node := n - 1; node >= 0; node-- {
		p.norm[node] = min(p.norm[max(2*node, 1)], p.norm[2*node+1])
		p.solve(node)
	}
	return p
}

// side is a child's table, with what its parent's variance adds to every entry.
type side struct {
	least []float64
	added float64
}

// sides returns a node's children when it takes own steps. Node 0 has one child.
func (p *variancePlan) sides(node, own int) (left, right side) {
	var variance float64
	if c := p.coefficients[node]; own > 0 {
		variance = float64(p.q-own) / float64(own) * c * c
	}
	right = side{p.least[2*node+1], variance / p.norm[2*node+1]}
	if node == 0 {
		return side{least: []float64{0}}, right
	}
	return side{p.least[2*node], variance / p.norm[2*node]}, right
}

// choices returns the fewest and the most steps that a node can take itself.
func (p *variancePlan) choices(node int) (fewest, most int) {
	if p.coefficients[node] == 0 {
		return 0, 0
	}
	return 1, p.q
}

// fraction hands out steps to two children one at a time, and reports the result
// for each total from 0 to limit. Both tables fall, so giving each step to the
// side that is worse is optimal.
func fraction(left, right side, limit int, report func(toLeft, toRight int, worst float64)) {
	for l, r := 0, 0; l+r <= limit; {
		a, b := left.least[l]+left.added, right.least[r]+right.added
		report(l, r, max(a, b))
		leftFull, rightFull := l == len(left.least)-1, r == len(right.least)-1
		switch {
		case leftFull && rightFull:
			return
		case rightFull || (!leftFull && a >= b):
			l++
		default:
			r++
		}
	}
}

func (p *variancePlan) solve(node int) {
	fewest, most := p.choices(node)
	left, right := p.sides(node, most)
	usable := min(most+len(left.least)+len(right.least)-2, p.budget)
	least := slices.Repeat([]float64{math.Inf(1)}, usable+1)
	for own := fewest; own <= most; own++ {
		left, right = p.sides(node, own)
		fraction(left, right, usable-own, func(l, r int, worst float64) {
			least[own+l+r] = min(least[own+l+r], worst)
		})
	}
	for steps := 1; steps <= usable; steps++ {
		least[steps] = min(least[steps], least[steps-1])
	}
	p.least[node] = least
}

// assign appends the odds of a subtree's best use of some steps.
func (p *variancePlan) assign(node, steps int, probabilities []probability) []probability {
	if node >= len(p.coefficients) || steps == 0 {
		return probabilities
	}
	var taken, toLeft, toRight int
	best := math.Inf(1)
	for own, most := p.choices(node); own <= most; own++ {
		left, right := p.sides(node, own)
		fraction(left, right, steps-own, func(l, r int, worst float64) {
			if worst <= best {
				best, taken, toLeft, toRight = worst, own, l, r
			}
		})
	}
	if taken > 0 {
		probabilities = append(probabilities, probability{Coefficient{node, p.coefficients[node]}, float64(taken) / float64(p.q)})
	}
	return p.assign(2*node+1, toRight, p.assign(2*node, toLeft, probabilities))
}
