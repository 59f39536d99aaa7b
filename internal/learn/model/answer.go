package model

import (
	"math"
	"time"
)

// Everything that answers is in this file or called from it, and none of it is
// given a Feedback: an estimate cannot depend on the count that it is scored against.

// Guess is a number of rows that was estimated and not counted.
type Guess float64

// Basis says how far an Answer can be relied on.
type Basis uint8

// The bases of an answer, weakest first.
const (
	// Prior is an estimate from the catalog, or from feedback that has yet to prove
	// itself. It is no evidence against the planner.
	Prior Basis = iota
	// Supported is an estimate that has done well on such queries. It may still be far off.
	Supported
	// Recalled is a count that was observed for this very query, on tables that
	// have hardly changed since.
	Recalled
)

// Answer is the model's own answer to a Query.
type Answer struct {
	// Guess is at least 1.
	Guess Guess
	Basis Basis
	// Support is how many observations are behind it.
	Support int

	count, atLeast float64
}

// Count returns the observed count, if the Basis is Recalled.
func (a Answer) Count() (rows float64, ok bool) { return math.Round(a.count), a.Basis == Recalled }

// AtLeast returns a lower bound that was observed for this very query, or 0.
func (a Answer) AtLeast() float64 { return a.atLeast }

// Ask returns the model's own answer to q, and what that is worth. planner is the
// planner's estimate, or 0 if it is unknown.
func (m *Model) Ask(q Query, planner float64) Answer {
	m.lock()
	defer m.unlock()
	planner = count(planner)
	asked := m.ask(&q)
	m.refresh(asked, m.whenStale())
	own := m.answer(asked, planner)
	a := Answer{Guess: Guess(own.rows), Support: own.support, count: own.count, atLeast: own.atLeast}
	switch {
	case own.recalled:
		a.Basis = Recalled
	case own.void != nil: // Its cause is only more likely than not, whatever the model's record.
	case own.support > 0 && m.proven(asked, own, planner):
		a.Basis = Supported
	}
	return a
}

// Estimate answers q. It gives the planner's estimate, unless that is 0 for
// unknown, for as long as the model has not been doing better.
func (m *Model) Estimate(q Query, planner float64) Estimate {
	m.lock()
	defer m.unlock()
	planner = count(planner)
	if estimate, ok := m.byUniqueKey(&q, planner); ok {
		return estimate
	}
	return m.respond(m.ask(&q), planner, m.whenStale()).Estimate
}

// Synopsis is the model's own answer to q; it never defers to the planner.
func (m *Model) Synopsis(q Query) Estimate { return m.Estimate(q, 0) }

// prediction is what was answered for an execution before its count was known.
type prediction struct {
	Estimate
	// question is nil if the execution is not to be learned from.
	question *question
	own      answer
}

// predict is Estimate for an execution at the given time, within Learn's budgets.
func (m *Model) predict(query *Query, planner float64, at time.Time) prediction {
	if estimate, ok := m.byUniqueKey(query, planner); ok {
		return prediction{Estimate: estimate}
	}
	q := m.ask(query)
	if m.sheds(q, at) {
		return prediction{Estimate: deferred(planner)}
	}
	m.learning.earn(at, perFeedback)
	return m.respond(q, planner, m.whenDue(&m.learning))
}

func (m *Model) respond(q *question, planner float64, refits policy) prediction {
	m.refresh(q, refits)
	own := m.answer(q, planner)
	return prediction{Estimate: m.choose(q, own, planner), question: q, own: own}
}

// deferred is the planner's estimate, or no Estimate if that is unknown.
func deferred(planner float64) Estimate {
	if planner == 0 {
		return Estimate{}
	}
	return Estimate{Rows: Guess(planner), Source: FromPlanner}
}

// answer is the model's own estimate, with what else it knows of the question.
type answer struct {
	rows    float64
	source  Source
	support int
	// recalled says that count was observed for this very question.
	recalled bool
	count    float64
	// atLeast is a lower bound observed for it.
	atLeast float64
	// void is set if the question is taken to match nothing, like an earlier one.
	void *void
}

func (m *Model) answer(q *question, planner float64) answer {
	u := m.units[q.id]
	var a answer
	if u != nil {
		u.used = m.clock
		a.source = q.source()
		a.support = len(u.samples)
		if u.kind == ofColumn {
			a.support = m.columnOf(u).support()
		}
		if s := m.recall(u, q); s != nil && s.is(atLeast) {
			a.atLeast = s.rows
		} else if s != nil {
			a.count = s.rows * q.growthSince(s)
			a.rows = max(a.count, 1)
			a.recalled = true
			return a
		}
	}
	switch q.kind {
	case ofShape:
		a.rows = shapeRows(u, planner)
	case ofTable:
		a.rows = q.sizes[0]
	case ofColumn:
		a.rows = q.sizes[0] * m.column(q.tables[0], q.filters[0].column).distribution().Fraction(&q.filters[0].Filter)
	default:
		a.void = m.voidOf(q)
		a.rows = m.corrected(q, u, a.void)
	}
	if a.support == 0 {
		a.source, a.support = m.borrowedSupport(q)
	}
	if a.support == 0 && a.void != nil {
		a.source = q.source()
		a.support = 1
	}
	a.rows = max(count(a.rows), a.atLeast, 1)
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
	if planner == 0 || m.trusts(q, own, planner) || m.promises(q, own, planner) {
		return Estimate{Rows: Guess(own.rows), Source: own.source, Support: own.support}
	}
	bounded := max(planner, own.atLeast)
	if disagree(planner, own.rows) {
		bounded = m.withinCounts(q, bounded)
	}
	if bounded != planner {
		return Estimate{Rows: Guess(bounded), Source: own.source, Support: own.support}
	}
	return Estimate{Rows: Guess(planner), Source: FromPlanner, Support: own.support}
}
