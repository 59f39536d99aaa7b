package parser

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

var update = flag.Bool("update", false, "rewrite the expected shapes in testdata")

// A golden file is cases with blank lines between them. A case is comments, a
// line of SQL, and the indented description of its shape.
type goldenCase struct{ comments, sql, want string }

func readGolden(t testing.TB, path string) (cases []goldenCase) {
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	var comments string
	for line := range strings.Lines(string(data)) {
		switch line[0] {
		case '\n':
		case '#':
			comments += line
		case ' ':
			cases[len(cases)-1].want += line
		default:
			cases, comments = append(cases, goldenCase{comments: comments, sql: strings.TrimSpace(line)}), ""
		}
	}
	return cases
}

func goldenFiles(t testing.TB) []string {
	paths, err := filepath.Glob("testdata/*.txt")
	if err != nil || len(paths) == 0 {
		t.Fatalf("no golden files: %v", err)
	}
	return paths
}

func TestGolden(t *testing.T) {
	for _, path := range goldenFiles(t) {
		var rewritten []string
		for _, c := range readGolden(t, path) {
			got := describe(Parse(c.sql))
			rewritten = append(rewritten, c.comments+c.sql+"\n"+got)
			if got != c.want && !*update {
				t.Errorf("%s: %s\ngot\n%swant\n%s", path, c.sql, got, c.want)
			}
		}
		if *update {
			if err := os.WriteFile(path, []byte(strings.Join(rewritten, "\n")), 0o644); err != nil {
				t.Fatal(err)
			}
		}
	}
}

type description struct {
	*Shape
	lines strings.Builder
}

func describe(shape *Shape, err error) string {
	if err != nil {
		return fmt.Sprintf("  error: %v\n", err)
	}
	d := description{Shape: shape}
	if shape.Count.Meaning == Nothing {
		return fmt.Sprintf("  count: nothing, %s\n", shape.Count.Why)
	}
	d.add("count", [...]string{RowCount: "rows", CountStar: fmt.Sprint("field ", shape.Count.Column), GroupCount: "groups"}[shape.Count.Meaning]+
		when(shape.Count.Distinct, ", distinct")+when(shape.Plain, ", plain")+when(shape.Whole.Empty(), ", not whole")+when(shape.ProbeUses.Session, ", reads the session"))
	d.add("calls", joinAll(shape.Calls, dotted))
	d.add("maybe aggregates", joinAll(shape.AggregateNames, d.column))
	d.add("from", joinAll(shape.From, func(s Source) string {
		return when(s.Only, "only ") + dotted(shape.Relations[s.Relation]) + " " + s.Alias + when(s.Nullable, " nullable")
	}))
	for _, conjunct := range shape.Conjuncts {
		d.addConjunct(conjunct)
	}
	d.add("groups", joinAll(shape.Groups, d.expression))
	if shape.Limit != nil {
		d.add("limit", d.operand(*shape.Limit))
	}
	if shape.Offset != nil {
		d.add("offset", d.operand(*shape.Offset))
	}
	d.add("probe", d.render(shape.Probe))
	return d.lines.String()
}

func (d *description) add(label, text string) {
	if text != "" {
		fmt.Fprintf(&d.lines, "  %s: %s\n", label, text)
	}
}

func (d *description) addConjunct(c Conjunct) {
	switch {
	case c.Predicate != nil:
		d.add("predicate", strings.TrimSpace(fmt.Sprint(d.column(c.Predicate.Column), " ", c.Predicate.Op, " ", joinAll(c.Predicate.Operands, d.operand))))
	case c.Join != nil:
		d.add("join", d.column(c.Join.Left)+" = "+d.column(c.Join.Right))
	default:
		d.add("term", d.render(c.SQL)+" on ["+joinAll(c.Columns, d.column)+"]"+when(c.Subquery, " with subquery"))
	}
	d.add("expressions", joinAll(c.Expressions, d.expression))
}

func (d *description) column(c Column) string {
	if c.Source == Unqualified {
		return c.Name
	}
	return d.From[c.Source].Alias + "." + c.Name
}

func (d *description) expression(e Expression) string {
	if e.IsColumn {
		return d.column(e.Columns[0])
	}
	return "{" + d.render(e.Bare) + "}"
}

func (d *description) operand(o Operand) string {
	switch {
	case o.Param > 0:
		return fmt.Sprint("$", o.Param) + when(o.Cast != Name{}, " as "+dotted(o.Cast))
	case o.Keyword != "":
		return o.Keyword
	}
	return "{" + d.render(o.SQL) + "}"
}

func (d *description) render(template Template) string {
	return template.Render(Binding{
		Relation:        func(i int) string { return "<" + dotted(d.Relations[i]) + ">" },
		Param:           func(n int) string { return fmt.Sprint("$", n) },
		TransactionTime: "<now>", StatementTime: "<clock>",
	})
}

func dotted(name Name) string { return when(name.Schema != "", name.Schema+".") + name.Name }

func when(holds bool, text string) string {
	if holds {
		return text
	}
	return ""
}

func joinAll[T any](items []T, text func(T) string) string {
	var texts []string
	for _, item := range items {
		texts = append(texts, text(item))
	}
	return strings.Join(texts, ", ")
}
