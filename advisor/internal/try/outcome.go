package try

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/dustin/go-humanize/english"

	"github.com/pgfeedback/pgfeedback/advisor/internal/copies"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
)

// This file says what a run on copies means for the real tables.

const (
	// From parallelCost on, twice the default parallel_setup_cost, the real tables may get a parallel
	// plan that the copies cannot. A speed-up must then hold with workerStartMS added.
	parallelCost  = 2000
	workerStartMS = 5
	// narrowMargin covers the further pages that an index scan reads where rows have all their columns.
	narrowMargin = 1.5
	// movedFactor is by how much an estimate must change for that to be more than ANALYZE's sampling.
	movedFactor = 1.3
)

// InSandbox is the Where of a trial in the sandbox.
const InSandbox = "the sandbox"

// planned is a sample's plan under a fix, with the plan_cache_mode that gives it.
type planned struct {
	run
	mode []probe.Setting
}

// planAll plans each sample as the server would. That goes back to custom plans for a prepared
// statement once they cost much less than its generic plan, as with an index that only they can use.
func (s stage) planAll(ctx context.Context, q *Query) (plans []planned, err error) {
	var customs []planned
	var dearest float64
	for _, e := range q.executions {
		p, err := s.explain(ctx, e, probe.ExplainOptions{})
		custom := planned{run: p}
		if err == nil && turnedGeneric(e.statement) && len(s.fix.Indexes()) > 0 {
			custom.mode = []probe.Setting{remedy.CustomPlans}
			custom.run, err = s.explain(ctx, e, probe.ExplainOptions{Settings: custom.mode})
		}
		if err != nil {
			return nil, err
		}
		plans, customs, dearest = append(plans, planned{run: p}), append(customs, custom), max(dearest, custom.plan.Root.Cost)
	}
	for i, p := range plans {
		if p.plan.Root.Cost > 2*dearest && len(usedBy(customs[i:i+1], s.fix)) > len(usedBy(plans[i:i+1], s.fix)) {
			plans[i] = customs[i]
		}
	}
	return plans, nil
}

// unchanged reports a plan that the sample has already. Temporary tables get no parallel plan,
// so on copies the serial one counts too, and so does one that the parallel plan would beat on cost.
func (s stage) unchanged(e *execution, p *plan.Plan) bool {
	if s.timingOf(p).memory != "" {
		return false
	}
	onlyIndexes := len(s.fix.Indexes()) == len(s.fix)
	outcosted := e.serial != "" && onlyIndexes && !s.sampled() && p.Root.Cost > e.planned.plan.Root.Cost
	return p.Outline() == e.planned.plan.Outline() || (len(s.copies) > 0 && (p.Outline() == e.serial || outcosted))
}

func (s stage) outcome(ctx context.Context, e *execution, p planned, limitMS float64, afresh bool) (Outcome, error) {
	o := Outcome{Sample: e.Sample, Custom: e.custom, Plan: p.plan, BeforeMS: e.expectedMS(), Changed: !s.unchanged(e, p.plan)}
	if !o.Changed {
		o.AfterMS = o.BeforeMS + s.addedPlanningMS(ctx, e, p)
		o.LeastMS, o.MostMS = o.AfterMS, o.AfterMS
		return o, nil
	}
	key := s.timingOf(p.plan)
	r, timed := e.timed[key]
	if !timed || afresh || (r.stopped && r.ms < min(limitMS, millis(s.Timeout))) {
		again, err := s.run(ctx, e, p.mode, limitMS)
		if err != nil {
			return o, err
		}
		r = better(r, again)
		e.timed[key] = r
	}
	o.Plan, o.AfterStopped = cmp.Or(r.plan, p.plan), r.stopped
	o.AfterMS, o.LeastMS, o.MostMS = r.ms, r.ms, r.ms
	if len(s.copies) > 0 {
		s.allowForCopies(e, &o)
	}
	return o, nil
}

// addedPlanningMS is what longer statistics or custom plans cost an execution that keeps its plan.
func (s stage) addedPlanningMS(ctx context.Context, e *execution, p planned) float64 {
	for range 3 {
		if p.ms-e.planned.ms < leastHarmMS {
			return 0
		}
		if again, err := s.explain(ctx, e, probe.ExplainOptions{}); err == nil {
			p.run = better(p.run, again)
		}
	}
	return max(p.ms-e.planned.ms, 0)
}

func (s stage) allowForCopies(e *execution, o *Outcome) {
	addedMS, margin := 0.0, 1.0
	for scan := range o.Plan.Root.All() {
		c := s.copies.Read(scan)
		if c == nil {
			continue
		}
		wider := max(c.Fraction*c.Table.Pages/max(c.Pages, 1), 1)
		if c.Narrow() && scan.Type == "Seq Scan" {
			margin = max(margin, wider)
		} else if c.Narrow() {
			margin = max(margin, min(wider, narrowMargin))
		}
		if !c.Whole() {
			addedMS = max(addedMS, s.sampledScan(c, scan, e).addedMS(o.Plan))
		}
	}
	o.AfterMS += addedMS
	o.MostMS = margin * o.AfterMS
	if o.Plan.Root.Cost >= parallelCost {
		o.MostMS += workerStartMS
		o.LeastMS /= float64(workersOf(e.planned.plan) + 1)
	}
}

func (s stage) largest() string {
	return slices.MinFunc(s.copies, func(a, b *copies.Copy) int { return cmp.Compare(a.Fraction, b.Fraction) }).Table.String()
}

// where names what the fix is applied to.
func (s stage) where() string {
	var parts []string
	for _, c := range s.copies {
		switch {
		case !c.Whole():
			parts = append(parts, fmt.Sprintf("a %.2g%% sample of %s", 100*c.Fraction, c.Table))
		case c.Narrow():
			parts = append(parts, fmt.Sprintf("a temporary copy of %s without its widest columns", c.Table))
		default:
			parts = append(parts, fmt.Sprintf("a temporary copy of %s", c.Table))
		}
	}
	switch {
	case s.site.copies == nil:
		return InSandbox
	case len(parts) == 0:
		return "the real tables"
	}
	return english.WordSeries(parts, "and")
}

// plainly leaves the planner so little choice that plans on tables and on copies have the same
// nodes, each with the estimate for all of its rows.
var plainly = []probe.Setting{
	{Name: "enable_nestloop", Value: "off"}, {Name: "enable_mergejoin", Value: "off"}, {Name: "enable_indexscan", Value: "off"},
	{Name: "enable_bitmapscan", Value: "off"}, remedy.NoJIT, Serial,
}

// movesEstimates reports that a fix, applied to copies, changes what the planner expects of
// a scan, a join or a grouping. If it does not, another plan is the copy's doing and not the fix's.
func (s stage) movesEstimates(ctx context.Context, e *execution) (bool, error) {
	before, err := stage{Trier: s.Trier, site: s.site}.explain(ctx, e, probe.ExplainOptions{Settings: plainly})
	if err != nil {
		return false, err
	}
	after, err := s.explain(ctx, e, probe.ExplainOptions{Settings: plainly})
	if err != nil {
		return false, err
	}
	was := estimatesOf(before.plan)
	for key, rows := range estimatesOf(after.plan) {
		if old, both := was[key]; both && (judge.Truth{Rows: old}).QError(rows) >= movedFactor {
			return true, nil
		}
	}
	return false, nil
}

// estimatesOf keys the estimates by the tables that their nodes cover.
func estimatesOf(p *plan.Plan) map[string]float64 {
	estimates := map[string]float64{}
	for n := range p.Root.All() {
		if (!n.IsScan() && !n.IsJoin() && !n.IsGrouping()) || n.PartialMode == "Partial" {
			continue
		}
		var aliases []string
		for below := range n.All() {
			if below.Alias != "" {
				aliases = append(aliases, below.Alias)
			}
		}
		slices.Sort(aliases)
		estimates[fmt.Sprint(n.IsGrouping(), strings.Join(aliases, "\x00"))] = n.Rows
	}
	return estimates
}
