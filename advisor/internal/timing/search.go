package timing

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/copies"
	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

const (
	// A speed-up is claimed from leastSpeedup times and leastSavedMS on. Below that it is
	// within what caches, neighbours and the difference between a table and its copy do.
	leastSpeedup = 2
	leastSavedMS = 1
	// A lighter fix is preferred if it saves enoughSaved of what the best does.
	enoughSaved = 0.9
	// worthSearchingMS is the time from which statistics are tried without a sign that any plan is faster.
	worthSearchingMS = 20
	// maxConfirmations bounds the contenders of one subject that are timed in full.
	maxConfirmations = 6
	// coldBelowMS is the time under which the first run is repeated, in case it read from disk.
	coldBelowMS = 5000
)

// search is the work on one subject.
type search struct {
	*Timer
	Subject
	deadline  time.Time
	sandboxed bool

	// target is the first of the executions. The subject's own come before the others.
	target     *execution
	executions []*execution
	// upstream are the subject's own executions, where the client ran them.
	upstream []*execution
	// tables are those that the target reads and that a fix can be tried on.
	tables []*facts.Table
	// planned and before are the target's as things are; serialOutline is that without parallel workers.
	planned       *plan.Plan
	before        run
	serialOutline string
	// customMS is the time of the target's custom plan, if its own is generic.
	customMS float64
	// bySettings has the other plans that were run on the real tables, by their outlines.
	bySettings map[string]*contender

	// pin is the fastest plan by settings, and contenders all that looked faster, the lightest first.
	pin        *contender
	contenders []*contender
	// tried are the fixes that were applied, ignored those that changed no plan, and gaps say what could not be.
	tried, ignored []remedy.Fix
	gaps           []string
	// unlikeCopies says that the copies are planned otherwise than the tables for no reason in the statistics.
	unlikeCopies bool
	// advisedUntimed says that one of the gaps is the advised fix.
	advisedUntimed bool
	confirmations  int
}

// contender is a change with its first timing.
type contender struct {
	change
	run
	planned *plan.Plan
	stash   *Stash
	// measured is set once it was timed in full.
	measured *measurement
}

func (s *search) late(ctx context.Context) bool { return s.past(ctx, s.deadline) }

func (s *search) past(ctx context.Context, deadline time.Time) bool {
	late := ctx.Err() != nil || time.Now().After(deadline)
	if late {
		s.gap("The search was cut short by the time limit of the replay.")
	}
	return late
}

func (s *search) clearlyFaster(ms float64) bool { return clearlyFaster(s.before.ms, ms) }

func clearlyFaster(beforeMS, afterMS float64) bool {
	return beforeMS >= leastSpeedup*afterMS && beforeMS-afterMS >= leastSavedMS
}

// comesClose reports that a time saves nearly as much as the best.
func (s *search) comesClose(ms, bestMS float64) bool {
	return s.before.ms-ms >= enoughSaved*(s.before.ms-bestMS)
}

// decisive reports a time that nothing could improve on by much.
func (s *search) decisive(ms float64) bool { return s.comesClose(ms, 0) }

func (s *search) gap(sentence string) {
	if !slices.Contains(s.gaps, sentence) {
		s.gaps = append(s.gaps, sentence)
	}
}

func (s *search) result(ctx context.Context) (result Result, err error) {
	if err := s.prepare(ctx); err != nil {
		return result, err
	}
	result.QueryID, _ = s.upstream[0].statement.QueryID(ctx)
	if err := s.baseline(ctx); err != nil {
		return result, err
	}
	if winner := s.winner(ctx); winner != nil {
		result.Faster, result.Harms = winner.faster()
		result.Measured = s.describe(winner)
		result.Untimed = s.advisedUntimed
		return result, nil
	}
	if ctx.Err() != nil {
		return result, ctx.Err()
	}
	s.judgeAdvised(ctx, &result)
	return result, nil
}

func (s *search) baseline(ctx context.Context) (err error) {
	s.planned, err = s.planUnder(ctx, &change{})
	if err != nil {
		return err
	}
	alone, err := s.planUnder(ctx, &change{settings: serial})
	if err != nil {
		return err
	}
	s.serialOutline = alone.Outline()
	err = s.under(ctx, &change{}, func() (err error) {
		s.before, err = s.runWarm(ctx, s.target, &change{}, millis(s.Timeout))
		if err == nil && s.before.ms >= repeatBelowMS && s.before.ms < coldBelowMS {
			var again run
			again, err = s.runOnce(ctx, s.target, &change{}, s.before.ms)
			if again.plan != nil {
				s.before = better(s.before, again)
			}
		}
		if i := slices.IndexFunc(s.executions, func(e *execution) bool { return e.custom }); i >= 0 && err == nil {
			var custom run
			custom, err = s.runWarm(ctx, s.executions[i], &change{}, s.before.ms)
			s.customMS = custom.ms
		}
		return err
	})
	return err
}

// shown is the plan to draw candidates from: with its actual rows, if it ran to its end.
func (s *search) shown() *plan.Plan { return cmp.Or(s.before.plan, s.planned) }

// winner goes through the changes from the lightest on, and stops at one that nothing could beat.
func (s *search) winner(ctx context.Context) *contender {
	if s.before.ms < leastSavedMS {
		return nil
	}
	s.pin = s.fasterPlan(ctx)
	s.findTables(ctx)
	for candidate := range s.statistics(ctx) {
		if s.late(ctx) || s.unlikeCopies {
			break
		}
		found := s.screen(ctx, candidate)
		if found == nil || (!s.decisive(found.ms) && (s.pin == nil || !s.comesClose(found.ms, s.pin.ms))) {
			continue
		}
		if s.confirm(ctx, found) && len(found.measured.harms) == 0 {
			if s.decisive(found.ms) {
				return found
			}
			break
		}
	}
	for step := range s.indexes() {
		if s.late(ctx) {
			break
		}
		found := s.screen(ctx, diagnose.Candidate{Fix: remedy.Fix{step}})
		if found != nil && s.decisive(found.ms) && s.confirm(ctx, found) && len(found.measured.harms) == 0 {
			return found
		}
	}
	if s.pin != nil {
		if stashed := s.stashed(ctx); stashed != nil {
			s.contenders = append(s.contenders, stashed)
		}
		s.contenders = append(s.contenders, s.pin)
	}
	return s.choose(ctx)
}

// choose takes the lightest contender that comes close to the best and holds when timed in
// full. One that does harm is taken only if no harmless one holds, and it saves more than it costs.
func (s *search) choose(ctx context.Context) (harmful *contender) {
	left := slices.Clone(s.contenders)
	for len(left) > 0 && ctx.Err() == nil {
		best := slices.MinFunc(left, func(a, b *contender) int { return cmp.Compare(a.ms, b.ms) })
		i := slices.IndexFunc(left, func(c *contender) bool { return s.comesClose(c.ms, best.ms) })
		next := left[i]
		left = slices.Delete(left, i, i+1)
		switch {
		case !s.confirm(ctx, next):
		case len(next.measured.harms) == 0:
			return next
		case next.measured.savedMS > 0 && (harmful == nil || next.measured.savedMS > harmful.measured.savedMS):
			harmful = next
		case next.measured.savedMS <= 0:
			s.gap(next.describeDropped())
		}
	}
	return harmful
}

// prepareChange makes the copies that a fix needs.
func (s *search) prepareChange(ctx context.Context, candidate diagnose.Candidate) (c change, err error) {
	c.Candidate = candidate
	if s.sandboxed {
		return c, nil
	}
	for _, table := range candidate.Fix.Tables() {
		if err := s.target.sources.Replaceable(table.Table); err != nil {
			return c, err
		}
		replica, err := s.open.Replica(ctx, table)
		if err != nil {
			return c, err
		}
		c.copies = append(c.copies, replica)
	}
	return c, nil
}

func (s *search) noteUntried(err error) {
	sentence := "A lasting fix could not be timed: " + judge.Reason(err) + "."
	if errors.Is(err, copies.ErrTooLarge) {
		sentence += " A sandbox would allow it."
	}
	s.gap(sentence)
}

// unchanged reports a plan that the target has already. Temporary tables get no parallel
// plan, so on copies the serial one counts too.
func (s *search) unchanged(p *plan.Plan, c *change) bool {
	return p.Outline() == s.planned.Outline() || (len(c.copies) > 0 && p.Outline() == s.serialOutline)
}

// screen applies a fix once, and makes it a contender if the target is clearly faster with it.
func (s *search) screen(ctx context.Context, candidate diagnose.Candidate) *contender {
	if len(candidate.Fix) == 0 || slices.ContainsFunc(s.tried, candidate.Fix.Same) {
		return nil
	}
	c, err := s.prepareChange(ctx, candidate)
	if err != nil {
		s.noteUntried(err)
		s.advisedUntimed = s.advisedUntimed || candidate.Fix.Same(s.Advised)
		return nil
	}
	s.tried = append(s.tried, candidate.Fix)
	found := &contender{change: c}
	err = s.under(ctx, &found.change, func() error { return s.screenApplied(ctx, found) })
	if err != nil && !refused(err) {
		s.noteUntried(err)
	}
	if err != nil || found.plan == nil || !s.clearlyFaster(found.ms) {
		return nil
	}
	s.contenders = append(s.contenders, found)
	return found
}

func (s *search) screenApplied(ctx context.Context, found *contender) error {
	planned, err := s.plan(ctx, s.target, &found.change)
	if err != nil {
		return err
	}
	if s.unchanged(planned.plan, &found.change) || ignoresIndex(planned.plan, found.Fix) {
		s.ignored = append(s.ignored, found.Fix)
		return nil
	}
	if len(found.copies) > 0 && s.slowOnTables(ctx, planned.plan) {
		return nil
	}
	found.planned = planned.plan
	found.run, err = s.runWarm(ctx, s.target, &found.change, s.before.ms/leastSpeedup)
	if err != nil || found.plan == nil || len(found.copies) == 0 || found.Fix.Any(func(t remedy.Traits) bool { return t.Burden == remedy.AddsIndex }) || found.Fix.Any(func(t remedy.Traits) bool { return t.Role != "" }) {
		return err
	}
	moved, err := s.movesEstimates(ctx, &found.change)
	if err == nil && !moved {
		found.plan = nil
		s.unlikeCopies = true
		s.gap("A copy got another plan than the table from the same estimates, so no statistics were judged on it.")
	}
	return err
}

// slowOnTables reports that settings give the same plan on the real tables, and that it is no
// faster there. A copy can flatter a plan, since it has no dead rows.
func (s *search) slowOnTables(ctx context.Context, p *plan.Plan) bool {
	same := s.bySettings[p.Outline()]
	if same == nil || s.clearlyFaster(same.ms) {
		return false
	}
	// It may have been stopped early, or read from disk.
	r, err := s.runWarm(ctx, s.target, &same.change, s.before.ms/leastSpeedup)
	return err == nil && (r.plan == nil || !s.clearlyFaster(r.ms))
}

// confirm times a contender in full, once, and reports whether it is faster beyond noise.
func (s *search) confirm(ctx context.Context, c *contender) bool {
	if c.measured == nil && s.confirmations < maxConfirmations {
		s.confirmations++
		s.reduce(ctx, c)
		var err error
		c.measured, err = s.measure(ctx, &c.change)
		if err != nil {
			c.measured = &measurement{}
			s.gap("The timing of a change was given up: " + judge.Reason(err) + ".")
		}
	}
	return c.measured != nil && c.measured.faster
}

func (c *contender) faster() (*Faster, []Harm) {
	m := c.measured
	faster := &Faster{Candidate: c.Candidate, Settings: c.settings, BeforeMS: m.beforeMS, AfterMS: m.afterMS, SavedMS: m.savedMS, Plan: m.plan}
	faster.Stash = c.stash
	return faster, m.harms
}

// judgeAdvised says what the fix for the estimate does, where nothing makes the query faster.
func (s *search) judgeAdvised(ctx context.Context, result *Result) {
	defer func() { result.Measured = s.describeNone(result) }()
	if len(s.Advised) == 0 || s.unlikeCopies {
		return
	}
	c, err := s.prepareChange(ctx, diagnose.Candidate{Fix: s.Advised})
	var m *measurement
	if err == nil {
		m, err = s.measure(ctx, &c)
	}
	result.Refused = refused(err)
	if err != nil {
		if !result.Refused {
			s.noteUntried(err)
		}
		return
	}
	s.before.ms = m.beforeMS // the best of more runs
	if m.slower && m.savedMS < 0 {
		result.Slower = true
		s.gap(describeSlower(s.Advised, m))
		return
	}
	result.SamePlan = m.samePlan
	result.Harms = m.harms
}
