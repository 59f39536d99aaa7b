package advisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/pgfeedback/pgfeedback/advisor/internal/regress"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/observe"
)

// This file names the plans that a proxy may steer a query to, and tells when that is no longer needed.

// ErrNoFasterPlan says that a query has no FasterPlan.
var ErrNoFasterPlan = errors.New("no settings are known that give it a faster plan")

// PlanSource is where a FasterPlan comes from.
type PlanSource string

// The sources.
const (
	// FromRegression is the last good plan of a regression that has not ended.
	FromRegression PlanSource = "regression"
	// FromReplay is the fastest plan that a replay measured with settings alone, whatever the query's Fix is.
	FromReplay PlanSource = "replay"
)

// FasterPlan is one that planner settings give a query.
type FasterPlan struct {
	// ID is that of its Query.
	ID       string   `json:"id"`
	Database string   `json:"database"`
	Query    string   `json:"query"`
	Tables   []string `json:"tables"`
	Role     string   `json:"role"`

	Settings map[string]string `json:"settings"`
	Source   PlanSource        `json:"source"`
	Found    time.Time         `json:"found"`
	// Speedup goes from the planner's own plan to this one.
	Speedup
	// SlowestMS is of the slowest execution that is on record.
	SlowestMS float64 `json:"slowest_ms"`
	// Outline tells the plan that a replay found to be slow.
	Outline uint64 `json:"outline,omitempty,string"`
}

// PlanReview is what a FasterPlan rests on now.
type PlanReview struct {
	// Obsolete, unless empty, says why the settings are no longer called for.
	Obsolete string
	// Schema changes with the columns and indexes of the query's tables, and not with their statistics.
	Schema uint64
}

// fasterPlan takes the newer of the two sources.
func (r *record) fasterPlan() (p FasterPlan, found bool) {
	if t := r.Timing; t.holds() && t.Pin != nil {
		p = FasterPlan{Source: FromReplay, Found: t.Time, Role: r.Role, Settings: map[string]string{}, Speedup: t.Pin.Speedup, Outline: t.Outline}
		for _, setting := range t.Pin.Settings {
			p.Settings[setting.Name] = setting.Value
		}
		if t.Example != nil {
			p.Role = roleOf(t.Example)
		}
	}
	if t := r.timeline; t.Watch.Open != nil {
		if open := t.Regressions[len(t.Regressions)-1]; len(open.WayBack.Settings) > 0 && open.Noticed.After(p.Found) {
			p = FasterPlan{
				Source: FromRegression, Found: open.Noticed, Role: open.Role, Settings: maps.Clone(open.WayBack.Settings),
				Speedup: Speedup{BeforeMS: open.AfterMS, AfterMS: open.BeforeMS},
			}
		}
	}
	// A log or pg_stat_statements may not say who ran it.
	if len(p.Settings) == 0 || p.Role == "" {
		return FasterPlan{}, false
	}
	p.ID, p.Database, p.Query, p.Tables = formatID(r.Shape), r.Database, r.Query, slices.Clone(r.Tables)
	p.SlowestMS = p.BeforeMS
	if slowest := r.Slowest[0].Execution; slowest != nil {
		p.SlowestMS = max(p.SlowestMS, rounded(millis(slowest.Duration), 3))
	}
	return p, true
}

// FasterPlans returns all that are known, those that save the most in one execution first. It does not ask the database.
func (a *Advisor) FasterPlans() (plans []FasterPlan) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, r := range a.ledger.records {
		if p, found := r.fasterPlan(); found {
			plans = append(plans, p)
		}
	}
	slices.SortFunc(plans, func(a, b FasterPlan) int {
		return cmp.Or(cmp.Compare(b.BeforeMS-b.AfterMS, a.BeforeMS-a.AfterMS), cmp.Compare(a.ID, b.ID))
	})
	return plans
}

// FasterPlan returns that of one query, or ErrNoFinding or ErrNoFasterPlan. The ID may be cut short as for Mute.
func (a *Advisor) FasterPlan(id string) (FasterPlan, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	r, err := a.ledger.lookUp(id, func(*record) bool { return true })
	if err != nil {
		return FasterPlan{}, err
	}
	p, found := r.fasterPlan()
	if !found {
		return p, fmt.Errorf("query %s: %w", id, ErrNoFasterPlan)
	}
	return p, nil
}

// slowPlan is the planner's own plan, that a FasterPlan is to replace.
type slowPlan struct {
	// executions are those that may get it, the likeliest first.
	executions []*observe.Observation
	is         func(*plan.Plan) bool
	// obsolete is set if the ledger already knows that it is gone.
	obsolete string
}

const plannerMovedOn = "the planner no longer chooses the slow plan"

func (a *Advisor) slowPlanOf(faster FasterPlan) slowPlan {
	a.mu.Lock()
	defer a.mu.Unlock()
	r, err := a.ledger.lookUp(faster.ID, func(*record) bool { return true })
	if err != nil {
		return slowPlan{obsolete: "the query is no longer followed"}
	}
	if faster.Source == FromReplay {
		if !r.Timing.holds() {
			return slowPlan{obsolete: "its fix is in place, or " + plannerMovedOn}
		}
		return slowPlan{
			executions: withExecution(r.replayable(), r.Timing.Example),
			is:         func(p *plan.Plan) bool { return outlineOf(p) == faster.Outline },
		}
	}
	t := r.timeline
	i := slices.IndexFunc(t.Regressions, func(regression PlanRegression) bool { return regression.Noticed.Equal(faster.Found) })
	switch {
	case i < 0:
		return slowPlan{obsolete: "its regression has ended"}
	case t.Regressions[i].State == RegressionEnded:
		return slowPlan{obsolete: t.Regressions[i].Outcome}
	}
	bad := t.Watch.Open.Plan
	slow := slowPlan{executions: r.samples(), is: func(p *plan.Plan) bool { return regress.PlanOf(p, false).Same(bad) }}
	if o := t.Watch.Open.Execution; o != nil {
		slow.executions = []*observe.Observation{o}
	}
	return slow
}

// ReviewPlan asks with plain EXPLAINs whether the planner, left alone, still chooses the slow plan.
func (a *Advisor) ReviewPlan(ctx context.Context, faster FasterPlan) (review PlanReview, err error) {
	slow := a.slowPlanOf(faster)
	if slow.obsolete != "" {
		return PlanReview{Obsolete: slow.obsolete}, nil
	}
	if len(slow.executions) == 0 {
		return review, errors.New("no execution with its values is on record")
	}
	rd, err := a.newRound()
	if err != nil {
		return review, err
	}
	err = rd.guard(faster.Query, func() error {
		for _, o := range slow.executions {
			statement, p, err := rd.explain(ctx, o, probe.ExplainOptions{})
			if err != nil {
				return err
			}
			if slow.is(p) {
				review.Schema, err = rd.schemaOf(ctx, statement)
				return err
			}
		}
		review.Obsolete = plannerMovedOn
		return nil
	})
	if errors.Is(err, catalog.ErrNoTable) || noDatabase(err) {
		return PlanReview{Obsolete: "its table or its database is gone"}, nil
	}
	return review, err
}

// schemaOf looks at one partition only, since new ones come by the day.
func (rd *round) schemaOf(ctx context.Context, statement *probe.Statement) (uint64, error) {
	hash := xxhash.New()
	for _, table := range statement.Tables {
		_, _ = fmt.Fprintln(hash, table.OID)
		for _, column := range table.Columns {
			_, _ = fmt.Fprintln(hash, column.Name, column.Type.OID, column.NotNull)
		}
		if !table.Stored() {
			_, _ = fmt.Fprintln(hash, table.Version)
			continue
		}
		read, err := rd.examiner.Facts.Table(ctx, statement.DB, table)
		if err != nil {
			return 0, err
		}
		var indexes []string
		for _, index := range read.Largest().Indexes {
			indexes = append(indexes, index.Tail)
		}
		// REINDEX CONCURRENTLY has each index twice for a moment.
		slices.Sort(indexes)
		_, _ = fmt.Fprintln(hash, slices.Compact(indexes))
	}
	return hash.Sum64(), nil
}
