package diagnose

import (
	"context"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/observe"
)

// Spell lists the causes as they are ranked, the advice, and the fixes in the order of their trials.
func (d *Diagnosis) Spell() string {
	var text strings.Builder
	spell := func(fix remedy.Fix) string { return strings.Join(fix.SQL(remedy.Real{}), "; ") }
	for _, f := range d.faults {
		fmt.Fprintf(&text, "%s: %s in %s\n", [...]string{"conceivable", "remaining", "weak", "fitting", "shown"}[f.support], f.Cause, f.Blame)
	}
	fmt.Fprintf(&text, "why: %s\nadvice: %s%s\n", d.Advised.Fault.Evidence, d.Advised.Fault.Instead, spell(d.Advised.Fix))
	if bounds := d.Advised.Fault.Bounds; bounds != nil {
		fmt.Fprintf(&text, "bounds: %.0f\n", *bounds)
	}
	for _, c := range d.Candidates {
		fmt.Fprintf(&text, "try for %s: %s\n", c.Fault.Cause, spell(c.Fix))
	}
	return text.String()
}

// input is evidence as a fixture holds it. Tables and sources stand once, and elsewhere only by name.
type input struct {
	Plan *plan.Plan
	// Counts are by the nodes' positions, parents first.
	Counts   map[int]plan.Count
	Tables   []wholeTable
	Sources  []*wholeSource
	Evidence *evidence
}

type wholeTable struct {
	*facts.Table
	Columns []catalog.Column
	Changed float64
}

type wholeSource source

func (t *table) MarshalJSON() ([]byte, error) { return json.Marshal(t.Name) }

func (t *table) UnmarshalJSON(text []byte) error {
	t.Table = &facts.Table{Table: &catalog.Table{}}
	return json.Unmarshal(text, &t.Name)
}

func (s *source) MarshalJSON() ([]byte, error) { return json.Marshal(s.Alias) }

func (s *source) UnmarshalJSON(text []byte) error { return json.Unmarshal(text, &s.Alias) }

// MarshalJSON leaves out the statement, which only a trial needs.
func (x *expression) MarshalJSON() ([]byte, error) {
	type plain expression
	copied := plain(*x)
	copied.From = nil
	return json.Marshal(copied)
}

// Gather returns what a diagnosis goes by, as the JSON of an input.
func (e *Examiner) Gather(ctx context.Context, a *Assessment) ([]byte, error) {
	found, err := e.bind(ctx, a).gather(ctx, []*observe.Observation{a.Execution})
	if err != nil {
		return nil, err
	}
	in := input{Plan: a.Plan, Counts: map[int]plan.Count{}, Evidence: found}
	for i, n := range slices.Collect(a.Plan.Root.All()) {
		in.Counts[i] = a.Counts[n]
	}
	for _, t := range found.allTables() {
		if !slices.ContainsFunc(in.Tables, func(w wholeTable) bool { return w.Table == t.Table }) {
			columns := slices.Clone(t.Columns)
			for i := range columns {
				columns[i].Stats = nil // the sources have those that matter
			}
			in.Tables = append(in.Tables, wholeTable{t.Table, columns, t.Changed})
		}
	}
	if found.Query != nil {
		for _, s := range found.Query.Sources {
			in.Sources = append(in.Sources, (*wholeSource)(s))
		}
	}
	return json.Marshal(in)
}

// DiagnoseInput needs no server.
func DiagnoseInput(text []byte, threshold judge.Threshold) (*Diagnosis, error) {
	var in input
	if err := json.Unmarshal(text, &in); err != nil {
		return nil, err
	}
	tables, sources := map[string]*table{}, map[string]*source{}
	for _, t := range in.Tables {
		t.Table.Columns = t.Columns
		tables[t.Name] = &table{t.Table, t.Changed}
	}
	for _, s := range in.Sources {
		sources[s.Alias] = (*source)(s)
	}
	var link func(v reflect.Value)
	link = func(v reflect.Value) {
		switch v.Kind() {
		case reflect.Pointer:
			switch named := v.Interface().(type) {
			case *table:
				v.Set(reflect.ValueOf(tables[named.Name]))
			case *source:
				v.Set(reflect.ValueOf(sources[named.Alias]))
			default:
				link(v.Elem())
			}
		case reflect.Slice, reflect.Array:
			for i := range v.Len() {
				link(v.Index(i))
			}
		case reflect.Struct:
			for i := range v.NumField() {
				if v.Field(i).CanSet() {
					link(v.Field(i))
				}
			}
		}
	}
	link(reflect.ValueOf(in.Sources))
	link(reflect.ValueOf(in.Evidence))
	e, nodes := in.Evidence, slices.Collect(in.Plan.Root.All())
	e.tree, e.counts, e.threshold = plan.Link(in.Plan), plan.Counts{}, threshold
	for i, c := range in.Counts {
		e.counts[nodes[i]] = c
	}
	return diagnose([]*evidence{e}), nil
}
