package phrase

import (
	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/observe"
)

// BlamedNode returns the node at which a plan's error starts, or nil.
func BlamedNode(node *advisor.PlanNode) *advisor.PlanNode {
	if node == nil || node.Blamed {
		return node
	}
	for _, child := range node.Children {
		if blamed := BlamedNode(child); blamed != nil {
			return blamed
		}
	}
	return nil
}

// NodeRows is a node's rows in each loop: ≥ marks a lower bound, ~ an estimate, and ? that
// nothing is known.
func NodeRows(node *advisor.PlanNode) string {
	if node.ActualRows == nil || (*node.ActualRows == 0 && node.Measure == observe.AtLeast) {
		return "?"
	}
	rows := Whole(*node.ActualRows)
	if *node.ActualRows < 1 {
		// From PostgreSQL 18 on, the mean over many loops is not rounded.
		rows = Ratio(*node.ActualRows)
	}
	switch node.Measure {
	case observe.AtLeast:
		return "≥" + rows
	case observe.Estimated:
		return "~" + rows
	}
	return rows
}

// NodeTime is the time of a node with all below it; it is empty if it was not timed.
func NodeTime(node *advisor.PlanNode) string {
	if node.MS == nil {
		return ""
	}
	return Millis(*node.MS)
}

// OwnMS is the time that a node did not spend in the nodes below it.
func OwnMS(node *advisor.PlanNode) float64 {
	if node.MS == nil {
		return 0
	}
	own := *node.MS
	for _, child := range node.Children {
		if child.MS != nil {
			own -= *child.MS
		}
	}
	return max(own, 0)
}

// NodeOff says how far a node's estimate is off, if that is by factor or more. A node that
// stopped early cannot show an estimate to be too high.
func NodeOff(node *advisor.PlanNode, factor float64) string {
	if node.ActualRows == nil {
		return ""
	}
	planned := max(node.PlannerRows, 1)
	actual := max(*node.ActualRows, 1)
	switch {
	case actual >= factor*planned:
		return qualifier(node.Measure) + Ratio(actual/planned) + "× too low"
	case planned >= factor*actual && node.Measure != observe.AtLeast:
		return qualifier(node.Measure) + Ratio(planned/actual) + "× too high"
	}
	return ""
}
