package timing

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

const (
	// A change is timed in mostRounds, or in leastRounds once those have taken roundsTime.
	// The executions that only might suffer take part in leastRounds.
	mostRounds  = 7
	leastRounds = 3
	roundsTime  = 20 * time.Second
	// mostDraws is how often a fix is planned whose ANALYZE reads only a sample.
	mostDraws = 16
	// A run is stopped at stopFactor times what it is compared with, but not before leastStopMS.
	stopFactor  = 4
	leastStopMS = 1000
	// A fix does harm from harmFactor times and leastHarmMS on.
	harmFactor  = 1.5
	leastHarmMS = 0.5
	// From parallelCost on, twice the default parallel_setup_cost, the real tables may get a parallel
	// plan that the copies cannot. A speed-up must then hold with workerStartMS added.
	parallelCost  = 2000
	workerStartMS = 5
)

// measurement is a change timed in full.
type measurement struct {
	faster            bool
	beforeMS, afterMS float64
	plan              *plan.Plan
	// samePlan says that none of the query's executions got another plan.
	samePlan bool
	// slower says that the target got another plan, and is among the harms.
	slower  bool
	harms   []Harm
	savedMS float64
	// rounds is of the target; values and others count the executions that were timed.
	rounds, values, others int
}

// series is one execution's runs, a pair for each round.
type series struct {
	*execution
	before, after []run
	// outlines are its plans without the change. As long as it keeps one of those only its
	// planning is timed, which the fix may prolong.
	outlines []string
	replans  bool
	// late says that it kept its plan in an earlier round.
	late bool
}

// measure times a change against the database as it is, by turns. The fix is applied anew
// for each round, so that a plan that depends on the luck of ANALYZE shows as one.
func (s *search) measure(ctx context.Context, c *change) (*measurement, error) {
	all, err := s.affected(ctx, c)
	if err != nil {
		return nil, err
	}
	target := all[0]
	start := time.Now()
	for round := 0; round < leastRounds || (round < mostRounds && target.replans && time.Since(start) < roundsTime); round++ {
		taking := all
		if round >= leastRounds {
			taking = all[:1]
		}
		if err := s.round(ctx, c, taking); err != nil {
			return nil, err
		}
	}
	m := s.sumUp(c, all)
	if m.faster {
		m.faster, err = s.holdsInFurtherDraws(ctx, c, target)
	}
	return m, err
}

// holdsInFurtherDraws applies a fix of statistics some more times, since the DBA's ANALYZE will
// draw yet another sample. Only a plan that no round has had is run.
func (s *search) holdsInFurtherDraws(ctx context.Context, c *change, target *series) (bool, error) {
	if !drawsAtRandom(c.Fix) {
		return true, nil
	}
	fast := map[string]bool{}
	for _, r := range target.after {
		fast[r.plan.Outline()] = true
	}
	start := time.Now()
	for draw := len(target.after); draw < mostDraws && time.Since(start) < roundsTime; draw++ {
		holds := true
		err := s.under(ctx, c, func() error {
			planned, err := s.plan(ctx, s.target, c)
			if err != nil || fast[planned.plan.Outline()] {
				return err
			}
			r, err := s.runWarm(ctx, s.target, c, s.before.ms/leastSpeedup)
			holds = r.plan != nil && !s.unchanged(r.plan, c) && s.clearlyFaster(r.ms)
			fast[planned.plan.Outline()] = true
			return err
		})
		if err != nil || !holds {
			return false, err
		}
	}
	return true, nil
}

// drawsAtRandom reports that the plan depends on a sample. That of a new index does not.
func drawsAtRandom(fix remedy.Fix) bool {
	target := fix.Target()
	return !fix.Any(func(t remedy.Traits) bool { return t.Burden == remedy.AddsIndex }) && slices.ContainsFunc(fix.Tables(), func(table *facts.Table) bool {
		return table.Sum((*facts.Member).Rows) > max(float64(facts.RowsPerTarget*target), table.SampleSize(table.Largest()))
	})
}

// affected lists the executions that a change could reach, the target first.
func (s *search) affected(ctx context.Context, c *change) (all []*series, err error) {
	err = s.under(ctx, &change{}, func() error {
		for _, e := range s.executions {
			if !e.own && !e.reachedBy(c) && (!c.Fix.Any(func(t remedy.Traits) bool { return t.Role != "" }) || !e.genericLike(s.target)) {
				continue
			}
			one := &series{execution: e}
			for _, as := range s.comparable(c) {
				planned, err := s.plan(ctx, e, as)
				if err != nil && e == s.target {
					return err
				}
				if err == nil {
					one.outlines = append(one.outlines, planned.plan.Outline())
				}
			}
			if s.sandboxed && e == s.target {
				one.outlines = []string{s.planned.Outline()}
			}
			if len(one.outlines) > 0 {
				all = append(all, one)
			}
		}
		return nil
	})
	return all, err
}

func (e *execution) reachedBy(c *change) bool {
	return slices.ContainsFunc(c.Fix.Tables(), func(table *facts.Table) bool { return e.reads(table) && e.sources.Replaceable(table.Table) == nil })
}

// comparable are the ways to run without a change; the last is the fairest to it.
func (s *search) comparable(c *change) []*change {
	if len(c.copies) > 0 {
		return []*change{{}, {settings: serial}}
	}
	return []*change{{}}
}

// round lets only the target's failure end the timing: another execution may be one that cannot run here.
func (s *search) round(ctx context.Context, c *change, all []*series) error {
	each := func(as *change, step func(*series) error) error {
		return s.under(ctx, as, func() error {
			for _, one := range all {
				if err := step(one); err != nil && (one.execution == s.target || ctx.Err() != nil) {
					return err
				}
			}
			return nil
		})
	}
	if err := each(c, func(one *series) error { return s.runAfter(ctx, one, c) }); err != nil {
		return err
	}
	return each(&change{}, func(one *series) error { return s.runBefore(ctx, one, c) })
}

func (s *search) runAfter(ctx context.Context, one *series, c *change) error {
	r, err := s.planWarm(ctx, one.execution, c)
	if err != nil {
		return err
	}
	if !one.replans && !slices.Contains(one.outlines, r.plan.Outline()) {
		one.replans = true
		one.late = len(one.after) > 0
		one.before = nil
		one.after = nil
	}
	if one.replans {
		expected := millis(one.Duration)
		if one.execution == s.target {
			expected = s.before.ms
		}
		r, err = s.runWarm(ctx, one.execution, c, max(stopFactor*expected, leastStopMS))
	}
	if err == nil {
		one.after = append(one.after, r)
	}
	return err
}

func (s *search) runBefore(ctx context.Context, one *series, c *change) (err error) {
	if len(one.before) == len(one.after) {
		return nil
	}
	// The target must beat what the client has. The others are not to be blamed for the workers that copies lack.
	ways := s.comparable(c)
	as := ways[len(ways)-1]
	if one.execution == s.target && one.replans {
		as = ways[0]
	}
	var r run
	if one.replans {
		r, err = s.runWarm(ctx, one.execution, as, max(stopFactor*one.after[len(one.before)].ms, leastStopMS))
	} else {
		r, err = s.planWarm(ctx, one.execution, as)
	}
	if err != nil {
		one.after = one.after[:len(one.before)]
		return err
	}
	// The row counts that an ANALYZE leaves in a sandbox can be all that the query lacked.
	if s.sandboxed && one.execution == s.target && one.replans && r.plan != nil && !s.unchanged(r.plan, as) {
		r = s.before
	}
	one.before = append(one.before, r)
	return nil
}

func (s *search) planWarm(ctx context.Context, e *execution, c *change) (run, error) {
	first, err := s.plan(ctx, e, c)
	if err != nil {
		return first, err
	}
	second, err := s.plan(ctx, e, c)
	return better(first, second), err
}

// fastest is the least time of some runs, since noise only ever adds. A run that was stopped
// counts only if all were.
func fastest(runs []run) run {
	var best run
	for _, r := range runs {
		if best.plan != nil || r.plan != nil || r.ms > best.ms {
			best = better(best, r)
		}
	}
	return best
}

// slowestPlan is the time of the slowest among the plans that the runs had, each at its fastest.
func slowestPlan(runs []run) (slowest run) {
	byOutline := map[string][]run{}
	for _, r := range runs {
		outline := ""
		if r.plan != nil {
			outline = r.plan.Outline()
		}
		byOutline[outline] = append(byOutline[outline], r)
	}
	for _, alike := range byOutline {
		if r := fastest(alike); r.ms >= slowest.ms {
			slowest = r
		}
	}
	return slowest
}

// wins reports that the runs after are faster than those before beyond noise: every plan
// that came of the change is clearly faster than the best without it, and at most one
// round in five says otherwise.
func wins(before, after []run, beforeMS, allowanceMS float64) bool {
	const lossesAllowed = 5
	losses := 0
	for i := range after {
		if after[i].ms >= before[i].ms {
			losses++
		}
	}
	slowest := slowestPlan(after)
	return len(after) >= leastRounds && slowest.plan != nil && losses <= len(after)/lossesAllowed && clearlyFaster(beforeMS, slowest.ms+allowanceMS)
}

// loses reports that the runs after are slower in every round, and clearly so at their best.
func loses(before, after []run, usualMS float64) bool {
	for i := range after {
		if after[i].ms <= before[i].ms {
			return false
		}
	}
	added := fastest(after).ms - fastest(before).ms
	return len(after) > 1 && added >= leastHarmMS && added >= (harmFactor-1)*usualMS
}

func mayGoParallel(c *change, p *plan.Plan) bool {
	return len(c.copies) > 0 && p != nil && p.Root.Cost >= parallelCost
}

func (s *search) sumUp(c *change, all []*series) *measurement {
	target := all[0]
	after := slowestPlan(target.after)
	m := &measurement{samePlan: true, rounds: len(target.after), afterMS: after.ms, plan: after.plan}
	m.beforeMS = s.before.ms
	if target.replans {
		m.beforeMS = fastest(append(slices.Clone(target.before), s.before)).ms
	}
	allowance := 0.0
	if mayGoParallel(c, after.plan) {
		allowance = workerStartMS
	}
	m.faster = target.replans && !target.late && wins(target.before, target.after, m.beforeMS, allowance)
	for _, one := range all {
		if len(one.after) == 0 {
			continue
		}
		switch {
		case one.custom:
			if m.faster && s.leavesCustomSlow(one) {
				m.harms = append(m.harms, Harm{BeforeMS: s.customMS, AfterMS: s.customMS, Custom: true})
				continue
			}
		case one.own:
			m.values++
			m.samePlan = m.samePlan && !one.replans
		default:
			m.others++
		}
		m.take(one, one == target)
	}
	slices.SortStableFunc(m.harms, func(a, b Harm) int { return cmp.Compare(b.AfterMS-b.BeforeMS, a.AfterMS-a.BeforeMS) })
	return m
}

// leavesCustomSlow reports that the custom plan is about as slow as the generic one was, and gains nothing.
func (s *search) leavesCustomSlow(custom *series) bool {
	gains := custom.replans && clearlyFaster(s.customMS, fastest(custom.after).ms)
	return !gains && !s.clearlyFaster(s.customMS)
}

// take adds what an execution's traffic gains or loses.
func (m *measurement) take(one *series, isTarget bool) {
	beforeMS, afterMS := fastest(one.before).ms, fastest(one.after).ms
	if isTarget && m.faster {
		beforeMS, afterMS = m.beforeMS, m.afterMS
	}
	usualMS := beforeMS
	if !one.replans {
		usualMS = max(beforeMS, millis(one.Duration))
	}
	switch {
	case loses(one.before, one.after, usualMS):
		harm := Harm{BeforeMS: beforeMS, AfterMS: afterMS, Planning: !one.replans}
		if !one.own {
			harm.Query = one.Query
		}
		m.harms = append(m.harms, harm)
		m.slower = m.slower || (isTarget && one.replans)
		m.savedMS -= one.Calls * (afterMS - beforeMS)
	case one.own && one.replans && clearlyFaster(beforeMS, afterMS):
		// A statement from a file has no recorded time, and stands for one execution.
		m.savedMS += cmp.Or(one.TotalMS, max(one.Calls, 1)*beforeMS) * (1 - afterMS/beforeMS)
	}
}
