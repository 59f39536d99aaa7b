package web

import (
	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/internal/report/render"
)

const (
	// notableError is the factor from which a node's estimate is marked.
	notableError = 10
	// deepPlan is the depth from which a tree needs the page's whole width.
	deepPlan = 7
)

// planNode is a node with what its row on the page shows.
type planNode struct {
	*advisor.PlanNode
	Below []*planNode
	// OwnMS is the time outside the nodes below, and Bar that as a part of the longer plan's time.
	OwnMS float64
	Bar   bar
	// Off is empty unless the estimate is far off.
	Off string
	// Blame is what the blamed node is marked with.
	Blame string
}

// plans are a query's plans without and with its fix, on one scale of time. Either may be nil.
type plans struct {
	Before, After *planNode
	SideBySide    bool
}

func plansOf(s render.Subject) plans {
	before, after := s.Plan, s.PlanAfter
	blame := "the error starts here"
	if s.Finding == nil {
		blame = "the time goes here"
	}
	longest := max(sumOwnMS(before), sumOwnMS(after))
	return plans{
		Before:     newPlanNode(before, longest, blame),
		After:      newPlanNode(after, longest, blame),
		SideBySide: before != nil && after != nil && max(depth(before), depth(after)) < deepPlan,
	}
}

func newPlanNode(node *advisor.PlanNode, wholeMS float64, blame string) *planNode {
	if node == nil {
		return nil
	}
	view := &planNode{PlanNode: node, OwnMS: phrase.OwnMS(node), Off: phrase.NodeOff(node, notableError), Blame: blame}
	view.Bar = newBar("own", view.OwnMS, wholeMS)
	for _, child := range node.Children {
		view.Below = append(view.Below, newPlanNode(child, wholeMS, blame))
	}
	return view
}

// sumOwnMS can exceed the root's time, as parallel workers run side by side.
func sumOwnMS(node *advisor.PlanNode) float64 {
	if node == nil {
		return 0
	}
	sum := phrase.OwnMS(node)
	for _, child := range node.Children {
		sum += sumOwnMS(child)
	}
	return sum
}

func depth(node *advisor.PlanNode) int {
	below := 0
	for _, child := range node.Children {
		below = max(below, depth(child))
	}
	return below + 1
}
