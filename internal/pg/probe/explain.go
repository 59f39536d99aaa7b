package probe

import (
	"context"
	"fmt"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/parser"
)

// ExplainOptions say how a whole statement is explained.
type ExplainOptions struct {
	// Analyze runs it, read-only. NoTiming then leaves the nodes' times out, which cost much to take.
	Analyze, NoTiming bool
	// Timeout is the statement_timeout; 0 leaves the connection's.
	Timeout time.Duration
	// Settings apply on top of the client's.
	Settings []Setting
	// Advice adds PLAN_ADVICE, of PostgreSQL 19.
	Advice bool
	// Original takes the statement with its writes and locks, which needs a sandbox's session.
	Original bool
	// Relation, if set, returns SQL to put in a table's place, or "" to leave it.
	Relation func(*catalog.Table) string
}

// Explaining is the EXPLAIN VERBOSE of the statement's read-only form, for a Database or a
// Session to do. The plan is the generic one if the client's was, unless Settings name
// a plan_cache_mode.
func (s *Statement) Explaining(opts ExplainOptions) vet.Statement {
	template, client := s.Shape.ReadOnly, s.Client()
	if opts.Original {
		template = s.Shape.Original
	} else if s.Shape.Locks || s.Shape.Writes {
		// The client's statement could have no parallel plan.
		client = client.With(Setting{Name: "max_parallel_workers_per_gather", Value: "0"})
	}
	if err := s.renderable(template); err != nil {
		return vet.Refused(err)
	}
	client = client.With(opts.Settings...)
	if opts.Advice {
		// A prepared statement is planned without EXPLAIN's options, and would yield none.
		client = client.With(Setting{Name: "pg_plan_advice.always_store_advice_details", Value: "on"})
	}
	binding := s.Binding()
	if opts.Relation != nil {
		binding.Relation = func(i int) string {
			if swapped := opts.Relation(s.Tables[i]); swapped != "" {
				return swapped
			}
			return s.Tables[i].SQL()
		}
	}
	options := vet.ExplainOptions{Verbose: true, JIT: true, Analyze: opts.Analyze, NoTiming: opts.NoTiming, Advice: opts.Advice}
	if !s.generic(opts.Settings) {
		return vet.Explain(client, template.Render(binding), options).Within(opts.Timeout)
	}
	p := s.prepare(template, binding, s.Params)
	return p.explain(client, options, p.execution(GenericPlan, s.Values)).Within(opts.Timeout)
}

func (s *Statement) generic(settings []Setting) bool {
	generic := s.Generic
	for _, setting := range settings {
		if setting.Name == "plan_cache_mode" {
			generic = setting.Value == GenericPlan || (s.Generic && setting.Value == AutoPlan)
		}
	}
	return generic && s.Params > 0
}

func (s *Statement) do(ctx context.Context, statement vet.Statement) catalog.Result {
	results, err := s.DB.Do(ctx, statement)
	if err != nil {
		return catalog.Result{Err: err}
	}
	return results[0]
}

// Explain does Explaining. It is cancelled on the server when the context ends, and with
// catalog.ErrInTheWay when another session waits for one of its locks.
func (s *Statement) Explain(ctx context.Context, opts ExplainOptions) (*plan.Plan, error) {
	return s.do(ctx, s.Explaining(opts)).Explained()
}

// Count runs Probe and returns the number of its rows.
func (s *Statement) Count(ctx context.Context, timeout time.Duration) (float64, error) {
	if err := s.renderable(s.Shape.Probe); err != nil {
		return 0, err
	}
	if s.drawsAtRandom() {
		return 0, vet.ErrVolatile
	}
	count := vet.Select(s.Client(), "SELECT pg_catalog.count(*) FROM ("+s.SQL()+") AS probe")
	return s.do(ctx, count.Within(timeout)).Number()
}

// QueryID is the server's query identifier for the statement as the client prepared it,
// which differs between a literal and a parameter, and with a parameter's type.
func (s *Statement) QueryID(ctx context.Context) (int64, error) {
	if err := s.renderable(s.Shape.Original); err != nil {
		return 0, err
	}
	var p prepared
	// The client's parameters keep their numbers, even one that is unused or comes early.
	placeholders := make([]string, s.Params+1)
	for n := 1; n <= s.Params; n++ {
		placeholders[n] = p.placeholders(n, s.Value(n))
	}
	sql, err := vet.ReplaceParams(s.Shape.Text, func(n int) string {
		if n <= s.Params {
			return placeholders[n]
		}
		return s.Value(n).Literal()
	})
	if err != nil {
		return 0, err
	}
	result := s.do(ctx, vet.Identify(s.Client(), sql, p.types))
	if result.Err != nil {
		return 0, result.Err
	}
	var id int64
	_, err = fmt.Sscan(string(result.Value), &id)
	return id, err
}

// relabels reports a cast that the server shows on a column but that changes nothing.
func (s *Statement) relabels(ref parser.Column, to parser.Name) bool {
	_, column := s.Column(ref)
	return column != nil && column.Type.RelabelsTo(to)
}
