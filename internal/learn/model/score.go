package model

import (
	"cmp"
	"math"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/density"
	"github.com/pgfeedback/pgfeedback/internal/learn/model/solve"
)

// The model answers once its lead over the planner is more than chance explains. Scores are
// kept for each unit. A new column set or join graph borrows those of its column pairs, joins
// and columns, but only where the model and the planner disagree, and feedback is the reason.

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

func (s score) plus(t score) score {
	return score{s.weight + t.weight, s.lead + t.lead, s.squares + t.squares}
}

// standardError is how large a lead could be by chance. With few executions the spread
// is mostly unknown, so it supposes some.
func (s score) standardError() float64 {
	return math.Sqrt(max(s.squares-s.lead*s.lead/s.weight, 0) + assumedSpread/s.weight + s.squares/s.weight/s.weight)
}

func (s score) ahead() bool  { return s.weight >= leastScored && s.lead > leadErrors*s.standardError() }
func (s score) behind() bool { return s.weight > 0 && s.lead < -leadErrors*s.standardError() }

// soften lets a few new executions outweigh all the old ones.
func (s *score) soften() {
	const left = 8
	if s.weight > left {
		*s = score{left, s.lead * left / s.weight, s.squares * left / s.weight}
	}
}

// The forms that a unit scores apart. The planner can be right on one and wrong
// on another, and doing well on repeats proves nothing about new constants.
const (
	onRanges = iota
	onValues
	onRepeats
	forms
)

// standings score apart the executions on which the model and the planner nearly
// agreed, and those on which they did not. A rare large win is thus not lost among
// draws, and does not excuse many small losses either.
type standings struct{ near, far score }

// disagree reports whether two estimates differ by more than a few rows and by 30%.
func disagree(a, b float64) bool { return differ(a, b, disagreeingFactor) }

func differ(a, b, factor float64) bool { return QError(a+3, b+3) > factor }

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

// tally holds running log q-errors over the executions that the planner was asked about.
type tally struct{ weight, planner, textbook, learned float64 }

func (t *tally) add(planner, textbook, learned float64) {
	t.weight = t.weight*(1-1.0/memory) + 1
	t.planner += (planner - t.planner) / t.weight
	t.textbook += (textbook - t.textbook) / t.weight
	t.learned += (learned - t.learned) / t.weight
}

// score notes how the model did on f. Where the planner was not asked the
// textbook's estimate stands in for it, with its error cut by as much as the
// planner has been better, as it is with extended statistics.
func (m *Model) score(u *unit, q *question, f *Feedback, own answer) {
	textbook := f.Planner
	if q.kind >= ofColumn {
		textbook = m.textbook(q)
	}
	rival := cmp.Or(f.Planner, textbook)
	planner, learned := f.residual(rival), f.residual(own.rows)
	switch {
	case rival == 0 || (f.AtLeast && planner+learned == 0):
		return
	case f.Planner > 0:
		u.tally.add(planner, f.residual(textbook), learned)
	case u.tally.planner < u.tally.textbook:
		planner *= max(u.tally.planner+0.01, 0) / max(u.tally.textbook+0.01, 0.01)
	}
	if s := &u.scores[formOf(q, own)]; disagree(rival, own.rows) {
		s.far.add(planner - learned)
	} else {
		s.near.add(planner - learned)
	}
	u.unsaved = true
}

// textbook estimates q as a planner does: from the statistics, with every column on its own.
func (m *Model) textbook(q *question) float64 {
	if q.kind == ofColumn {
		return max(q.sizes[0]*m.column(q.tables[0], q.filters[0].column).priorDistribution().Fraction(&q.filters[0].Filter), 1)
	}
	b := (&builder{spec: &q.spec, m: m, filters: q.filters, sizes: q.sizes, priors: true}).measured()
	if q.kind == ofGroups {
		return b.groupsAtRandom(max(b.independent(), 1))
	}
	return max(b.independent(), 1)
}

func (m *Model) standings(q *question, own answer) standings {
	if u := m.units[q.id]; u != nil {
		return u.scores[formOf(q, own)]
	}
	return standings{}
}

// promises reports whether an answer that has yet to prove itself is still the better
// bet. The scores lag, since they were made with less feedback; so where the model has
// seen these columns or joins and differs widely, it answers unless it is behind.
func (m *Model) promises(q *question, own answer, planner float64) bool {
	if q.kind < ofSet || own.recalled || !differ(planner, own.rows, doubtFactor) || m.standings(q, own).far.behind() {
		return false
	}
	relatives, seen := m.poolOf(&q.spec).fit.record(q)
	return own.void != nil || (seen && q.kind != ofGroups && own.support >= leastSupport && !relatives.behind() && m.movedByFeedback(q, own))
}

// trusts reports whether the model has been doing better than the planner on
// questions like q. While q's own unit leaves that open, its relatives vouch for it.
func (m *Model) trusts(q *question, own answer, planner float64) bool {
	s := m.standings(q, own)
	far, here, elsewhere := disagree(planner, own.rows), s.near, s.far
	if far {
		here, elsewhere = s.far, s.near
	}
	switch {
	case own.recalled:
		return here.lead >= 0
	case here.ahead():
		return true
	case here.behind():
		return false
	case q.kind == ofTable:
		return m.tables[q.tables[0]].size.counted
	case !far:
		// There is little to win, so q's own unit must show some of it.
		return here.lead > 0 && (elsewhere.ahead() || m.vouched(q))
	}
	return (elsewhere.ahead() || m.vouched(q)) && m.movedByFeedback(q, own)
}

// movedByFeedback reports whether an answer differs from what the statistics alone give. If not,
// its gap to the planner is the planner's knowledge, such as the real end of an index's range.
func (m *Model) movedByFeedback(q *question, own answer) bool {
	return q.kind < ofSet || disagree(m.textbook(q), own.rows)
}

// proven reports whether the model has been either close or better than the planner
// on questions like q.
func (m *Model) proven(q *question, own answer, planner float64) bool {
	if u := m.units[q.id]; u != nil && u.tally.weight >= leastTallied && u.tally.learned <= math.Log(closeFactor) {
		return true
	}
	if planner == 0 && q.kind >= ofColumn {
		planner = m.textbook(q)
	}
	return planner > 0 && m.trusts(q, own, planner)
}

// links names what a spec has in common with its relatives: each join or, on one
// table, each pair of columns.
func (s *spec) links() (links []key) {
	sets := s.classes
	if !s.joined() {
		sets = [][]ref{s.columns}
	}
	for _, set := range sets {
		for i, a := range set {
			for _, b := range set[:i] {
				links = append(links, together(a.column, b.column))
			}
		}
	}
	return links
}

// sumScores adds up, for each link, how the units that have it did where they
// disagreed with the planner.
func sumScores(units []*unit) map[key]score {
	sums := map[key]score{}
	for _, u := range units {
		for _, link := range u.links() {
			sums[link] = sums[link].plus(u.scores[onRanges].far)
		}
	}
	return sums
}

// vouched reports whether the model has proved itself on a part of q.
func (m *Model) vouched(q *question) bool {
	if fit := m.joins.fit; q.joined() && fit != nil {
		for _, link := range q.links() {
			if fit.scores[link].ahead() {
				return true
			}
		}
	}
	for i, a := range q.filters {
		fit := m.tables[q.tables[a.relation]].sets.fit
		for _, b := range q.filters[:i] {
			if fit != nil && a.relation == b.relation && fit.scores[together(a.column, b.column)].ahead() {
				return true
			}
		}
	}
	return m.correctsAColumn(q)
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
		proven := c.unit.scores[formOfFilter(f)].far.ahead() || (c.unit.refutations > 0 && c.usesHints())
		rows := q.sizes[f.relation]
		if proven && disagree(rows*c.distribution().Fraction(&f.Filter), rows*c.priorDistribution().Fraction(&f.Filter)) {
			return true
		}
	}
	return false
}
