package probe

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/catalog"
	"github.com/pgfeedback/pgfeedback/internal/value"
	"github.com/pgfeedback/pgfeedback/parser"
)

// The values of plan_cache_mode.
const (
	AutoPlan    = "auto"
	GenericPlan = "force_generic_plan"
	CustomPlan  = "force_custom_plan"
)

// CustomRuns is how often the server plans a prepared statement for its values
// before it considers a generic plan (choose_custom_plan in plancache.c).
const CustomRuns = 5

const preparedName = "pgfeedback_probe"

// prepared is a template whose first params values stay parameters, as they were
// for the client; the rest were literals.
type prepared struct {
	sql string
	// order lists the client's $n by their number here.
	order []int
}

func (s *Statement) prepare(template parser.Template, params int) prepared {
	var p prepared
	binding, numbers := s.Binding(), map[int]int{}
	binding.Param = func(n int) string {
		v := s.Value(n)
		if n > params {
			return v.SQL()
		}
		if numbers[n] == 0 {
			p.order = append(p.order, n)
			numbers[n] = len(p.order)
		}
		placeholder := fmt.Sprintf("$%d", numbers[n])
		if v.Type == "" {
			return placeholder
		}
		return "(" + placeholder + "::" + v.Type + ")"
	}
	p.sql = "PREPARE " + preparedName + " AS " + template.Render(binding)
	return p
}

func (p prepared) explain(values []value.Value) string {
	args := make([]string, len(p.order))
	for i, n := range p.order {
		if args[i] = "NULL"; n <= len(values) {
			// The parameter has the type already; an earlier run's is not vetted.
			args[i] = value.Value{Form: values[n-1].Form, Text: values[n-1].Text}.SQL()
		}
	}
	if len(args) == 0 {
		return catalog.Explain("EXECUTE " + preparedName)
	}
	return catalog.Explain("EXECUTE " + preparedName + "(" + strings.Join(args, ", ") + ")")
}

// run plans the steps between PREPARE and DEALLOCATE, which no rollback undoes.
func (p prepared) run(ctx context.Context, db *catalog.Database, settings catalog.Settings, steps ...string) ([]catalog.Result, error) {
	results, err := db.Run(ctx, settings, slices.Concat([]string{p.sql}, steps, []string{"DEALLOCATE " + preparedName})...)
	if err != nil {
		return nil, err
	}
	for _, result := range results {
		if result.Err != nil {
			return nil, result.Err
		}
	}
	return results[1 : len(results)-1], nil
}

func setMode(mode string) string { return "SET LOCAL plan_cache_mode = " + mode }

// GenericRows is the planner's estimate when it does not know the first params values.
func (s *Statement) GenericRows(ctx context.Context, settings catalog.Settings, params int) (float64, error) {
	p := s.prepare(s.Shape.Probe, params)
	results, err := p.run(ctx, s.DB, settings, setMode(GenericPlan), p.explain(s.Values))
	if err != nil {
		return 0, err
	}
	plan, err := results[1].Plan()
	return plan.Rows, err
}

// MaxHistory is how many earlier runs Choice can replay in one transaction.
const MaxHistory = 16

// Choice is what the server does with a prepared statement.
type Choice struct {
	// Generic says that it uses the generic plan.
	Generic bool
	// Differs says that a plan for these values would do other work.
	Differs bool
}

// Choice lets the server repeat its own decision: it plans the statement for the
// values of the client's earlier runs, in order, and then for this one.
func (s *Statement) Choice(ctx context.Context, mode string, params int, history [][]value.Value, since time.Time) (Choice, error) {
	template := s.Shape.Whole
	settings, err := s.VetWhole(ctx, since)
	if _, lost := errors.AsType[*catalog.ConnectError](err); !lost && (err != nil || template.Empty()) {
		template = s.Shape.Probe
		settings, err = s.Vet(ctx, since)
	}
	if err != nil {
		return Choice{}, err
	}
	p := s.prepare(template, params)
	steps := []string{setMode(mode)}
	for _, values := range history[:min(len(history), MaxHistory)] {
		steps = append(steps, p.explain(values))
	}
	now := p.explain(s.Values)
	results, err := p.run(ctx, s.DB, settings, append(steps, now, setMode(GenericPlan), now, setMode(CustomPlan), now)...)
	if err != nil {
		return Choice{}, err
	}
	chosen, generic, custom := results[len(steps)], results[len(steps)+2], results[len(steps)+4]
	genericPlan, genericErr := generic.Plan()
	customPlan, customErr := custom.Plan()
	return Choice{
		Generic: bytes.Equal(chosen.Value, generic.Value),
		Differs: genericPlan.Outline() != customPlan.Outline(),
	}, errors.Join(genericErr, customErr)
}
