package advisor

import (
	"cmp"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/history"
	"github.com/pgfeedback/pgfeedback/advisor/internal/regress"
	"github.com/pgfeedback/pgfeedback/observe"
)

// The bounds of a timeline.
const (
	maxPlans       = 6
	maxSlowdowns   = 20
	maxRegressions = 5
	// detailedQueries, the costliest, keep their minutes for a day.
	detailedQueries = 500
	// endedLifetime is how long a report that asks for no time lists a regression after its end.
	endedLifetime = 24 * time.Hour
)

// timeline is a query over time. Its JSON form is stored. Unlike the record that points to it, it is
// changed in place, so it is read only under Advisor.mu. Its slices are replaced.
type timeline struct {
	// Sequence is of the last execution that was taken in.
	Sequence  uint64          `json:"seq"`
	Latency   history.History `json:"latency"`
	Plans     []seenPlan      `json:"plans,omitempty"`
	Slowdowns []Slowdown      `json:"slowdowns,omitempty"`
	// The last of the Regressions is open or steered while Watch has one Open.
	Regressions []PlanRegression `json:"regressions,omitempty"`
	Shift       *EstimateShift   `json:"shift,omitempty"`
	Watch       regress.Watch    `json:"watch"`

	schedule
}

type seenPlan struct {
	First time.Time     `json:"first"`
	Last  time.Time     `json:"last"`
	Plan  *regress.Plan `json:"plan"`
}

func (t *timeline) take(o *observe.Observation) {
	if o.Sequence <= t.Sequence || o.Late || o.Summed || o.Duration == 0 {
		return
	}
	t.Sequence = o.Sequence
	t.Latency.Add(o.Time, o.Duration, spanOf(o).Count)
	// A log may have only the slow executions, and today's EXPLAIN says nothing of its day.
	if !o.Imported {
		t.count(o)
	}
	if !o.Imported && !o.Steered {
		t.Watch.Take(o)
	}
}

func latest[T any](items []T, item T, most int) []T {
	return append(slices.Clone(items[max(len(items)-most+1, 0):]), item)
}

// notePlan records that a query had a plan at some time. p may be nil.
func (l *ledger) notePlan(r *record, p *regress.Plan, at time.Time) {
	if p == nil {
		return
	}
	t := r.timeline
	plans := slices.Clone(t.Plans)
	i := slices.IndexFunc(plans, func(seen seenPlan) bool { return seen.Plan.Same(p) })
	switch {
	case i < 0:
		slices.SortFunc(plans, func(a, b seenPlan) int { return a.Last.Compare(b.Last) })
		plans = latest(plans, seenPlan{First: at, Last: at, Plan: p}, maxPlans)
	case at.After(plans[i].Last):
		plans[i].Last, plans[i].Plan = at, p
	case at.Before(plans[i].First):
		plans[i].First = at
	}
	slices.SortStableFunc(plans, func(a, b seenPlan) int { return a.First.Compare(b.First) })
	t.Plans = plans
	l.touch(r, i < 0)
}

// touch has a timeline saved: with the next write if urgent, and else when all are.
func (l *ledger) touch(r *record, urgent bool) {
	l.touched[r.Shape] = l.touched[r.Shape] || urgent
}

func (t *timeline) size() int {
	const overhead, nodeBytes = 600, 400
	size := overhead + t.Latency.Bytes() + t.Watch.Bytes()
	for _, seen := range t.Plans {
		size += seen.Plan.Bytes()
	}
	for _, r := range t.Regressions {
		size += overhead + nodeBytes*(r.PlanBefore.nodes()+r.PlanAfter.nodes())
	}
	return size
}

func (t *timeline) sound() bool {
	n := len(t.Regressions)
	return t.Watch.Sound() && (t.Watch.Open != nil) == (n > 0 && t.Regressions[n-1].State != RegressionEnded) &&
		!slices.ContainsFunc(t.Plans, func(seen seenPlan) bool { return !seen.Plan.Sound() }) &&
		!slices.ContainsFunc(t.Regressions, func(r PlanRegression) bool { return r.PlanBefore == nil || r.PlanAfter == nil })
}

// storable returns a copy with each execution in its stored form.
func (t *timeline) storable(form func(observe.Observation) observe.Observation) *timeline {
	stored := *t
	stored.Latency, stored.Watch = t.Latency.Clone(), t.Watch.Storable(form)
	return &stored
}

// regressions returns copies, oldest first.
func (t *timeline) regressions() []PlanRegression {
	copies := make([]PlanRegression, len(t.Regressions))
	for i, r := range t.Regressions {
		if open := t.Watch.Open; open != nil && r.State != RegressionEnded {
			r.Calls, r.LostMS = open.Calls, rounded(open.LostMS, 3)
		}
		copies[i] = r.clone()
	}
	return copies
}

// regressions lists those that a request is about: the costliest first, and the ended ones last.
func (l *ledger) regressions(request Request) []PlanRegression {
	since := request.Since
	if since.IsZero() && request.Until.IsZero() {
		since = time.Now().Add(-endedLifetime)
	}
	all := []PlanRegression{}
	for _, r := range l.records {
		if len(r.timeline.Regressions) > 0 && request.selects(r) {
			all = append(all, r.timeline.regressions()...)
		}
	}
	all = slices.DeleteFunc(all, func(r PlanRegression) bool {
		return (r.State == RegressionEnded && r.Ended.Before(since)) || (!request.Until.IsZero() && r.Since.After(request.Until))
	})
	endedAt := func(r PlanRegression) time.Time { return cmp.Or(r.Ended, time.Unix(1<<40, 0)) }
	slices.SortFunc(all, func(a, b PlanRegression) int {
		return cmp.Or(endedAt(b).Compare(endedAt(a)), cmp.Compare(b.LostMS, a.LostMS), cmp.Compare(a.ID, b.ID))
	})
	return all
}

// QueryDetail returns a query with its history and its plans, or ErrNoFinding if the ID names none.
// The ID may be cut short as for Mute. It does not ask the database.
func (a *Advisor) QueryDetail(id string) (QueryDetail, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	r, err := a.ledger.lookUp(id, func(*record) bool { return true })
	if err != nil {
		return QueryDetail{}, err
	}
	t := r.timeline
	detail := QueryDetail{
		Query: r.query(), History: []Period{}, Plans: []QueryPlan{},
		Slowdowns: append([]Slowdown{}, t.Slowdowns...), Regressions: t.regressions(),
	}
	if slowest := r.replayed.slowest; slowest != nil {
		detail.Replayed = slowest.clone()
	}
	if r.Life == "" && r.Timing.holds() && r.Timing.Fix.Summary == "" {
		detail.Rejected = slices.Clone(r.Timing.Fix.Rejected)
	}
	for _, summary := range t.Latency.Periods() {
		detail.History = append(detail.History, *periodOf(summary))
	}
	for i, seen := range t.Plans {
		shown := QueryPlan{FirstSeen: seen.First, LastSeen: seen.Last, Generic: seen.Plan.Generic}
		beside := t.Plans[min(1, len(t.Plans)-1)].Plan
		if i > 0 {
			beside = t.Plans[i-1].Plan
			shown.Changes = seen.Plan.Changes(beside)
		}
		shown.Plan = treeBeside(seen.Plan, beside)
		detail.Plans = append(detail.Plans, shown)
	}
	return detail, nil
}

// periodOf returns nil for a time without executions.
func periodOf(s history.Summary) *Period {
	if s.Calls == 0 {
		return nil
	}
	return &Period{
		Start: s.Start, End: s.End, Calls: s.Calls, TotalMS: rounded(s.TotalMS, 3),
		P50MS: rounded(s.P50MS, 3), P95MS: rounded(s.P95MS, 3), P99MS: rounded(s.P99MS, 3),
	}
}

// treeBeside is a plan as reports show it, marked where it differs from another.
func treeBeside(p, other *regress.Plan) *PlanNode {
	changed := p.Changed(other)
	var convert func(*regress.Step) *PlanNode
	convert = func(s *regress.Step) *PlanNode {
		node := &PlanNode{Label: s.Label, Conditions: slices.Clone(s.Conditions), PlannerRows: s.Rows, Changed: changed[s]}
		for _, child := range s.Children {
			node.Children = append(node.Children, convert(child))
		}
		return node
	}
	return convert(p.Root)
}
