// Package model learns one database's row counts from feedback and catalog
// statistics. It does no I/O.
//
//   - A column starts as pg_stats has it. Observed bounds cut it into cells, whose rows are fitted
//     on the log scale and compacted into a synopsis (package density).
//   - Several columns start from the product of their fractions. Each filter is then an interval
//     of a normal variable, with correlations fitted to the counts (a Gaussian copula). What that
//     leaves is interpolated from similar queries by a Gaussian process (package regress), and
//     the result is kept between the counts of narrower and wider queries.
//   - A join starts from both sides' frequent values, matched one by one, and their numbers of
//     distinct values. A few rows often own most of a join, so it learns a curve for each filtered
//     column that says how much of the joined rows a bound cuts off. Curves and correlations are
//     fitted over all join graphs at once (terms.go).
//   - Groups start from the distinct values of a random choice of as many rows, and learn how far
//     the filters cluster them.
//   - An empty result is traced to conditions that exclude each other (void.go).
//   - The model answers only where its scores have beaten the planner's (score.go).
//
// Feedback is kept in units: a window of samples for each column, column set,
// join graph, grouping and opaque statement. Every fit is a function of those
// windows and the catalog alone, so only they are saved, and a loaded model
// answers as the fully refitted one did.
//
// An entry is the byte formatVersion and then, in the terms of package codec:
//
//	c/TABLE      list of: name, kind, type, 4 flags (unique, not null, taught, has
//	             statistics), and any null_frac, n_distinct, MCVs, frequencies, bounds
//	t/TABLE      rows modified, time of ANALYZE (seconds, nanoseconds), basis, size
//	u/UNIT       kind, tables, join classes, columns, 3 serials, scores, tally, CUSUM
//	u/UNIT/PAGE  list of samples: serial and time as steps from the last, flags, two
//	             hashes, rows, weight, planner's rows, churn, sizes, filters, texts
//
// Numbers in keys are hexadecimal. format.go has each field's type and range.
//
// All methods of a Model are safe for concurrent use; they share one lock.
package model

import (
	"math"
	"sync"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/regress"
	"github.com/pgfeedback/pgfeedback/internal/learn/model/solve"
)

// Model is what has been learned of one database.
type Model struct {
	mu     sync.Mutex
	opts   Options
	tables map[TableID]*table
	units  map[key]*unit
	// joins is the pool of all join graphs; each table has one for its column sets.
	joins pool

	// clock orders uses, for eviction.
	clock uint64
	bytes int
	// Fitting is rationed by who waits for it: Learn, a reader, or nobody.
	learning, reading, background allowance
	// scoring rations the work that each feedback takes by itself.
	scoring allowance

	lookups lookups
	store   store
	// lastWrite lets Wrote tell which rows a DELETE removed.
	lastWrite *question
	lastRows  float64
	design    regress.Design
}

// New returns an empty model. The options must be valid.
func New(opts Options) *Model {
	m := &Model{opts: opts, tables: map[TableID]*table{}, units: map[key]*unit{}}
	m.joins.units = map[key]*unit{}
	return m
}

func (m *Model) lock() {
	m.mu.Lock()
	m.clock++
	m.settle()
}

func (m *Model) unlock() {
	m.evict()
	m.mu.Unlock()
}

// mostRows bounds every count, so that products of counts stay finite.
const mostRows = 1e18

func count(rows float64) float64 { return solve.Clamp(rows, 0, mostRows) }

// Learn scores an observation, then takes it in. It returns what Estimate would have
// answered beforehand. In a flood it passes over some feedback, and may then return
// no Estimate.
func (m *Model) Learn(f Feedback) Estimate {
	m.lock()
	defer m.unlock()
	m.lastWrite = nil
	if f.Sampled {
		m.economize(f.At)
	}
	f.Planner = count(f.Planner)
	p := m.predict(&f.Query, f.Planner, f.At)
	if p.question != nil && f.Rows >= 0 && m.lookups.worthLearning(&f) {
		f.Rows = count(f.Rows)
		m.record(p.question, &f, p.own)
	}
	return p.Estimate
}

// record scores the model's own answer against an observation, and keeps the feedback.
func (m *Model) record(q *question, f *Feedback, own answer) {
	residual := f.residual(own.rows)
	if q.kind == ofTable && !f.AtLeast {
		m.counted(m.tables[q.tables[0]], f.Rows)
		q.sizes[0] = max(f.Rows, 1)
	}
	u := m.unit(&q.spec)
	m.score(u, q, f, own)
	if f.AtLeast && residual == 0 && (f.Rows <= f.Planner || f.Rows <= own.atLeast || own.recalled || f.Planner == 0) {
		return // The bound says nothing new.
	}
	if !f.AtLeast && u.cusum.surprised(residual, u.serial) {
		m.changed(u)
	}
	s := q.sample(f, m.weight(f, residual), m.churn(&q.spec))
	m.add(u, s, residual)
	switch q.kind {
	case ofColumn:
		m.lastWrite, m.lastRows = q, f.Rows
	case ofSet, ofJoin, ofGroups:
		m.addNeighbour(u, s)
		m.reviewVoids(q, f, own)
		m.hintColumns(q, f, own, s)
	}
}

// residual is the logarithm of an estimate's q-error, as far as f proves one.
func (f *Feedback) residual(estimate float64) float64 {
	if f.AtLeast && estimate >= f.Rows {
		return 0
	}
	return math.Log(QError(estimate, f.Rows))
}

// weight is 1, and more for each tenfold of duration above 10 ms and of error.
func (m *Model) weight(f *Feedback, residual float64) float64 {
	if f.Planner > 0 {
		residual = f.residual(f.Planner)
	}
	slow := math.Log10(max(f.Duration.Seconds()*100, 1))
	return 1 + m.opts.CostWeight*min(slow, 4) + m.opts.ErrorWeight*min(residual/math.Ln10, 4)
}
