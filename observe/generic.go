package observe

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/pgfeedback/pgfeedback/internal/model"
	"github.com/pgfeedback/pgfeedback/internal/probe"
	"github.com/pgfeedback/pgfeedback/internal/value"
)

const (
	maxRememberedShapes   = 50_000
	maxRememberedPrepared = 4096
	maxRememberedValues   = 512
	// genericQError is how far off a generic estimate must be to be worth a check.
	genericQError = 2
	// choicesPerShape bounds the checks in one batch; the worst go first.
	choicesPerShape = 8
)

// planMemory is what the observer remembers between batches to ration its
// EXPLAINs and to repeat the server's choice of a generic plan.
type planMemory struct {
	shapes *simplelru.LRU[uint64, *shapePlans]
	// Most prepared statements run once; firstRuns keeps them from crowding out prepared.
	firstRuns, prepared *simplelru.LRU[preparedKey, *preparedRuns]
}

type shapePlans struct {
	explained   time.Time
	genericRows float64
	genericRead time.Time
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
	return m
}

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

// suspect is an execution that a generic plan would have misjudged.
type suspect struct {
	*candidate
	mode        string
	runs        *preparedRuns
	earlier     [][]value.Value
	genericRows float64
}

func (s suspect) qError() float64 { return model.QError(s.genericRows, float64(s.observation.Rows)) }

// findGenericPlans marks the executions that ran a generic plan where a plan for
// their values would have been a different one.
func (d *delivery) findGenericPlans(ctx context.Context, candidates []*candidate) {
	var suspects []suspect
	for _, c := range candidates {
		if s, ok := d.suspect(ctx, c); ok {
			c.observation.PlanUnknown = true
			suspects = append(suspects, s)
		}
	}
	slices.SortStableFunc(suspects, func(a, b suspect) int { return cmp.Compare(b.qError(), a.qError()) })
	checked := map[uint64]int{}
	for _, s := range suspects {
		if s.mode == probe.AutoPlan && !s.runs.generic && s.runs.customAt >= len(s.earlier) && s.runs.customAt > 0 {
			s.observation.PlanUnknown = false
		} else if checked[s.query.Shape] < choicesPerShape && (d.batch.Awaited || d.cluster.Budget.Level() > levelExplainSome) {
			checked[s.query.Shape]++
			d.checkChoice(ctx, s)
		}
	}
}

func (d *delivery) suspect(ctx context.Context, c *candidate) (suspect, bool) {
	params := c.observation.Replay.Params
	if c.source.Prepared == 0 || params == 0 || c.statement.UniqueLookup(c.query) {
		return suspect{}, false
	}
	s := suspect{candidate: c, mode: cmp.Or(c.source.Session.PlanCacheMode, c.statement.Path.PlanCacheMode)}
	s.runs, s.earlier = d.plans.remember(preparedKey{d.batch.Relay, c.source.Prepared}, c.statement.Values[:params])
	if !c.observation.Explained() || s.mode != probe.GenericPlan && (s.mode != probe.AutoPlan || c.source.Run <= probe.CustomRuns) {
		return suspect{}, false
	}
	shape := d.plans.shape(c.query.Shape)
	if shape.genericRead.Before(d.since(c.statement.DB)) {
		shape.genericRead = time.Now()
		// A failure leaves 0, which makes no suspects until the next reading.
		shape.genericRows = 0
		if settings, err := c.statement.Vet(ctx, time.Now().Add(-hazardLifetime)); err == nil {
			shape.genericRows, _ = c.statement.GenericRows(ctx, settings, params)
		}
	}
	s.genericRows = shape.genericRows
	provable := c.observation.Measure != AtLeast || s.genericRows < float64(c.observation.Rows)
	return s, s.genericRows > 0 && provable && s.qError() >= genericQError &&
		model.QError(s.genericRows, c.observation.PlannerRows) >= genericQError
}

func (d *delivery) checkChoice(ctx context.Context, s suspect) {
	if s.mode == probe.AutoPlan && len(s.earlier) < probe.CustomRuns {
		return
	}
	mode, history := s.mode, s.earlier
	if mode == probe.GenericPlan || s.runs.generic && len(history) == probe.MaxHistory {
		mode, history = probe.GenericPlan, nil
	}
	choice, err := s.statement.Choice(ctx, mode, s.observation.Replay.Params, history, time.Now().Add(-hazardLifetime))
	if err != nil {
		d.noteOffline(s.statement.DB, err)
		return
	}
	s.observation.PlanUnknown = false
	switch {
	case choice.Generic && choice.Differs:
		s.observation.GenericRows = s.genericRows
		fallthrough
	case choice.Generic:
		s.runs.generic = s.runs.generic || s.mode == probe.AutoPlan
	default:
		s.runs.customAt = max(s.runs.customAt, len(s.earlier))
	}
}
