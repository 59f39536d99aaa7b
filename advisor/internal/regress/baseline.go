package regress

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/observe"
)

// Baseline has a query's plans while its latency was usual, and what they rested on. Its JSON form is stored.
type Baseline struct {
	// Since is when these plans were first read, and Time when they last were.
	Since   time.Time `json:"since"`
	Time    time.Time `json:"time"`
	UsualMS float64   `json:"usual_ms"`
	Samples []Planned `json:"samples"`
	// Tables are those that the query names and those that its plans read.
	Tables []Table `json:"tables"`
	// Settings are the planner's parameters that differ from the built-in ones, for the first sample.
	Settings map[string]string `json:"settings,omitempty"`
	// Analyzed and Pages sum up the tables that the query names, as the observer had them cached.
	Analyzed time.Time `json:"analyzed"`
	Pages    float64   `json:"pages"`
}

// Planned is an execution with its plan.
type Planned struct {
	Execution *observe.Observation `json:"execution"`
	Plan      *Plan                `json:"plan"`
	// Fractions has, by column, the part of its table that the statistics expect the execution's conditions to keep.
	Fractions map[string]float64 `json:"fractions,omitempty"`
	// Advice states the plan, where the server has pg_plan_advice.
	Advice string `json:"advice,omitempty"`
}

// maxAdviceBytes is room for a join of about 100 tables.
const maxAdviceBytes = 8 << 10

func (b *Baseline) sampleLike(o *observe.Observation) *Planned {
	values := hashValues(o)
	if i := slices.IndexFunc(b.Samples, func(s Planned) bool { return hashValues(s.Execution) == values }); i >= 0 {
		return &b.Samples[i]
	}
	return nil
}

func (b *Baseline) has(p *Plan) bool {
	return slices.ContainsFunc(b.Samples, func(s Planned) bool { return s.Plan.Same(p) })
}

// replans reports a plan that an earlier baseline did not have, or not for those values.
func (b *Baseline) replans(earlier *Baseline) bool {
	return slices.ContainsFunc(b.Samples, func(s Planned) bool {
		old := earlier.sampleLike(s.Execution)
		return !earlier.has(s.Plan) || (old != nil && !old.Plan.Same(s.Plan))
	})
}

// Examiner asks the server about plans, with plain EXPLAINs and reads of the catalog.
type Examiner struct {
	Observer *observe.Observer
	// Since is how recent the catalog must be.
	Since time.Time

	parameters map[*catalog.Database]map[string]parameter
}

// explained is an execution as the planner sees it now.
type explained struct {
	execution *observe.Observation
	statement *probe.Statement
	full      *plan.Plan
	plan      *Plan
}

func (e *Examiner) explain(ctx context.Context, o *observe.Observation) (explained, error) {
	statement, err := e.Observer.Bind(ctx, *o, e.Since)
	if err != nil {
		return explained{}, err
	}
	return explainBound(ctx, o, statement, probe.ExplainOptions{})
}

// explainWithAdvice also asks for the plan's advice, if the server can give it.
func (e *Examiner) explainWithAdvice(ctx context.Context, o *observe.Observation) (explained, error) {
	statement, err := e.Observer.Bind(ctx, *o, e.Since)
	if err != nil {
		return explained{}, err
	}
	parameters, err := e.plannerParameters(ctx, statement.DB)
	if err != nil {
		return explained{}, err
	}
	_, loaded := parameters[capture.AdviceParameter]
	return explainBound(ctx, o, statement, probe.ExplainOptions{Advice: loaded})
}

func explainBound(ctx context.Context, o *observe.Observation, statement *probe.Statement, opts probe.ExplainOptions) (explained, error) {
	full, err := statement.Explain(ctx, opts)
	if err != nil {
		return explained{}, err
	}
	return explained{o, statement, full, PlanOf(full, statement.Generic && statement.Params > 0)}, nil
}

// under plans the same execution with more settings.
func (x explained) under(ctx context.Context, settings map[string]string) (*Plan, error) {
	var opts probe.ExplainOptions
	for _, name := range slices.Sorted(maps.Keys(settings)) {
		opts.Settings = append(opts.Settings, probe.Setting{Name: name, Value: settings[name]})
	}
	p, err := x.statement.Explain(ctx, opts)
	if err != nil {
		return nil, err
	}
	return PlanOf(p, false), nil
}

// Plan is the one that an execution would get now.
func (e *Examiner) Plan(ctx context.Context, o *observe.Observation) (*Plan, error) {
	x, err := e.explain(ctx, o)
	return x.plan, err
}

// Baseline plans the Samples of a Watch. It also returns the whole of each plan.
func (e *Examiner) Baseline(ctx context.Context, samples []*observe.Observation) (*Baseline, []*plan.Plan, error) {
	b := &Baseline{Since: time.Now(), Time: time.Now()}
	var first explained
	var plans []*Plan
	var whole []*plan.Plan
	for i, o := range samples {
		x, err := e.explainWithAdvice(ctx, o)
		if err != nil {
			return nil, nil, err
		}
		if i == 0 {
			first = x
		}
		plans, whole = append(plans, x.plan), append(whole, x.full)
		sample := Planned{Execution: o, Plan: x.plan, Fractions: e.fractions(ctx, x)}
		if len(x.full.Advice) <= maxAdviceBytes {
			sample.Advice = strings.ReplaceAll(x.full.Advice, "\n", " ")
		}
		b.Samples = append(b.Samples, sample)
	}
	b.Analyzed, b.Pages = sumUp(first.statement.Tables)
	var err error
	if b.Tables, err = readTables(ctx, first.statement, plans...); err == nil {
		b.Settings, err = e.settings(ctx, first.statement)
	}
	return b, whole, err
}

func sumUp(tables []*catalog.Table) (analyzed time.Time, pages float64) {
	for _, table := range tables {
		pages += table.Pages
		if table.Analyzed.After(analyzed) {
			analyzed = table.Analyzed
		}
	}
	return analyzed, pages
}

// resized reports a change in size that a plan could turn on.
func resized(before, now float64) bool {
	const factor, fewPages = 1.2, 2
	return max(before, now) > factor*min(before, now)+fewPages
}

// TablesChanged reports that the query's tables were analyzed or resized since the Baseline. It goes
// by what the observer has cached, and so costs the server nothing.
func (b *Baseline) TablesChanged(ctx context.Context, observer *observe.Observer) bool {
	statement, err := observer.Bind(ctx, *b.Samples[0].Execution, catalog.CachedOnly)
	if err != nil {
		return false
	}
	analyzed, pages := sumUp(statement.Tables)
	return analyzed.After(b.Analyzed) || resized(b.Pages, pages)
}

func hashValues(o *observe.Observation) uint64 {
	var hash xxhash.Digest
	hash.Reset()
	var write func([]value.Value)
	write = func(values []value.Value) {
		for _, v := range values {
			_, _ = hash.WriteString(v.Text)
			_, _ = hash.WriteString("\x00")
			write(v.Items)
		}
	}
	write(o.Replay.Values)
	return hash.Sum64()
}

// ValueBytes is the size of an execution's values.
func ValueBytes(o *observe.Observation) int { return value.Value{Items: o.Replay.Values}.Size() }

// plannerSettings leaves out an application's own, which may differ for each request.
func plannerSettings(o *observe.Observation) []observe.Setting {
	return slices.DeleteFunc(slices.Clone(o.Replay.Settings), func(s observe.Setting) bool { return !capture.IsPlannerParameter(s.Name) })
}
