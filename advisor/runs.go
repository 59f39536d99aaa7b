package advisor

import (
	"context"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/regress"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/observe"
)

// This file keeps what each query read in a replay, for a later one to be compared with.

const (
	// measuringDivisor gives what is run only to be measured a part of the time for a replay.
	measuringDivisor = 20
	// cheapRunMS is the time up to which a query is measured with all of its recorded values.
	cheapRunMS = 100
)

// PlanStep is a node of a plan, with what tells it from another and without values.
type PlanStep struct {
	Type       string   `json:"type"`
	Label      string   `json:"label"`
	Conditions []string `json:"conditions,omitempty"`
	Rows       float64  `json:"rows"`
	// Alias is set on a scan of a table, and is the same for all of its partitions.
	Alias    string      `json:"alias,omitempty"`
	Schema   string      `json:"schema,omitempty"`
	Relation string      `json:"relation,omitempty"`
	Index    string      `json:"index,omitempty"`
	Children []*PlanStep `json:"children,omitempty"`
}

func planStepOf(s *regress.Step) *PlanStep {
	step := &PlanStep{Type: s.Type, Label: s.Label, Conditions: s.Conditions, Rows: s.Rows, Alias: s.Alias, Schema: s.Schema, Relation: s.Relation, Index: s.Index}
	for _, child := range s.Children {
		step.Children = append(step.Children, planStepOf(child))
	}
	return step
}

// restored keeps the gaps of a damaged report, for regress.PlanFrom to refuse.
func (s *PlanStep) restored() *regress.Step {
	if s == nil {
		return nil
	}
	step := &regress.Step{Type: s.Type, Label: s.Label, Conditions: s.Conditions, Rows: s.Rows, Alias: s.Alias, Schema: s.Schema, Relation: s.Relation, Index: s.Index}
	for _, child := range s.Children {
		step.Children = append(step.Children, child.restored())
	}
	return step
}

// Run is one execution of a query in a Replay. Only MS depends on the machine.
type Run struct {
	// Buffers counts the shared, local and temporary blocks, whether they were cached or not.
	Buffers float64 `json:"buffers"`
	// RowsHandled sums what all nodes returned and removed, and Rows is the result's.
	RowsHandled float64 `json:"rows_handled"`
	Rows        float64 `json:"rows"`
	MS          float64 `json:"ms"`
	// Stopped says that it ran out of time, so that only its Plan is known.
	Stopped bool      `json:"stopped,omitempty"`
	Plan    *PlanStep `json:"plan"`
}

// lastReplay is what the latest replay of a query ran. It is not stored.
type lastReplay struct {
	runs []Run
	// slowest has the time of each node.
	slowest *PlanNode
}

func (l lastReplay) size() int {
	const nodeBytes = 400
	if l.slowest == nil {
		return 0
	}
	return nodeBytes * l.slowest.nodes() * (len(l.runs) + 1)
}

func runOf(p *plan.Plan, timeout time.Duration) Run {
	root := p.Root
	run := Run{Plan: planStepOf(regress.PlanOf(p, false).Root)}
	if !p.Analyzed() {
		run.Stopped, run.MS = true, millis(timeout)
		return run
	}
	run.Buffers = root.SharedHit + root.SharedRead + root.LocalHit + root.LocalRead + root.TempRead + root.TempWritten
	run.Rows, run.MS = root.ActualRows, rounded(p.PlanningMS+p.ExecutionMS, 3)
	for n := range root.All() {
		if n.Loops != nil {
			run.RowsHandled += rounded(*n.Loops*(n.ActualRows+n.Removed+n.RemovedByJoin+n.RemovedRecheck), 0)
		}
	}
	return run
}

// measure notes the runs of a replay, and adds the cheap ones that it left out: a lookup that is
// not worth a replay today is what a lost index slows most.
func (rd *round) measure(ctx context.Context, request Request, picked []*record, plans replays) {
	deadline := time.Now().Add(rd.opts.ReplayTotalTimeout / measuringDivisor)
	wasPicked := map[uint64]bool{}
	for _, r := range picked {
		wasPicked[r.Shape] = true
	}
	added := 0
	for _, r := range slices.Backward(rd.costliest(request.selects)) {
		done := slices.Clone(plans[r.Shape])
		leftOut := !wasPicked[r.Shape] && rd.opts.ReplayQueries == 0 && added < mostReplayed
		if leftOut {
			added++
		}
		if leftOut || len(done) > 0 {
			done = rd.runCheapValues(ctx, r, done, deadline)
		}
		if len(done) > 0 || len(r.replayed.runs) > 0 {
			last := rd.lastReplayOf(done)
			rd.update(r, func(r *record) { r.replayed = last })
		}
	}
}

// runCheapValues goes on with a query's other values for as long as its runs are cheap.
func (rd *round) runCheapValues(ctx context.Context, r *record, done []replayed, deadline time.Time) []replayed {
	costly := func(run replayed) bool { return !run.plan.Analyzed() || run.plan.ExecutionMS > cheapRunMS }
	for _, o := range r.replayable() {
		timeout := min(time.Until(deadline), rd.opts.ReplayTimeout)
		if ctx.Err() != nil || timeout < time.Millisecond || len(done) == maxReplayedValues || slices.ContainsFunc(done, costly) {
			break
		}
		if !slices.ContainsFunc(done, func(run replayed) bool { return sameValues(run.execution, o) }) {
			done = append(done, rd.runOnce(ctx, o, timeout)...)
		}
	}
	return done
}

// runOnce returns nothing for an execution that fails.
func (rd *round) runOnce(ctx context.Context, o *observe.Observation, timeout time.Duration) (done []replayed) {
	_ = rd.guard(o.Query, func() error {
		_, p, err := rd.explain(ctx, o, probe.ExplainOptions{Analyze: true, Timeout: timeout})
		if err == nil {
			done = []replayed{{o, p}}
		}
		return err
	})
	return done
}

func (rd *round) lastReplayOf(done []replayed) (last lastReplay) {
	longest := -1.0
	for _, one := range done {
		run := runOf(one.plan, rd.opts.ReplayTimeout)
		last.runs = append(last.runs, run)
		if run.MS > longest {
			longest, last.slowest = run.MS, ranTree(one.plan)
		}
	}
	return last
}

// ranTree is a plan as it ran, with nothing blamed.
func ranTree(p *plan.Plan) *PlanNode { return planTree(&diagnose.Assessment{Plan: p}) }
