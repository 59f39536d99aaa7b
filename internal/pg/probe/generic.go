package probe

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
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

// prepared is a template whose first values stay parameters, as they were for the client;
// the rest were literals.
type prepared struct {
	sql string
	// sources and types describe each parameter of sql.
	sources []source
	types   []uint32
}

// source is the client's $n or, if that is a List of parameters, one of its items.
type source struct{ n, item int }

const wholeValue = -1

// placeholders adds the parameters that stand for the client's $n.
func (p *prepared) placeholders(n int, v value.Value) string {
	add := func(item int, v value.Value) string {
		p.sources = append(p.sources, source{n, item})
		p.types = append(p.types, v.OID)
		return fmt.Sprintf("$%d", len(p.types))
	}
	if v.Form != value.List {
		return add(wholeValue, v)
	}
	items := make([]string, len(v.Items))
	for i, item := range v.Items {
		items[i] = add(i, item)
	}
	return strings.Join(items, ", ")
}

func (s *Statement) prepare(template parser.Template, binding parser.Binding, params int) prepared {
	var p prepared
	placeholders := map[int]string{}
	binding.Param = func(n int) string {
		if n > params {
			return s.Value(n).SQL()
		}
		if placeholders[n] == "" {
			placeholders[n] = p.placeholders(n, s.Value(n))
		}
		return placeholders[n]
	}
	p.sql = template.Render(binding)
	return p
}

// execution takes the parameters from one run's values. Those that it lacks are NULL.
func (p prepared) execution(mode string, values []value.Value) vet.Execution {
	e := vet.Execution{Mode: mode, Values: make([]*string, len(p.sources))}
	for i, from := range p.sources {
		if from.n > len(values) || from.item >= len(values[from.n-1].Items) {
			continue
		}
		v := values[from.n-1]
		if from.item != wholeValue {
			v = v.Items[from.item]
		}
		if v.Form != value.Null && v.Form != value.Unknown && v.Form != value.List {
			e.Values[i] = &v.Text
		}
	}
	return e
}

func (p prepared) explain(client vet.Client, opts vet.ExplainOptions, executions ...vet.Execution) vet.Statement {
	return vet.ExplainPrepared(client, p.sql, vet.Prepared{Types: p.types, Executions: executions}, opts)
}

// GenericEstimate is the planner's estimate for Probe when it does not know the first params values.
func (s *Statement) GenericEstimate(ctx context.Context, params int) (float64, error) {
	if err := s.comparable(); err != nil {
		return 0, err
	}
	p := s.prepare(s.Shape.Probe, s.Binding(), params)
	generic, err := s.do(ctx, p.explain(s.Client(), vet.ExplainOptions{}, p.execution(GenericPlan, s.Values))).Explained()
	if err != nil {
		return 0, err
	}
	return generic.Root.Rows, nil
}

// MaxHistory is how many earlier runs Choose can replay in one transaction.
const MaxHistory = 16

// Choice is what the server does with a prepared statement.
type Choice struct {
	// Generic says that it uses the generic plan.
	Generic bool
	// Differs says that a plan for these values would do other work.
	Differs bool
}

// Choose lets the server repeat its own decision: it plans the statement for the values
// of the client's earlier runs, in order, and then for this one. Where the whole statement
// may not be planned, Probe stands in for it.
func (s *Statement) Choose(ctx context.Context, mode string, params int, history [][]value.Value) (Choice, error) {
	choice, err := s.choose(ctx, s.Shape.ReadOnly, mode, params, history)
	if _, lost := errors.AsType[*catalog.ConnectError](err); err == nil || lost || s.comparable() != nil {
		return choice, err
	}
	return s.choose(ctx, s.Shape.Probe, mode, params, history)
}

func (s *Statement) choose(ctx context.Context, template parser.Template, mode string, params int, history [][]value.Value) (Choice, error) {
	if err := s.renderable(template); err != nil {
		return Choice{}, err
	}
	p := s.prepare(template, s.Binding(), params)
	var executions []vet.Execution
	for _, values := range history[:min(len(history), MaxHistory)] {
		executions = append(executions, p.execution(mode, values))
	}
	for _, mode := range []string{mode, GenericPlan, CustomPlan} {
		executions = append(executions, p.execution(mode, s.Values))
	}
	result := s.do(ctx, p.explain(s.Client(), vet.ExplainOptions{}, executions...))
	if result.Err != nil {
		return Choice{}, result.Err
	}
	last := result.Rows[len(result.Rows)-3:]
	chosen, generic, custom := last[0][0], last[1][0], last[2][0]
	genericPlan, genericErr := plan.ParseJSON(generic)
	customPlan, customErr := plan.ParseJSON(custom)
	if err := errors.Join(genericErr, customErr); err != nil {
		return Choice{}, err
	}
	return Choice{Generic: bytes.Equal(chosen, generic), Differs: outline(genericPlan.Root) != outline(customPlan.Root)}, nil
}

// outline spells a plan without its numbers: equal outlines do the same work.
func outline(node *plan.Node) string {
	parts := []string{node.Type, node.Relation, node.Index}
	for _, child := range node.Children {
		parts = append(parts, "("+outline(child)+")")
	}
	return strings.Join(parts, " ")
}
