package advisor

import (
	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/observe"
)

// planTree is an assessed plan as reports show it, without values.
func planTree(a *diagnose.Assessment) *PlanNode {
	return treeOf(a, plan.Link(a.Plan), a.Plan.Root, false)
}

func treeOf(a *diagnose.Assessment, tree *plan.Tree, node *plan.Node, withValues bool) *PlanNode {
	shown := &PlanNode{
		Label: node.Label(), Conditions: node.Conditions(withValues), PlannerRows: node.Rows,
		RemovedRows: node.Removed + node.RemovedByJoin + node.RemovedRecheck, Blamed: node == a.Blamed,
	}
	if node.Loops != nil {
		shown.Loops = *node.Loops
	}
	count, counted := a.Counts[node]
	switch {
	case shown.Loops > 0:
		shown.ActualRows = new(node.ActualRows)
		if count.Measure == plan.AtLeast {
			shown.Measure = observe.AtLeast
		} else {
			shown.Measure = observe.Exact
		}
	case counted:
		// Without a run, the two are comparable only as totals over all processes.
		shown.PlannerRows = rounded(count.Planner, 0)
		shown.ActualRows, shown.Measure = new(rounded(count.Rows, 0)), observe.Measure(count.Measure)
	}
	if node.TotalMS > 0 {
		shown.MS = new(rounded(tree.ElapsedMS(node), 3))
	}
	for _, child := range node.Children {
		shown.Children = append(shown.Children, treeOf(a, tree, child, withValues))
	}
	return shown
}

func (n *PlanNode) clone() *PlanNode {
	copied := *n
	copied.Children = nil
	for _, child := range n.Children {
		copied.Children = append(copied.Children, child.clone())
	}
	return &copied
}

func (n *PlanNode) nodes() int {
	nodes := 1
	for _, child := range n.Children {
		nodes += child.nodes()
	}
	return nodes
}
