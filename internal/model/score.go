package model

import (
	"math"

	"github.com/pgfeedback/pgfeedback/internal/model/density"
	"github.com/pgfeedback/pgfeedback/internal/model/solve"
)

// memory is about how many of the latest executions a score reflects.
const memory = 64

// score compares the model with the planner on the same executions, by how much
// lower the model's log q-error was. The sums fade.
type score struct{ weight, lead, squares float64 }

func (s *score) add(lead float64) {
	const keep = 1 - 1.0/memory
	lead = solve.Clamp(lead, -3, 3)
	s.weight, s.lead, s.squares = keep*s.weight+1, keep*s.lead+lead, keep*s.squares+lead*lead
}

// ahead reports whether the model's lead is more than luck would explain.
func (s *score) ahead() bool {
	if s.weight < 1.5 {
		return false
	}
	// With few executions the spread is mostly unknown; suppose some.
	spread := s.squares - s.lead*s.lead/s.weight + 0.5/s.weight + s.squares/s.weight/s.weight
	return s.lead > 1.5*math.Sqrt(spread)
}

// soften lets a few new executions outweigh all the old ones.
func (s *score) soften() {
	const left = 8
	if s.weight > left {
		*s = score{left, s.lead * left / s.weight, s.squares * left / s.weight}
	}
}

// The scores of a unit. The planner can be right on one form and wrong on
// another, and doing well on repeats proves nothing about new constants.
const (
	onRanges = iota
	onValues
	onRepeats
	forms
)

func formOf(q *question, own answer) int {
	switch {
	case own.recalled:
		return onRepeats
	case q.kind == ofColumn:
		return formOfFilter(&q.filters[0])
	}
	return onRanges
}

func formOfFilter(f *filter) int {
	if f.Op == density.In {
		return onValues
	}
	return onRanges
}

// tally holds the running log q-errors that the report shows.
type tally struct{ weight, planner, learned float64 }

func (t *tally) add(planner, learned float64) {
	t.weight = t.weight*(1-1.0/memory) + 1
	t.planner += (planner - t.planner) / t.weight
	t.learned += (learned - t.learned) / t.weight
}

func (m *Model) score(u *unit, q *question, f *Feedback, own answer) {
	planner, learned := f.miss(f.Planner), f.miss(own.Rows)
	if f.Planner == 0 || f.AtLeast && planner+learned == 0 {
		return
	}
	u.scores[formOf(q, own)].add(planner - learned)
	u.tally.add(planner, learned)
	u.unsaved = true
	if (q.kind == ofSet || q.kind == ofJoin) && !own.recalled {
		m.poolOf(&q.spec).score.add(planner - learned)
		if q.kind == ofSet {
			m.store.sizeChanged(q.tables[0])
		}
		m.store.joinsChanged = m.store.joinsChanged || q.kind == ofJoin
	}
}

// trusts reports whether the model has been doing better than the planner on
// questions like q. While q's own unit has seen little, its relatives vouch for it.
func (m *Model) trusts(q *question, own answer) bool {
	const few = 8
	var s score
	if u := m.units[q.id]; u != nil {
		s = u.scores[formOf(q, own)]
	}
	switch {
	case own.recalled:
		return s.lead >= 0
	case s.ahead():
		return true
	case s.weight >= few && s.lead <= 0, s.lead < -1, q.kind == ofShape:
		return false
	case q.kind == ofTable:
		return m.tables[q.tables[0]].size.counted
	case q.kind == ofSet || q.kind == ofJoin:
		if p := m.poolOf(&q.spec); p.score.ahead() && p.fit.covers(q) {
			return true
		}
	}
	return s.weight < few && m.correctsAColumn(q)
}

// correctsAColumn reports whether one of q's filters is on a column that the
// model knows better than the statistics do, and where the two differ widely.
func (m *Model) correctsAColumn(q *question) bool {
	for i := range q.filters {
		f := &q.filters[i]
		c := m.column(q.tables[f.relation], f.column)
		if c.unit == nil {
			continue
		}
		proven := c.unit.scores[formOfFilter(f)].ahead() || c.unit.proofs > 0 && c.usesHints()
		rows := q.sizes[f.relation]
		if proven && QError(rows*c.distribution().Share(&f.Filter), rows*c.priorDistribution().Share(&f.Filter)) > 1.5 {
			return true
		}
	}
	return false
}
