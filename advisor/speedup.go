package advisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/advisor/internal/timing"
	"github.com/pgfeedback/pgfeedback/advisor/internal/verify"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/observe"
)

const (
	// maxTimedValues bounds the sets of values with which a query is timed.
	maxTimedValues = 6
	// searchShare is the part of the time left that one finding's search may take, unless it is among the last.
	searchShare = 4

	pinWarning = "A pinned plan no longer adapts: it is kept when the data or the values change."
)

func (rd *round) newTimer(ctx context.Context, progress func(string)) (timer *timing.Timer, err error) {
	timer = &timing.Timer{
		Observer: rd.observer, Facts: rd.examiner.Facts, Since: rd.examiner.Since, CopyRows: rd.opts.SampleRows,
		Timeout: rd.opts.ReplayTimeout, Progress: progress,
		HideValues: rd.observer.Mask() != nil,
	}
	if rd.opts.Sandbox == "" {
		return timer, nil
	}
	timer.Sandbox, err = catalog.OpenSandbox(ctx, rd.opts.Sandbox, rd.cluster)
	if err != nil {
		return nil, err
	}
	// No database that clients use through us is disposable.
	checked := map[string]bool{}
	for _, sample := range rd.costliestSamples() {
		if checked[sample.Database] {
			continue
		}
		checked[sample.Database] = true
		if _, err := timer.Sandbox.CloneOf(ctx, rd.cluster.Database(sample.Database)); errors.Is(err, catalog.ErrNotASandbox) {
			timer.Close()
			return nil, err
		}
	}
	return timer, nil
}

// checkSandbox refuses a sandbox that will not do, before anything is run.
func (a *Advisor) checkSandbox(ctx context.Context) error {
	if a.opts.Sandbox == "" {
		return nil
	}
	rd, err := a.newRound()
	if err != nil {
		return err
	}
	timer, err := rd.newTimer(ctx, nil)
	if err == nil {
		timer.Close()
	}
	return err
}

// timeAll looks for what makes each finding's query faster, the costliest first.
func (rd *round) timeAll(ctx context.Context, timer *timing.Timer, verifier *verify.Verifier, inquiries []*inquiry) {
	inquiries = slices.DeleteFunc(inquiries, func(q *inquiry) bool { return q.verdict.Fixed || len(q.record.timedSamples()) == 0 })
	slices.SortStableFunc(inquiries, func(a, b *inquiry) int { return cmp.Compare(b.record.Total.MS, a.record.Total.MS) })
	inquiries = inquiries[:min(len(inquiries), rd.opts.ReplayQueries)]
	costliest := rd.costliestSamples()
	end, limited := ctx.Deadline()
	if !limited {
		end = time.Now().Add(DefaultOptions().ReplayTotalTimeout)
	}
	for i, q := range inquiries {
		if ctx.Err() != nil {
			return
		}
		timer.Progress(fmt.Sprintf("timing fixes for finding %s (%d of %d)", formatID(q.record.Shape), i+1, len(inquiries)))
		// One more share is left for the timing in full, which follows the search.
		deadline := time.Now().Add(time.Until(end) / time.Duration(min(len(inquiries)-i+1, searchShare)))
		subject := q.subject(costliest)
		_ = rd.guard(q.record.Query, func() error {
			result := timer.Time(ctx, subject, deadline)
			if result.Faster != nil || ctx.Err() == nil {
				rd.pronounce(q.record, rd.timedVerdict(ctx, verifier, q, subject, result))
			}
			return nil
		})
	}
}

// costliestSamples has an execution of each query, by total time. It is the latest, as the likeliest to be typical.
func (a *Advisor) costliestSamples() (samples []timing.Sample) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, r := range a.ledger.records {
		if o := cmp.Or(r.Latest, r.Slowest[0].Execution); o != nil && !withheld(o) {
			samples = append(samples, timing.Sample{Observation: o, Calls: float64(r.Total.Count), TotalMS: r.Total.MS})
		}
	}
	slices.SortFunc(samples, func(a, b timing.Sample) int { return cmp.Compare(b.TotalMS, a.TotalMS) })
	return samples
}

// timedSamples begin with the slowest misestimated execution and end with the fastest of all.
// The query's traffic is shared out among them.
func (r *record) timedSamples() []timing.Sample {
	cases := observationsOf(r.Cases)
	slices.SortStableFunc(cases, func(a, b *observe.Observation) int { return cmp.Compare(b.Duration, a.Duration) })
	var executions []*observe.Observation
	for _, o := range slices.Concat(cases[:min(len(cases), 2)], r.samples(), r.Witnesses) {
		if len(executions) < maxTimedValues-1 {
			executions = withExecution(executions, o)
		}
	}
	executions = withExecution(executions, r.Fastest)
	if len(executions) == 0 {
		return nil
	}
	samples := make([]timing.Sample, len(executions))
	rest := r.Total
	for i, o := range executions {
		// A sample has how the server runs the statement now, where a case may be older.
		if kept := r.sampleOf(o); kept != nil {
			samples[i] = timing.Sample{Observation: kept.Execution, Calls: float64(kept.Spent.Count), TotalMS: kept.Spent.MS}
			rest.Count -= min(kept.Spent.Count, rest.Count)
			rest.MS -= kept.Spent.MS
		} else {
			samples[i] = timing.Sample{Observation: o}
		}
	}
	// What ran with other values is taken to behave like the sample that is nearest in time.
	nearest := 0
	distance := func(i int) float64 {
		return math.Abs(math.Log((1 + millis(samples[i].Duration)) / (1 + rest.meanMS())))
	}
	for i := range samples {
		if distance(i) < distance(nearest) {
			nearest = i
		}
	}
	samples[nearest].Calls += float64(rest.Count)
	samples[nearest].TotalMS += max(rest.MS, 0)
	return samples
}

// advised is the fix for the estimate that the verdict has, if any.
func (q *inquiry) advised() diagnose.Candidate {
	var c diagnose.Candidate
	switch {
	case q.outcome != nil:
		c = q.outcome.Candidate
	case q.diagnosis != nil:
		c = q.diagnosis.Advised
	}
	if len(q.verdict.Fix.SQL) == 0 {
		c.Fix = nil
	}
	return c
}

func (q *inquiry) subject(costliest []timing.Sample) timing.Subject {
	advised := q.advised()
	subject := timing.Subject{Samples: q.record.timedSamples(), Advised: advised.Fix}
	for _, sample := range costliest {
		if sample.Database == q.record.Database && sample.Shape != q.record.Shape {
			subject.Others = append(subject.Others, sample)
		}
	}
	if len(advised.Fix) > 0 {
		subject.Candidates = append(subject.Candidates, advised)
	}
	if q.outcome != nil {
		subject.Candidates = append(subject.Candidates, q.outcome.Tried...)
	}
	if q.diagnosis != nil {
		// An n_distinct is good only once the verification has counted it.
		uncounted := func(c diagnose.Candidate) bool {
			return c.Fix.Any(func(t remedy.Traits) bool { return t.Burden == remedy.OverridesEstimate })
		}
		subject.Candidates = append(subject.Candidates, slices.DeleteFunc(slices.Clone(q.diagnosis.Candidates), uncounted)...)
	}
	return subject
}

// timedVerdict has the fix that makes the query faster, or else says what the fix for the estimate does.
func (rd *round) timedVerdict(ctx context.Context, verifier *verify.Verifier, q *inquiry, subject timing.Subject, result timing.Result) *verdict {
	v := new(*q.verdict)
	faster := result.Faster
	// A pin would hide the fix that lasts, where that only lacked a place to be timed.
	needed := v.Fix.Verified || v.Cause == StaleStatistics || v.Cause == MissingStatistics
	switch {
	case faster != nil && len(faster.Fix) == 0 && result.Untimed && needed:
		result.Measured = fmt.Sprintf("The fix itself was not timed. If it does not help, a faster plan is there: %s with %s. %s",
			faster.Change(), timing.Spell(faster.Settings), result.Measured)
		result.Harms = nil
		faster = nil
	case faster == nil && result.Refused:
		v.setFix(Fix{Summary: refusedSummary})
	case result.Slower:
		v.setFix(slowerFix(subject.Advised))
	case faster == nil || (len(faster.Fix) > 0 && faster.Fix.Same(subject.Advised)):
	case len(faster.Fix) > 0:
		v = rd.verdictFor(ctx, verifier, q, faster.Candidate)
	default:
		v.setFix(pinnedFix(faster))
	}
	switch replaced := faster != nil && !faster.Fix.Same(subject.Advised); {
	case replaced && result.Untimed:
		v.Fix.note("Another fix may be lighter, but could not be timed: " + q.verdict.Fix.Summary + ".")
	case replaced && q.verdict.Fix.Verified && !v.Fix.Verified:
		v.Fix.note("What corrects the estimate saves less time or none: " + q.verdict.Fix.Summary + ".")
	}
	v.Basis = q.verdict.Basis
	v.Tried = true
	v.Timing = &timed{Time: time.Now(), QueryID: result.QueryID}
	v.Fix.Measured = result.Measured
	v.Fix.SamePlan = result.SamePlan
	var warnings []string
	for _, harm := range result.Harms {
		warnings = append(warnings, harm.Warning())
	}
	v.Fix.Warnings = append(warnings, v.Fix.Warnings...)
	if faster != nil {
		v.Failed = false
		v.Fix.Speedup = &Speedup{BeforeMS: rounded(faster.BeforeMS, 3), AfterMS: rounded(faster.AfterMS, 3)}
		v.Timing.SavedMS = max(faster.SavedMS, 0)
		v.Timing.PlanAfter = planTree(rd.examiner.Assess(ctx, subject.Samples[0].Observation, faster.Plan))
		if faster.Fix.Any(func(t remedy.Traits) bool { return t.Burden == remedy.AddsIndex }) {
			v.Timing.IndexedOutline = outlineOf(faster.Plan)
		}
	}
	return v
}

func (f *Fix) note(sentence string) { f.Note = strings.TrimSpace(f.Note + " " + sentence) }

// setFix keeps the cause, and drops all that was about another fix.
func (v *verdict) setFix(fix Fix) {
	*v = verdict{Cause: v.Cause, Blame: v.Blame, Evidence: v.Evidence, Bounds: v.Bounds, Failed: v.Failed, Fix: fix}
}

// verdictFor words a lasting fix that only timing has picked, and verifies what it does to the estimate.
func (rd *round) verdictFor(ctx context.Context, verifier *verify.Verifier, q *inquiry, c diagnose.Candidate) *verdict {
	fault := &diagnose.Fault{Cause: diagnose.Cause(q.verdict.Cause), Blame: q.verdict.Blame, Evidence: q.verdict.Evidence}
	if c.Fix.Refreshes() && q.verdict.Cause == Unknown {
		fault.Cause = diagnose.Stale
		fault.Evidence = "Fresh statistics give other estimates, and a faster plan."
	}
	outcome := verify.Outcome{Reason: "it was chosen for the time that it saves"}
	advised := q.advised().Fix
	elsewhere := func(table *facts.Table) bool { return !slices.Contains(c.Fix.Tables(), table) }
	switch {
	case c.Fix.Any(func(t remedy.Traits) bool { return t.Burden == remedy.AddsIndex }):
		// An index comes with an ANALYZE.
		if q.verdict.Fix.Verified && advised.Refreshes() && !slices.ContainsFunc(advised.Tables(), elsewhere) {
			outcome = *q.outcome
		}
	case q.diagnosis != nil && len(q.diagnosis.Cases) > 0:
		diagnosis := *q.diagnosis
		diagnosis.Advised = diagnose.Candidate{Fault: cmp.Or(c.Fault, diagnosis.Advised.Fault), Fix: c.Fix}
		diagnosis.Candidates = []diagnose.Candidate{diagnosis.Advised}
		subject := &verify.Subject{ID: formatID(q.record.Shape), Diagnosis: &diagnosis}
		verifier.Verify(ctx, q.record.Database, []*verify.Subject{subject}, rd.others([]*inquiry{q}))
		if subject.Outcome.Fix.Same(c.Fix) {
			outcome = subject.Outcome
		}
	}
	if outcome.Figures != nil && c.Fault != nil {
		fault = c.Fault
	}
	outcome.Candidate = diagnose.Candidate{Fault: fault, Fix: c.Fix}
	outcome.Accepted = true
	v := verdictAfter(outcome, q.record.Database)
	v.Bounds = cmp.Or(v.Bounds, q.verdict.Bounds)
	return v
}

func slowerFix(dropped remedy.Fix) Fix {
	fix := Fix{Summary: "No statistic helps: with a better estimate the planner picks a slower plan"}
	if dropped.Refreshes() {
		fix.Note = "Expect that plan after the next ANALYZE, and replay the query again then."
	}
	return fix
}

func pinnedFix(faster *timing.Faster) Fix {
	settings := timing.Spell(faster.Settings)
	if stash := faster.Stash; stash != nil {
		fix := Fix{
			Summary: "Pin the plan that " + settings + " gives, with pg_stash_advice", SQL: stash.SQL(), Undo: stash.Undo(),
			Warnings: []string{pinWarning}, Unverified: "a pinned plan leaves the estimate as it is",
			Note: "Run it as a superuser. The application stays as it is; a change to the query's text or types ends the pin.",
		}
		if !stash.InUse {
			fix.Note += " It holds for sessions that start afterwards."
		}
		return fix
	}
	fix := Fix{Summary: "Run this query with " + settings, Settings: map[string]string{}}
	for _, setting := range faster.Settings {
		fix.Settings[setting.Name] = setting.Value
		if strings.HasPrefix(setting.Name, "enable_") || setting.Name == "join_collapse_limit" {
			fix.Warnings = []string{pinWarning}
		}
	}
	if len(fix.Settings) > 1 && fix.Settings["jit"] != "" {
		fix.Note = "The cost of this plan would set off JIT compilation, as that of a disabled method does."
	}
	return fix
}
