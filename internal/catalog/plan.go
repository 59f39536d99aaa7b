package catalog

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
)

// Explain wraps a statement in the plain EXPLAIN whose Result has a Plan.
func Explain(sql string) string { return "EXPLAIN (FORMAT JSON) " + sql }

// Plan is a node of the planner's answer.
type Plan struct {
	Node string `json:"Node Type"`
	// Rows is a total at the root; below a Gather it is for one worker.
	Rows     float64 `json:"Plan Rows"`
	Cost     float64 `json:"Total Cost"`
	Relation string  `json:"Relation Name"`
	Index    string  `json:"Index Name"`
	Plans    []Plan  `json:"Plans"`
}

// Plan decodes the result of Explain.
func (r Result) Plan() (Plan, error) {
	if r.Err != nil {
		return Plan{}, r.Err
	}
	var explained []struct{ Plan Plan }
	if err := json.Unmarshal(r.Value, &explained); err != nil {
		return Plan{}, fmt.Errorf("read plan: %w", err)
	}
	if len(explained) == 0 {
		return Plan{}, errors.New("read plan: EXPLAIN returned none")
	}
	return explained[0].Plan, nil
}

// Outline spells the plan without its numbers: equal outlines do the same work.
func (p Plan) Outline() string {
	outline := strings.Join(strings.Fields(p.Node+" "+p.Relation+" "+p.Index), " ")
	if len(p.Plans) == 0 {
		return outline
	}
	children := make([]string, len(p.Plans))
	for i, child := range p.Plans {
		children[i] = child.Outline()
	}
	return outline + " (" + strings.Join(children, ", ") + ")"
}
