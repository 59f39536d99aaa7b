package advisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor/internal/choose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/advisor/internal/search"
	"github.com/pgfeedback/pgfeedback/advisor/internal/slow"
	"github.com/pgfeedback/pgfeedback/advisor/internal/try"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

// This file words what a search has found for a query.

const (
	maxRejected = 20
	// changedFactor is how much faster than recorded a query must run for a reader to wonder why.
	changedFactor = 10
)

// timingOf words the search's state of a query. Settled says that the script was tried as a whole.
func (rd *round) timingOf(ctx context.Context, s *search.Search, c *costly, settled bool) *timing {
	q := c.query
	if q.Err != nil {
		t := &timing{Time: rd.examiner.Since, Replayed: true, Unfinished: try.Abandoned(q.Err)}
		c.keepOwnFix(t)
		t.Fix.Measured = "Nothing was timed, because " + reasonOf(q.Err) + "."
		return t
	}
	t := rd.newTiming(ctx, c.record, q.Facts(), q.Prepared.Planned)
	t.Replayed, t.Passes, t.Unfinished = true, q.Passes, !q.Finished()
	t.Plan = rd.treeOf(ctx, q, q.Plan())
	t.QueryID, _ = q.Prepared.Statement.QueryID(ctx)
	c.keepOwnFix(t)
	if chosen := cmp.Or(q.Chosen(), q.Spare); chosen != nil {
		rd.adviseTimed(ctx, t, s, c, chosen)
	} else {
		rd.adviseNone(ctx, t, s, c, settled)
	}
	t.Fix.Rejected = rejected(s, q)
	if best, shown := q.Steerable(); best != nil {
		t.Pin = &pin{Settings: best.Fix.Settings(q.Role), Speedup: speedupOf(shown)}
	}
	for _, h := range s.Tolerated {
		if s.Workload.Live(&q.Query).Find(h.Step) >= 0 && h.Query != &q.Query {
			t.Fix.warn("It slows down " + slowed(h) + ", but saves far more.")
		}
	}
	if t.gain() != nil && q.Together == nil && q.Script != nil {
		t.Fix.Measured += " It was not tried together with the other fixes, nor on other queries."
		t.Fix.Withheld = cmp.Or(t.Fix.Withheld, unchecked(q.Script.Fix))
	}
	if t.gain() != nil && c.besideEarlier {
		t.Fix.warn("It was not tried together with an earlier replay's fixes for the same tables; a whole replay does that.")
	}
	t.takeScript(s, c)
	return t
}

func reasonOf(err error) string {
	if errors.Is(err, context.DeadlineExceeded) {
		return "the time for the replay ran out"
	}
	return judge.Reason(err)
}

// unchecked withholds a change to a role that was not timed on the role's other queries.
func unchecked(fix remedy.Fix) string {
	if fix.Any(func(t remedy.Traits) bool { return t.Role != "" }) {
		return "it changes every query of the role, and the others were not timed with it"
	}
	return ""
}

// takeScript notes what the script as a whole does to a query.
func (t *timing) takeScript(s *search.Search, c *costly) {
	q := c.query
	saved := q.Script.Saved()
	if together := q.Together; together != nil && together.Err == nil && (q.Script == nil || together.Projected == q.Script.Projected) {
		saved = together.SavedMS()
	}
	t.ScriptSaves = min(saved/max(q.TotalMS, 1e-9), 1)
	// What an earlier replay found of a step stands until the step is tried again.
	t.Harms = nil
	if earlier := c.record.Timing; earlier.holds() {
		t.Harms = slices.DeleteFunc(slices.Clone(earlier.Harms), func(h harm) bool {
			return q.Together != nil && slices.ContainsFunc(s.Workload.Script(), func(step remedy.Step) bool { return keyOf(step, c.record.Database) == h.Step })
		})
	}
	for _, h := range s.Workload.Harmful {
		key := keyOf(h.Step, c.record.Database)
		if h.Query == &q.Query && !slices.ContainsFunc(t.Harms, func(known harm) bool { return known.Step == key }) {
			t.Harms = append(t.Harms, harm{Step: key, Reason: "it slows down " + slowed(h)})
		}
	}
}

func slowed(h choose.Harm) string {
	return fmt.Sprintf("query %s (%s)", shortID(h.Outcome.Shape), change(&h.Outcome))
}

func change(o *try.Outcome) string {
	after := spellMS(o.AfterMS)
	if o.AfterStopped {
		after = "over " + after
	}
	return spellMS(o.BeforeMS) + " → " + after
}

func speedupOf(o *try.Outcome) Speedup {
	return Speedup{BeforeMS: rounded(o.BeforeMS, 3), AfterMS: rounded(o.AfterMS, 3)}
}

func (rd *round) treeOf(ctx context.Context, q *search.Query, p *plan.Plan) *PlanNode {
	return planTree(rd.examiner.Assess(ctx, q.Samples[0].Observation, p))
}

// keepOwnFix starts a finding's timing from the fix for its estimate.
func (c *costly) keepOwnFix(t *timing) {
	if c.finding != nil {
		t.advised, t.Judged = c.finding.verdict.advised, c.finding.verdict.Family
	}
}

func (rd *round) adviseTimed(ctx context.Context, t *timing, s *search.Search, c *costly, chosen *choose.Option) {
	q, own := c.query, t.advised
	fix, built := chosen.Fix, map[string]float64{}
	if q.Spare == nil {
		fix = s.Workload.Live(&q.Query).With(chosen.Fix...)
	}
	for _, o := range q.Options {
		for i, index := range o.Fix.Indexes()[:len(o.IndexBytes)] {
			built[index.Traits().Key] = o.IndexBytes[i]
		}
	}
	t.Cause, t.Evidence, t.advised = Cause(chosen.Proposed.Cause), chosen.Proposed.Why, rd.wordWithCosts(fix, c.record.Database, built)
	t.Fix.Withheld = ""
	for _, step := range fix {
		if traits := step.Traits(); traits.Role != "" {
			t.RoleSettings = append(t.RoleSettings, roleSetting{traits.Role, traits.Settings[0]})
		}
	}
	if q.Spare != nil {
		t.Fix.Withheld = fmt.Sprintf("it saves only %.2g%% of the time, too little for one more index", 100*chosen.Saved()/s.Workload.TotalMS)
	}
	if q.Coupled {
		t.Fix.Withheld = "it slows the query down until the application is changed too"
	}
	// Any fix on a table ends in its ANALYZE.
	corrects := len(q.Estimate) > 0 && (fix.Same(q.Estimate) || (q.Estimate.Refreshes() && includesTables(fix, q.Estimate) && fix.Burden() == remedy.AddsIndex))
	switch {
	case corrects:
		t.Fix.Verified, t.Fix.Unverified = own.Fix.Verified, own.Fix.Unverified
	case len(t.Fix.SQL) > 0:
		t.Fix.Unverified = "it was chosen for the time that it saves"
	}
	if !corrects && own.Fix.Verified {
		t.Fix.note("To correct the estimate: " + own.Fix.Summary + ".")
	}
	shown := chosen.Shown()
	if gain := speedupOf(shown); chosen.Projected {
		t.Fix.Projected = &Projection{BeforeMS: gain.BeforeMS, AfterMS: gain.AfterMS, Basis: chosen.Where}
	} else {
		t.Fix.Speedup = &gain
	}
	t.Saves = min(chosen.Saved()/max(q.TotalMS, 1e-9), 1)
	t.Example = shown.Observation
	t.PlanAfter = rd.treeOf(ctx, q, shown.Plan)
	if len(chosen.Fix.Indexes()) > 0 {
		t.IndexedOutline = outlineOf(shown.Plan)
	}
	describe(&t.Fix, q, chosen)
}

func includesTables(fix, other remedy.Fix) bool {
	return !other.Any(func(t remedy.Traits) bool { return !slices.Contains(fix.Tables(), t.Table) })
}

// describe says how a gain was measured, and what it leaves or costs.
func describe(fix *Fix, q *search.Query, chosen *choose.Option) {
	shown := chosen.Shown()
	sentences := []string{"Timed on " + chosen.Where + ", warm and with planning, by turns with the query as it is."}
	add := func(applies bool, sentence string) {
		if applies {
			sentences = append(sentences, sentence)
		}
	}
	add(len(q.Samples) == 1, "No other values were on record.")
	add(len(q.Samples) > 1, fmt.Sprintf("It was tried with %d sets of values.", len(q.Samples)))
	add(shown.BeforeStopped, "Without the fix it was stopped, so it takes longer than is shown.")
	add(q.Prepared.Statement.Shape.Whole.Empty() && chosen.Where != try.InSandbox, "Only its reading was timed, without its locks and writes.")
	add(q.Prepared.Unsandboxed != "", "The sandbox was not used: "+q.Prepared.Unsandboxed+".")
	add(fix.Rewrite != nil, "Both texts returned the same rows.")
	fix.Measured = strings.Join(sentences, " ")
	if worst := chosen.Worst(); worst != nil {
		fix.warn("It slows this query down for some of the recorded values (" + change(worst) + ").")
	}
	for _, o := range chosen.Outcomes {
		if o.Custom && !o.Faster() && o.BeforeMS > shown.BeforeMS/try.LeastSpeedup && o.Changed {
			fix.warn("It speeds up only the generic plan: the first executions in each session stay slow.")
		}
	}
	if q.Change != nil && q.Script != nil {
		fix.note("The SQL alone gives " + change(q.Script.Shown()) + ".")
	}
}

// adviseNone is for a query that nothing was measured to make faster.
func (rd *round) adviseNone(ctx context.Context, t *timing, s *search.Search, c *costly, settled bool) {
	q := c.query
	var untried *choose.Option
	for _, o := range q.Options {
		switch own := o.Proposed.Fix.Same(q.Estimate); {
		case own && errors.Is(o.Err, try.ErrRefused):
			t.advised = advised{Fix: Fix{Summary: refusedSummary}}
		case own && o.SavedMS() < 0:
			t.advised = advised{Fix: Fix{Summary: "No statistic helps: with a better estimate the planner picks a slower plan (" + change(o.Worst()) + ")"}}
			if o.Fix.Refreshes() {
				t.Fix.note("Expect that plan after the next ANALYZE, and replay the query again then.")
			}
		case own && o.Err == nil:
			t.Fix.SamePlan = o.SamePlan()
		case untried == nil && o.Untriable() && len(o.Proposed.Fix.Indexes()) > 0 && o.Proposed.Share >= leastUntriedShare:
			untried = o
		}
	}
	measured := inVain(q)
	if vacuum := q.Facts().Vacuum(q.Plan()); untried != nil && settled && s.Check(ctx, q.Prepared, untried.Own()) == nil {
		untried.Proposed.Fix = untried.Own()
		rd.adviseUntried(t, c.record, untried.Proposed)
		t.Fix.Unverified, measured = reasonOf(untried.Err), "It could not be timed: "+reasonOf(untried.Err)+"."
	} else if vacuum.Share >= twiceAsFastShare && (len(t.Fix.SQL) == 0 || t.Fix.SamePlan) {
		rd.adviseUntried(t, c.record, vacuum)
	}
	t.Fix.Measured = measured
	for _, found := range slow.Explain(q.Plan(), q.Facts().TableOf) {
		t.Spent = cmp.Or(t.Spent, found.Sentence)
	}
}

// twiceAsFastShare is the part of the time whose loss would halve it.
const twiceAsFastShare = 1 - 1.0/try.LeastSpeedup

func inVain(q *search.Query) string {
	p := q.Plan()
	ms := p.PlanningMS + p.ExecutionMS
	var sentence string
	switch {
	case !q.Finished():
		sentence = "The replay ended before all was tried; the next one goes on from here."
	case p.Analyzed() && ms < try.LeastSavedMS:
		sentence = "It takes " + spellMS(ms) + ", too little for a gain to be told from noise."
	case q.Minor:
		sentence = "It has so little of the time that only its likeliest fixes were tried; a replay with --id tries all."
	default:
		sentence = "Nothing that was tried makes it twice as fast."
	}
	if recorded := millis(q.Samples[0].Duration); p.Analyzed() && recorded >= changedFactor*try.LeastSavedMS && recorded >= changedFactor*ms {
		sentence += fmt.Sprintf(" It ran in %s, where the recorded execution took %s: that may have waited, or the data has changed since.", spellMS(ms), spellMS(recorded))
	}
	return sentence
}

// rejected lists what was tried and not chosen.
func rejected(s *search.Search, q *search.Query) (all []RejectedFix) {
	for _, o := range q.Options {
		one := RejectedFix{Summary: o.Own().Words().Summary, Outcome: "not twice as fast"}
		switch {
		case o == q.Chosen() || o == q.Script || o == q.Spare || one.Summary == "" || (q.Chosen() == nil && o.Fix.Same(q.Estimate)):
			continue
		case o.Err != nil:
			one.Outcome = reasonOf(o.Err)
		case s.Workload.Banned(o.Fix):
			one.Outcome = "it slows another query down"
		case o.SamePlan():
			one.Outcome = "same plan"
		case o.Faster():
			one.Outcome = change(o.Shown())
		case o.Worst() != nil:
			one.Outcome = "slower, " + change(o.Worst())
		}
		if len(all) < maxRejected && !slices.Contains(all, one) {
			all = append(all, one)
		}
	}
	return all
}
