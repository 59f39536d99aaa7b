// Package model learns one database's result sizes from feedback and catalog
// statistics. It does no I/O. docs/learning.md explains the method.
//
// Feedback is kept in units: a window of samples for each column, column set,
// join graph, grouping and opaque statement. Every fit is a function of those
// windows and the catalog alone, so only they are saved, and a loaded model
// answers as the fully refitted one did.
//
// All methods of a Model are safe for concurrent use; they share one lock.
package model

import (
	"math"
	"sync"

	"github.com/pgfeedback/pgfeedback/internal/model/regress"
	"github.com/pgfeedback/pgfeedback/internal/model/solve"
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

// Learn scores a feedback, then takes it in. It returns the estimate as it was
// before. In a flood it passes over some feedback, and may then return no Estimate.
func (m *Model) Learn(f Feedback) Estimate {
	m.lock()
	defer m.unlock()
	valid := f.Rows >= 0
	f.Rows, f.Planner, m.lastWrite = count(f.Rows), count(f.Planner), nil
	if estimate, ok := m.lookUp(&f); ok {
		return estimate
	}
	q := m.ask(&f.Query)
	if m.sheds(q, &f) {
		return f.deferred()
	}
	m.learning.earn(f.At, perFeedback)
	m.refresh(q, m.whenDue(&m.learning))
	own := m.answer(q, f.Planner)
	before := m.choose(q, own, f.Planner)
	if valid {
		m.record(q, &f, own)
	}
	return before
}

// deferred is the planner's estimate, or no Estimate if that is unknown.
func (f *Feedback) deferred() Estimate {
	if f.Planner == 0 {
		return Estimate{}
	}
	return Estimate{Rows: f.Planner, Source: FromPlanner}
}

// Estimate answers q. It gives the planner's estimate, unless that is 0 for
// unknown, for as long as the model has not been doing better.
func (m *Model) Estimate(q Query, planner float64) Estimate {
	m.lock()
	defer m.unlock()
	planner = count(planner)
	asked := m.ask(&q)
	m.refresh(asked, m.whenStale())
	return m.choose(asked, m.answer(asked, planner), planner)
}

// Synopsis is the model's own answer to q; it never defers to the planner.
func (m *Model) Synopsis(q Query) Estimate { return m.Estimate(q, 0) }

// answer is the model's own estimate, with what else it knows of the question.
type answer struct {
	Estimate
	// recalled says that Rows was observed for this very question.
	recalled bool
	// atLeast is a lower bound observed for it.
	atLeast float64
}

func (m *Model) answer(q *question, planner float64) answer {
	u := m.units[q.id]
	var a answer
	if u != nil {
		u.used = m.clock
		if a.Source, a.Support = q.source(), len(u.samples); u.kind == ofColumn {
			a.Support = m.columnOf(u).support()
		}
		if s := m.recall(u, q); s != nil && s.is(atLeast) {
			a.atLeast = s.rows
		} else if s != nil {
			a.Rows, a.recalled = max(s.rows*q.growthSince(s), 1), true
			return a
		}
	}
	switch q.kind {
	case ofShape:
		a.Rows = shapeRows(u, planner)
	case ofTable:
		a.Rows = q.sizes[0]
	case ofColumn:
		a.Rows = q.sizes[0] * m.column(q.tables[0], q.filters[0].column).distribution().Share(&q.filters[0].Filter)
	default:
		a.Rows = m.corrected(q, u)
	}
	if a.Support == 0 {
		a.Source, a.Support = m.borrowedSupport(q)
	}
	a.Rows = max(count(a.Rows), a.atLeast, 1)
	return a
}

// borrowedSupport says what an estimate rests on when its own unit is empty.
func (m *Model) borrowedSupport(q *question) (Source, int) {
	if q.kind == ofShape {
		return FromStatistics, 0
	}
	if p := m.poolOf(&q.spec); q.kind >= ofSet && p.fit.covers(q) {
		if len(q.tables) > 1 {
			return FromJoin, p.fit.examples
		}
		return FromColumnSet, p.fit.examples
	}
	support := 0
	for _, f := range q.filters {
		support += m.column(q.tables[f.relation], f.column).support()
	}
	if support > 0 {
		return FromColumn, support
	}
	return FromStatistics, 0
}

// choose decides between the model's answer and the planner's.
func (m *Model) choose(q *question, own answer, planner float64) Estimate {
	switch {
	case planner == 0 || m.trusts(q, own, planner):
		return own.Estimate
	case own.atLeast > planner:
		return Estimate{Rows: own.atLeast, Source: own.Source, Support: own.Support}
	}
	return Estimate{Rows: planner, Source: FromPlanner, Support: own.Support}
}

// record scores the model's own answer against a feedback, and keeps the feedback.
func (m *Model) record(q *question, f *Feedback, own answer) {
	miss := f.miss(own.Rows)
	if q.kind == ofTable && !f.AtLeast {
		m.counted(m.tables[q.tables[0]], f.Rows)
		q.sizes[0] = max(f.Rows, 1)
	}
	u := m.unit(&q.spec)
	m.score(u, q, f, own)
	if f.AtLeast && miss == 0 && (f.Rows <= f.Planner || f.Rows <= own.atLeast || own.recalled || f.Planner == 0) {
		return // The bound says nothing new.
	}
	if !f.AtLeast && u.watch.surprised(miss, u.serial) {
		m.changed(u)
	}
	s := q.sample(f, m.weight(f, miss), m.churn(&q.spec))
	m.add(u, s, miss)
	switch q.kind {
	case ofColumn:
		m.lastWrite, m.lastRows = q, f.Rows
	case ofSet, ofJoin, ofGroups:
		m.place(u, s)
		m.hint(q, f, own, s)
	}
}

// miss is the logarithm of an estimate's q-error, as far as f proves one.
func (f *Feedback) miss(estimate float64) float64 {
	if f.AtLeast && estimate >= f.Rows {
		return 0
	}
	return math.Log(QError(estimate, f.Rows))
}

// weight is 1, and more for each tenfold of duration above 10 ms and of error.
func (m *Model) weight(f *Feedback, miss float64) float64 {
	if f.Planner > 0 {
		miss = f.miss(f.Planner)
	}
	slow := math.Log10(max(f.Duration.Seconds()*100, 1))
	return 1 + m.opts.CostWeight*min(slow, 4) + m.opts.ErrorWeight*min(miss/math.Ln10, 4)
}
