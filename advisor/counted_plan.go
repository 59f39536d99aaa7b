package advisor

import (
	"encoding/json"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/observe"
)

// maxPlanBytes bounds the JSON of a plan that is kept; a larger one is planned again when needed.
const maxPlanBytes = 512 << 10

// countedPlan is what one plan showed, in the form that is stored. It is never changed in place.
type countedPlan struct {
	Time time.Time `json:"time"`
	// Ran says that the plan, or its nodes one by one, were run.
	Ran bool `json:"ran,omitempty"`
	// Planner, Rows and Measure are those of the misestimate.
	Planner float64         `json:"planner,omitempty"`
	Rows    float64         `json:"rows,omitempty"`
	Measure observe.Measure `json:"measure,omitempty"`
	JITMS   float64         `json:"jit_ms,omitempty"`
	// Tree holds no values, and Plan does.
	Tree *PlanNode       `json:"tree"`
	Plan json.RawMessage `json:"plan,omitempty"`
	// Counts and Blamed name nodes by their position, parents first. Blamed is -1 for none.
	Counts map[int]plan.Count `json:"counts,omitempty"`
	Blamed int                `json:"blamed"`
}

func countedPlanOf(a *diagnose.Assessment, ran bool) *countedPlan {
	nodes := slices.Collect(a.Plan.Root.All())
	i := &countedPlan{
		Time: time.Now(), Ran: ran, Tree: planTree(a),
		Counts: map[int]plan.Count{}, Blamed: slices.Index(nodes, a.Blamed),
	}
	for position, node := range nodes {
		if count, known := a.Counts[node]; known {
			i.Counts[position] = count
		}
	}
	if a.Blamed != nil {
		i.Planner, i.Rows, i.Measure = a.Count.Planner, a.Count.Rows, observe.Measure(a.Count.Measure)
	}
	if a.Plan.JIT != nil {
		i.JITMS = a.Plan.JIT.Timing.TotalMS
	}
	if encoded, err := json.Marshal(a.Plan); err == nil && len(encoded) <= maxPlanBytes {
		i.Plan = encoded
	}
	return i
}

// assessment undoes countedPlanOf. It is nil if the plan was not kept.
func (i *countedPlan) assessment(o *observe.Observation) *diagnose.Assessment {
	if i == nil || i.Plan == nil {
		return nil
	}
	p, err := plan.ParseJSON(i.Plan)
	if err != nil {
		return nil
	}
	a := &diagnose.Assessment{Execution: o, Plan: p, Counts: plan.Counts{}, Suspected: i.suspected()}
	for position, node := range slices.Collect(p.Root.All()) {
		if count, known := i.Counts[position]; known {
			a.Counts[node] = count
		}
		if position == i.Blamed {
			a.Blamed = node
		}
	}
	return a
}

func (i *countedPlan) suspected() bool { return i.Measure == observe.Estimated }

func (i *countedPlan) withoutValues() *countedPlan {
	if i == nil {
		return nil
	}
	hidden := *i
	hidden.Plan = nil
	return &hidden
}

// tree is the plan for a report.
func (i *countedPlan) tree(withValues bool) *PlanNode {
	if withValues {
		if a := i.assessment(nil); a != nil {
			return treeOf(a, plan.Link(a.Plan), a.Plan.Root, true)
		}
	}
	return i.Tree.clone()
}

// size is roughly the memory.
func (i *countedPlan) size() int {
	const nodeBytes = 400
	if i == nil {
		return 0
	}
	return len(i.Plan) + nodeBytes*i.Tree.nodes()
}
