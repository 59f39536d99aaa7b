package observe

import (
	"cmp"
	"context"
	"slices"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
)

const (
	maxRememberedShapes   = 50_000
	maxRememberedPrepared = 4096
	maxRememberedValues   = 512
	// genericQError is how far off a generic estimate must be to be worth a check.
	genericQError = 2
	// choicesPerShape bounds the checks in one batch; the worst go first.
	choicesPerShape = 8
	// choiceLifetime is how long one session's choice stands for the others of a query
	// whose row count is not in doubt.
	choiceLifetime = 10 * time.Minute
	doubtInterval  = 3 * time.Second
)

// planMemory is what the observer remembers between batches to ration its
// EXPLAINs and to repeat the server's choice of a generic plan.
type planMemory struct {
	shapes *simplelru.LRU[uint64, *shapePlans]
	// Most prepared statements run once; firstRuns keeps them from crowding out prepared.
	firstRuns, prepared *simplelru.LRU[preparedKey, *preparedRuns]
	// doubted are the queries whose choice of plan is to be checked next. Observer.mu does not guard it.
	doubted    *lru.Cache[uint64, struct{}]
	doubtTaken time.Time
}

type shapePlans struct {
	explained time.Time
	// magnitudes and slowest describe the executions that the planner was asked about.
	magnitudes uint32
	slowest    time.Duration

	genericRows float64
	genericRead time.Time
	// generic is the server's choice when it was last checked, at chosen, for an execution of chosenFor.
	generic   bool
	chosen    time.Time
	chosenFor time.Duration
}

type preparedKey struct {
	relay string
	id    uint64
}

type preparedRuns struct {
	history [][]value.Value
	// generic is for good: the server never goes back while the statistics stand.
	generic bool
	// customAt is the length of the history at which the server still chose a custom plan.
	customAt int
}

func newPlanMemory() *planMemory {
	m := &planMemory{}
	m.shapes, _ = simplelru.NewLRU[uint64, *shapePlans](maxRememberedShapes, nil)
	m.firstRuns, _ = simplelru.NewLRU[preparedKey, *preparedRuns](maxRememberedPrepared, nil)
	m.prepared, _ = simplelru.NewLRU[preparedKey, *preparedRuns](maxRememberedPrepared, nil)
	m.doubted, _ = lru.New[uint64, struct{}](maxRememberedPrepared)
	return m
}

// CheckPlanChoice has the observer find out, at a query's next prepared execution and before other
// work, whether the server gives it the generic plan. Replay.Generic then shows the answer.
func (o *Observer) CheckPlanChoice(shape uint64) { o.plans.doubted.Add(shape, struct{}{}) }

func (m *planMemory) shape(id uint64) *shapePlans {
	shape, ok := m.shapes.Get(id)
	if !ok {
		shape = &shapePlans{}
		m.shapes.Add(id, shape)
	}
	return shape
}

// remember adds a run and returns the statement's record with the runs before it.
func (m *planMemory) remember(key preparedKey, values []value.Value) (*preparedRuns, [][]value.Value) {
	runs, ok := m.prepared.Get(key)
	if !ok {
		if runs, ok = m.firstRuns.Peek(key); ok {
			m.firstRuns.Remove(key)
			m.prepared.Add(key, runs)
		} else {
			runs = &preparedRuns{}
			m.firstRuns.Add(key, runs)
		}
	}
	earlier := runs.history
	if len(earlier) < probe.MaxHistory && sizeOf(values) <= maxRememberedValues {
		runs.history = append(runs.history, values)
	}
	return runs, earlier
}

// preparedRun is an execution for which the server may have used a generic plan.
type preparedRun struct {
	*candidate
	mode        string
	runs        *preparedRuns
	earlier     [][]value.Value
	genericRows float64
}

func (s preparedRun) qError() float64 {
	return model.QError(s.genericRows, float64(s.observation.Rows))
}

// isCustom reports that the server is known to have planned the run for its values.
func (s preparedRun) isCustom() bool {
	return s.mode == probe.AutoPlan && !s.runs.generic && s.runs.customAt >= len(s.earlier) && s.runs.customAt > 0
}

// findGenericPlans marks the executions that ran a generic plan. The suspects, whose row count
// that plan misestimates, are checked first; of the others, the slowest of each query.
func (d *delivery) findGenericPlans(ctx context.Context, candidates []*candidate) {
	var suspects, others []preparedRun
	for _, c := range candidates {
		s, ok := d.preparedRun(c)
		if !ok {
			continue
		}
		s.genericRows = d.genericRows(ctx, s)
		if s.isSuspect() {
			c.observation.PlanUnknown = !s.isCustom()
			suspects = append(suspects, s)
		} else {
			others = append(others, s)
		}
	}
	for _, s := range slices.Backward(slices.Concat(others, suspects)) {
		if s.mode == probe.AutoPlan && len(s.earlier) >= probe.CustomRuns && d.cluster.Budget.Level() >= 0 && d.takeDoubt(s.observation.Shape) {
			d.checkChoice(ctx, s)
		}
	}
	mayCheck := func() bool { return d.awaited || d.cluster.Budget.Level() > levelExplainSome }
	slices.SortStableFunc(suspects, func(a, b preparedRun) int { return cmp.Compare(b.qError(), a.qError()) })
	checked := map[uint64]int{}
	for _, s := range suspects {
		if s.isCustom() {
			s.observation.PlanUnknown = false
		} else if checked[s.observation.Shape] < choicesPerShape && mayCheck() {
			checked[s.observation.Shape]++
			d.checkChoice(ctx, s)
		}
	}
	slices.SortStableFunc(others, func(a, b preparedRun) int { return cmp.Compare(b.observation.Duration, a.observation.Duration) })
	for _, s := range others {
		shape := d.plans.shape(s.observation.Shape)
		due := d.started.Sub(shape.chosen) > choiceLifetime || s.observation.Duration > max(2*shape.chosenFor, notableDuration)
		if due && s.mode == probe.AutoPlan && !s.runs.generic && !s.isCustom() && mayCheck() {
			d.checkChoice(ctx, s)
		}
	}
	for _, s := range slices.Concat(suspects, others) {
		generic := s.runs.generic || d.plans.shape(s.observation.Shape).generic
		s.observation.Replay.Generic = s.mode == probe.GenericPlan || (generic && !s.isCustom() && s.runs.customAt < len(s.earlier))
		s.observation.Replay.DefaultMode = s.observation.Replay.Generic && s.source.Session.PlanCacheMode == ""
	}
}

// takeDoubt reports that a query is doubted and may be checked. With the budget used up, one is in doubtInterval.
func (d *delivery) takeDoubt(shape uint64) bool {
	if !d.plans.doubted.Contains(shape) || (d.cluster.Budget.Level() == 0 && d.started.Sub(d.plans.doubtTaken) < doubtInterval) {
		return false
	}
	d.plans.doubtTaken = d.started
	return d.plans.doubted.Remove(shape)
}

// preparedRun remembers a run of a prepared statement, and reports whether its plan may be generic.
func (d *delivery) preparedRun(c *candidate) (preparedRun, bool) {
	params := c.observation.Replay.Params
	if c.source.Prepared == 0 || params == 0 || (c.observation.Measure != Uncounted && c.statement.UniqueLookup(c.query)) {
		return preparedRun{}, false
	}
	s := preparedRun{candidate: c, mode: cmp.Or(c.source.Session.PlanCacheMode, c.statement.Path.PlanCacheMode)}
	s.runs, s.earlier = d.plans.remember(preparedKey{d.batch.Relay, c.source.Prepared}, c.statement.Values[:params])
	tooEarly := s.mode == probe.AutoPlan && c.source.Run <= probe.CustomRuns
	c.observation.PlanUnknown = tooEarly
	return s, s.mode == probe.GenericPlan || (s.mode == probe.AutoPlan && !tooEarly)
}

// genericRows is the generic plan's estimate for an explained execution, or else 0.
func (d *delivery) genericRows(ctx context.Context, s preparedRun) float64 {
	if !s.observation.Explained() {
		return 0
	}
	shape := d.plans.shape(s.observation.Shape)
	if shape.genericRead.Before(d.since(s.statement.DB)) {
		shape.genericRead = time.Now()
		// A failure leaves 0, which makes no suspects until the next reading.
		shape.genericRows, _ = s.statement.GenericEstimate(ctx, s.observation.Replay.Params)
	}
	return shape.genericRows
}

func (s preparedRun) isSuspect() bool {
	provable := s.observation.Measure != AtLeast || s.genericRows < float64(s.observation.Rows)
	return s.genericRows > 0 && provable && s.qError() >= genericQError &&
		model.QError(s.genericRows, s.observation.PlannerRows) >= genericQError
}

// checkChoice lets the server repeat its decision.
func (d *delivery) checkChoice(ctx context.Context, s preparedRun) {
	if (s.mode == probe.AutoPlan && len(s.earlier) < probe.CustomRuns) || d.isOffline(s.statement.DB) || d.isStuck(s.statement) {
		return
	}
	if s.observation.PlanUnknown && !d.modeStands(ctx, s) {
		return
	}
	mode, history := s.mode, s.earlier
	if mode == probe.GenericPlan || (s.runs.generic && len(history) == probe.MaxHistory) {
		mode, history = probe.GenericPlan, nil
	}
	shape := d.plans.shape(s.observation.Shape)
	shape.chosen = d.started
	shape.chosenFor = max(shape.chosenFor, s.observation.Duration)
	choice, err := s.statement.Choose(ctx, mode, s.observation.Replay.Params, history)
	if err != nil {
		d.noteOffline(s.statement.DB, err)
		return
	}
	if s.observation.PlanUnknown && choice.Generic && choice.Differs {
		s.observation.GenericRows = s.genericRows
	}
	s.observation.PlanUnknown = false
	if s.mode != probe.AutoPlan {
		return
	}
	shape.generic = choice.Generic
	if choice.Generic {
		s.runs.generic, s.runs.customAt = true, 0
	} else {
		s.runs.customAt = max(s.runs.customAt, len(s.earlier))
	}
}

// modeStands reads the role's plan_cache_mode again. Changing it is the fix for a generic plan,
// so a cached one would bring a finding back just after it was fixed.
func (d *delivery) modeStands(ctx context.Context, s preparedRun) bool {
	if s.source.Session.PlanCacheMode != "" {
		return true
	}
	path, err := s.statement.DB.Path(ctx, sessionOf(s.source.Session).Scope, d.started)
	return err == nil && path.PlanCacheMode == s.mode
}
