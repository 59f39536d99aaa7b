package render

import (
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor"
)

func TestADeepPlanStaysATreeAndShowsItsCondition(t *testing.T) {
	const depth = 18
	root := &advisor.PlanNode{
		Label: "Seq Scan on tasks t", Blamed: true,
		Conditions: []string{"Filter: (" + strings.Repeat("(t.kind <> 't.x') AND ", 4) + "(t.last = other.id))"},
	}
	for range depth {
		root = &advisor.PlanNode{Label: "Sort", Children: []*advisor.PlanNode{root}}
	}
	table := planTable("Plan", root, 60, textPlanNodes)
	lines := strings.Split(table, "\n")[1:]
	for level, line := range lines[:depth+1] {
		indent, _, _ := strings.Cut(line, "S")
		if columns(indent) != len("> ")+level || columns(line) > 60 {
			t.Fatalf("level %d is out of line:\n%s", level, table)
		}
	}
	condition := strings.Join(strings.Fields(strings.Join(lines[depth+1:], " ")), " ")
	if !strings.HasSuffix(condition, "(kind <> 't.x') AND (last = other.id))") {
		t.Errorf("the condition is %q", condition)
	}
}
