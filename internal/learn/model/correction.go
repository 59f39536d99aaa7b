package model

import (
	"cmp"
	"maps"
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/density"
	"github.com/pgfeedback/pgfeedback/internal/learn/model/regress"
	"github.com/pgfeedback/pgfeedback/internal/learn/model/solve"
)

// pool is a family of units that learn from one another: the column sets of a
// table, or all join graphs. Groupings only build on a pool.
type pool struct {
	units map[key]*unit
	backlog
	fit   *sharedFit
	bytes int
	// voids are found with each fit, and before the next one if voidsDue is set.
	voids    []*void
	voidsDue bool
}

// sharedFit holds the weights that a pool's units share, with the inputs that
// they were fitted against. A correction is only right for those inputs, so it
// keeps using them while the columns go on learning.
type sharedFit struct {
	weights regress.Weights
	// scores are the units' scores, summed for each of their links.
	scores map[key]score
	// examples counts the samples used: each unit's latest, up to quota. Of
	// those, recent came after their unit's last change.
	examples, recent, quota int

	columns map[key]*density.Distribution
	matches map[key]float64
	tables  map[TableID]regress.Weights
}

// correction is one unit's fit.
type correction struct {
	shared *sharedFit
	// own adds to the shared weights what these had no room or no terms for.
	own        regress.Weights
	neighbours regress.Neighbours
}

// poolWindows, times the window, bounds the samples of one shared fit.
const poolWindows = 4

func (m *Model) poolOf(s *spec) *pool {
	if s.joined() {
		return &m.joins
	}
	return &m.tables[s.tables[0]].sets
}

func (f *sharedFit) leftOut(u *unit) bool { return u.kind == ofGroups || len(u.samples) > f.quota }

// covers reports whether the fit has seen one of q's joins or, on one table,
// some pair of its filtered columns.
func (f *sharedFit) covers(q *question) bool {
	_, seen := f.record(q)
	return seen
}

// record sums how the units that share a link with q have done. f may be nil.
func (f *sharedFit) record(q *question) (sum score, seen bool) {
	if f == nil {
		return sum, false
	}
	filtered := spec{tables: q.tables, classes: q.classes}
	for i := range q.filters {
		filtered.columns = append(filtered.columns, q.filters[i].ref)
	}
	for _, link := range filtered.links() {
		s, ok := f.scores[link]
		sum = sum.plus(s)
		seen = seen || ok
	}
	return sum, seen
}

// members picks the units whose samples go into a shared fit, and how many of each.
func (m *Model) members(p *pool) (units []*unit, quota int) {
	units = slices.DeleteFunc(slices.Collect(maps.Values(p.units)), func(u *unit) bool {
		return u.kind == ofGroups || len(u.samples) == 0
	})
	slices.SortFunc(units, func(a, b *unit) int {
		return cmp.Or(cmp.Compare(b.samples[len(b.samples)-1].at, a.samples[len(a.samples)-1].at), cmp.Compare(a.id, b.id))
	})
	units = units[:min(len(units), m.opts.Window)]
	slices.SortStableFunc(units, func(a, b *unit) int { return len(a.samples) - len(b.samples) })
	room := poolWindows * m.opts.Window
	for i, u := range units {
		if fair := room / (len(units) - i); len(u.samples) > fair {
			return units, fair
		}
		room -= len(u.samples)
	}
	return units, math.MaxInt
}

func (m *Model) fitPool(p *pool, policy policy) {
	m.refreshInputs(p, policy)
	units, quota := m.members(p)
	fit := &sharedFit{
		quota: quota, scores: sumScores(units),
		columns: map[key]*density.Distribution{}, matches: map[key]float64{}, tables: map[TableID]regress.Weights{},
	}
	var examples []regress.Example
	for _, u := range units {
		for _, s := range u.samples[max(len(u.samples)-quota, 0):] {
			examples = append(examples, m.example(u, s, fit))
		}
		fit.recent += min(u.recent(), quota)
	}
	if fit.examples = len(examples); fit.examples > 0 {
		fit.weights = regress.Fit(examples)
	}
	m.setFit(p, fit)
	m.findVoids(p)
}

// refreshInputs sees to the fits that a pool's samples rest on.
func (m *Model) refreshInputs(p *pool, policy policy) {
	tables := map[TableID]bool{}
	for _, u := range p.units {
		for _, id := range u.tables {
			tables[id] = true
		}
	}
	// The pool's fit will outlast many samples, so it starts from the latest.
	policy.eager = true
	for _, id := range slices.Sorted(maps.Keys(tables)) {
		t := m.tables[id]
		for _, column := range slices.Sorted(maps.Keys(t.columns)) {
			m.refreshColumn(t.columns[column], policy)
		}
		if p == &m.joins {
			m.refreshPool(&t.sets, policy)
		}
	}
}

// setFit replaces a pool's fit. Its units may go on with the last one for now.
func (m *Model) setFit(p *pool, fit *sharedFit) {
	for _, u := range p.units {
		if u.correction != nil && (fit == nil || u.correction.shared != p.fit) {
			u.correction = nil
			m.weighFit(u, 0)
		}
	}
	p.fit, p.backlog = fit, backlog{}
	p.voids = nil
	m.weighPool(p)
}

func (m *Model) example(u *unit, s *sample, shared *sharedFit) regress.Example {
	e := regress.Example{Rows: s.rows, AtLeast: s.is(atLeast)}
	e.Weight, e.Doubt = m.standing(u, s)
	b := m.newBuilder(&u.spec, s.filters, s.sizes, shared).pinning()
	b.build(&m.design)
	e.Design, e.Noise = m.design.Clone(), b.noise(s.rows)
	return e
}

func (m *Model) fitCorrection(u *unit, shared *sharedFit) {
	u.correction, u.backlog = &correction{shared: shared}, backlog{}
	if shared.leftOut(u) && len(u.samples) > 0 {
		examples := make([]regress.Example, len(u.samples))
		for i, s := range u.samples {
			examples[i] = m.example(u, s, shared)
		}
		u.correction.own = regress.Fit(examples)
	}
	for _, s := range u.samples {
		m.addNeighbour(u, s)
	}
}

// addNeighbour lets the error on s correct the questions near it, with no refit.
func (m *Model) addNeighbour(u *unit, s *sample) {
	c := u.correction
	if c == nil || len(u.samples) == 0 || s.values() > m.mostValues() {
		return
	}
	b := m.newBuilder(&u.spec, s.filters, s.sizes, c.shared).pinning()
	b.build(&m.design)
	m.design.Adopt(c.own)
	rows := m.design.Rows()
	residual := math.Log((s.rows + 1) / (rows + 1))
	if !s.is(atLeast) || residual > 0 {
		weight, doubt := m.standing(u, s)
		noise := neighbourNoise + countingNoise/(s.rows+1) + doubtNoise*doubt*(doubt+residual*residual)
		if b.joined() { // Its count hangs on fewer rows than it has.
			noise += joinNoise * b.noise(s.rows)
		}
		c.neighbours.Add(s.serial, b.place(rows), residual, noise/weight)
	}
	m.weighFit(u, c.neighbours.Bytes()+weightBytes*len(c.own))
}

// corrected answers a question on several columns, a join or groups; u and v may be nil.
func (m *Model) corrected(q *question, u *unit, v *void) float64 {
	c := &correction{shared: m.poolOf(&q.spec).fit}
	if u != nil {
		c = u.correction
	}
	b := m.newBuilder(&q.spec, q.filters, q.sizes, c.shared)
	if b.empty() {
		return 0
	}
	b.build(&m.design)
	m.design.Adopt(c.own)
	product := 1.0
	for _, size := range q.sizes {
		product *= size
	}
	// No estimate may stray beyond the tables, with room for their sizes to be wrong.
	rows := m.design.Rows()
	rows = min((rows+1)*math.Exp(c.neighbours.At(b.place(rows)))-1, 4*max(product, b.independent()))
	if v != nil { // Only the rows written since can match.
		rows = min(rows, b.independent()*m.churnSince(v))
	}
	if u == nil {
		return rows
	}
	least, most := m.bracket(u, q, b.unfiltered())
	return solve.Clamp(rows, least, most)
}
