package diagnose

import (
	"context"
	"encoding/json"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/internal/catalog"
	"github.com/pgfeedback/pgfeedback/internal/probe"
	"github.com/pgfeedback/pgfeedback/internal/value"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/parser"
)

// node is what unfolding needs of EXPLAIN VERBOSE.
type node struct {
	Type       string  `json:"Node Type"`
	Rows       float64 `json:"Plan Rows"`
	Join       string  `json:"Join Type"`
	Role       string  `json:"Parent Relationship"`
	Relation   string  `json:"Relation Name"`
	Schema     string
	Alias      string
	Filter     string
	Index      string `json:"Index Cond"`
	Recheck    string `json:"Recheck Cond"`
	Hash       string `json:"Hash Cond"`
	Merge      string `json:"Merge Cond"`
	JoinFilter string `json:"Join Filter"`
	Plans      []node
}

// transparent nodes yield the rows of their tables under their conditions, and nothing else.
var transparent = []string{
	"Seq Scan", "Index Scan", "Index Only Scan", "Bitmap Heap Scan", "Nested Loop", "Hash Join", "Merge Join",
	"Hash", "Sort", "Materialize", "Memoize", "Gather", "Gather Merge",
}

// flat is a plan as an inner join of tables.
type flat struct {
	scans      []node
	conditions []string
}

func (f *flat) take(n node) bool {
	if !slices.Contains(transparent, n.Type) || n.Join != "" && n.Join != "Inner" || strings.HasSuffix(n.Role, "Plan") {
		return false
	}
	for _, condition := range []string{n.Filter, n.Index, n.Recheck, n.Hash, n.Merge, n.JoinFilter} {
		if condition != "" && !slices.Contains(f.conditions, condition) {
			f.conditions = append(f.conditions, condition)
		}
	}
	if n.Relation != "" {
		// Below a scan are the bitmaps that its own conditions repeat, or subplans.
		f.scans = append(f.scans, n)
		return !slices.ContainsFunc(n.Plans, func(child node) bool {
			return !strings.HasPrefix(child.Type, "Bitmap") || strings.HasSuffix(child.Role, "Plan")
		})
	}
	return !slices.ContainsFunc(n.Plans, func(child node) bool { return !f.take(child) })
}

// unfold rewrites an execution that reads views, subqueries or needless outer joins as
// the plain join of tables that the planner makes of it. It returns the execution
// itself unless there is one with the same estimate.
func (e *Examiner) unfold(ctx context.Context, o *observe.Observation) *observe.Observation {
	statement, err := e.Observer.Bind(ctx, *o, e.Since)
	if err != nil || statement.Grouped() || o.GenericRows > 0 || !folded(statement) {
		return o
	}
	var f flat
	plan, ok := explainVerbose(ctx, statement)
	if !ok || !f.take(plan) {
		return o
	}
	normalized, err := parser.Normalize(e.spell(ctx, statement, f), parser.Options{})
	if err != nil {
		return o
	}
	plain := *o
	plain.Query, plain.Replay.Params, plain.Replay.Values = normalized.Text, 0, nil
	for _, literal := range normalized.Literals {
		plain.Replay.Values = append(plain.Replay.Values, value.FromLiteral(literal))
	}
	if statement, err = e.Observer.Bind(ctx, plain, e.Since); err != nil {
		return o
	}
	if again, ok := explainVerbose(ctx, statement); !ok || (judge.Truth{Rows: plan.Rows}).QError(again.Rows) > 1.05 {
		return o
	}
	plain.Tables = statement.TableNames()
	return &plain
}

func folded(s *probe.Statement) bool {
	return !s.Shape.Plain || slices.ContainsFunc(s.Tables, func(t *catalog.Table) bool { return !t.Stored() }) ||
		slices.ContainsFunc(s.Shape.Conjuncts, func(c parser.Conjunct) bool { return c.Subquery })
}

func explainVerbose(ctx context.Context, statement *probe.Statement) (node, bool) {
	settings, err := judge.Vet(ctx, statement)
	if err != nil {
		return node{}, false
	}
	results, err := statement.DB.Run(ctx, settings, "EXPLAIN (VERBOSE, FORMAT JSON) "+statement.SQL())
	var explained []struct{ Plan node }
	if err != nil || json.Unmarshal(results[0].Value, &explained) != nil || len(explained) != 1 {
		return node{}, false
	}
	return explained[0].Plan, true
}

// spell writes the join out. The server shows each varchar column with a cast to text,
// which would pass for an expression.
func (e *Examiner) spell(ctx context.Context, statement *probe.Statement, f flat) string {
	var from, casts []string
	for _, scan := range f.scans {
		alias := parser.QuoteIdentifier(scan.Alias)
		from = append(from, facts.Qualified(scan.Schema, scan.Relation)+" AS "+alias)
		table, err := statement.DB.Resolve(ctx, statement.Path, parser.Name{Schema: scan.Schema, Name: scan.Relation}, e.Since)
		if err != nil {
			return ""
		}
		for _, column := range table.Columns {
			if name := alias + "." + parser.QuoteIdentifier(column.Name); column.Type.Base == pgtype.VarcharOID {
				casts = append(casts, "("+name+")::text", name)
			}
		}
	}
	return strings.NewReplacer(casts...).Replace(selection(strings.Join(from, ", "), f.conditions))
}
