package plan

import (
	"errors"
	"fmt"
)

const (
	// MaxDepth bounds the nesting of a plan from a file. A join of n tables nests up to 2n deep.
	MaxDepth = 500
	// MaxNodes bounds the size of a plan that is assessed. A scan of a partition takes one to four.
	MaxNodes = 25_000
	// maxFigure is above every cost and row count: the planner clamps rows to 1e100,
	// and a cost can be a product of them.
	maxFigure = 1e250
)

// The ways in which a plan from a file can be unusable.
var (
	ErrIncomplete = errors.New("the plan is cut off")
	ErrTooDeep    = fmt.Errorf("the plan is nested over %d deep", MaxDepth)
	ErrTooLarge   = fmt.Errorf("the plan has over %d nodes", MaxNodes)
)

// Validate checks a plan that did not come straight from a server: that it is whole,
// bounded, and has figures that EXPLAIN could have printed.
func (p *Plan) Validate() error {
	err := ErrIncomplete
	if p.Root != nil {
		err = p.Root.validate(1, p.Analyzed())
	}
	if err == nil && p.TooLarge() {
		err = ErrTooLarge
	}
	if err == nil && !plausible(p.PlanningMS, p.ExecutionMS) {
		err = errFigure
	}
	if err == nil && p.LacksEstimates() {
		err = ErrNoEstimates
	}
	if err != nil {
		return fmt.Errorf("read plan: %w", err)
	}
	return nil
}

// TooLarge reports a plan of more than MaxNodes.
func (p *Plan) TooLarge() bool {
	nodes := 0
	for range p.Root.All() {
		nodes++
	}
	return nodes > MaxNodes
}

var errFigure = errors.New("a figure is out of range")

func (n *Node) validate(depth int, analyzed bool) error {
	switch {
	case n == nil || n.Type == "" || (n.Loops != nil) != analyzed:
		return ErrIncomplete
	case depth > MaxDepth:
		return ErrTooDeep
	case !plausible(n.StartupCost, n.Cost, n.Rows, n.ActualRows, n.StartupMS, n.TotalMS, n.Removed, n.RemovedByJoin, n.RemovedRecheck),
		!plausible(float64(n.WorkersPlanned), float64(n.WorkersLaunched), float64(n.SubplansRemoved), n.LossyBlocks),
		!plausible(n.Width, n.ExactBlocks, n.HeapFetches, n.SortSpaceKB, n.HashBatches, n.AggregateBatches, n.PeakMemoryKB, n.DiskKB),
		!plausible(n.SharedHit, n.SharedRead, n.LocalHit, n.LocalRead, n.TempRead, n.TempWritten),
		analyzed && !plausible(*n.Loops):
		return errFigure
	}
	inputs := 0
	for _, child := range n.Children {
		if err := child.validate(depth+1, analyzed); err != nil {
			return err
		}
		if child.SubplanName == "" {
			inputs++
		}
	}
	if inputs < nodeTypes[n.Type].inputs {
		return ErrIncomplete
	}
	return nil
}

// LacksEstimates finds COSTS OFF in JSON. The planner gives every scan a row at least.
func (p *Plan) LacksEstimates() bool {
	scans, empty := false, false
	for node := range p.Root.All() {
		if node.Cost > 0 || node.Rows > 0 {
			return false
		}
		scans = scans || (node.Relation != "" && node.Type != "ModifyTable")
		empty = empty || node.OneTimeFilter != ""
	}
	// A plan that is known to yield nothing costs nothing.
	return scans || !empty
}

func plausible(figures ...float64) bool {
	for _, figure := range figures {
		if !(figure >= 0 && figure <= maxFigure) {
			return false
		}
	}
	return true
}
