// Package plan reads what EXPLAIN prints, and says what each node shows of the
// planner's estimates. It does no I/O.
package plan

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"slices"
)

// Plan is the output of one EXPLAIN, or one entry of auto_explain. Its JSON form is the server's.
type Plan struct {
	Root *Node `json:"Plan"`
	// Query and Parameters are in auto_explain's entries only.
	Query       string  `json:"Query Text,omitempty"`
	Parameters  string  `json:"Query Parameters,omitempty"`
	QueryID     int64   `json:"Query Identifier,omitempty"`
	PlanningMS  float64 `json:"Planning Time,omitempty"`
	ExecutionMS float64 `json:"Execution Time,omitempty"`
	JIT         *JIT    `json:"JIT,omitempty"`
	// Advice is what PLAN_ADVICE adds, from PostgreSQL 19.
	Advice string `json:"Generated Plan Advice,omitempty"`
	// Stopped is ours: more than the plan itself shows that the client may not have fetched all rows.
	Stopped bool `json:"Stopped,omitempty"`
	// InnerUniqueUnknown is ours: the plan was read from text, which omits Inner Unique without VERBOSE.
	InnerUniqueUnknown bool `json:"Inner Unique Unknown,omitempty"`
}

// JIT is the compilation of a plan's expressions.
type JIT struct {
	Functions int `json:"Functions"`
	Timing    struct {
		TotalMS float64 `json:"Total"`
	} `json:"Timing,omitzero"`
}

// Node is a step of a plan. Its conditions are SQL as the server deparsed it, values included.
type Node struct {
	Type          string `json:"Node Type"`
	Relationship  string `json:"Parent Relationship,omitempty"`
	SubplanName   string `json:"Subplan Name,omitempty"`
	Strategy      string `json:"Strategy,omitempty"`
	PartialMode   string `json:"Partial Mode,omitempty"`
	Operation     string `json:"Operation,omitempty"`
	JoinType      string `json:"Join Type,omitempty"`
	InnerUnique   bool   `json:"Inner Unique,omitempty"`
	ParallelAware bool   `json:"Parallel Aware,omitempty"`
	ScanDirection string `json:"Scan Direction,omitempty"`
	// Command is a SetOp's, such as "Intersect All".
	Command string `json:"Command,omitempty"`
	// SubplansRemoved counts the partitions that were pruned when the execution began.
	SubplansRemoved int `json:"Subplans Removed,omitempty"`

	Schema   string `json:"Schema,omitempty"`
	Relation string `json:"Relation Name,omitempty"`
	Alias    string `json:"Alias,omitempty"`
	Index    string `json:"Index Name,omitempty"`
	CTE      string `json:"CTE Name,omitempty"`
	Function string `json:"Function Name,omitempty"`

	StartupCost float64 `json:"Startup Cost"`
	Cost        float64 `json:"Total Cost"`
	Width       float64 `json:"Plan Width,omitempty"`
	// Rows, ActualRows, the times and the rows removed are for each loop.
	Rows       float64 `json:"Plan Rows"`
	ActualRows float64 `json:"Actual Rows,omitempty"`
	// Loops is nil without ANALYZE, and 0 for a node that was never executed.
	Loops           *float64 `json:"Actual Loops,omitempty"`
	StartupMS       float64  `json:"Actual Startup Time,omitempty"`
	TotalMS         float64  `json:"Actual Total Time,omitempty"`
	WorkersPlanned  int      `json:"Workers Planned,omitempty"`
	WorkersLaunched int      `json:"Workers Launched,omitempty"`

	Filter         string   `json:"Filter,omitempty"`
	IndexCond      string   `json:"Index Cond,omitempty"`
	RecheckCond    string   `json:"Recheck Cond,omitempty"`
	TIDCond        string   `json:"TID Cond,omitempty"`
	HashCond       string   `json:"Hash Cond,omitempty"`
	MergeCond      string   `json:"Merge Cond,omitempty"`
	JoinFilter     string   `json:"Join Filter,omitempty"`
	OneTimeFilter  string   `json:"One-Time Filter,omitempty"`
	RunCondition   string   `json:"Run Condition,omitempty"`
	OrderBy        string   `json:"Order By,omitempty"`
	GroupKey       []string `json:"Group Key,omitempty"`
	SortKey        []string `json:"Sort Key,omitempty"`
	PresortedKey   []string `json:"Presorted Key,omitempty"`
	Output         []string `json:"Output,omitempty"`
	Removed        float64  `json:"Rows Removed by Filter,omitempty"`
	RemovedByJoin  float64  `json:"Rows Removed by Join Filter,omitempty"`
	RemovedRecheck float64  `json:"Rows Removed by Index Recheck,omitempty"`
	LossyBlocks    float64  `json:"Lossy Heap Blocks,omitempty"`
	ExactBlocks    float64  `json:"Exact Heap Blocks,omitempty"`
	HeapFetches    float64  `json:"Heap Fetches,omitempty"`

	SortMethod       string  `json:"Sort Method,omitempty"`
	SortSpaceKB      float64 `json:"Sort Space Used,omitempty"`
	SortSpaceType    string  `json:"Sort Space Type,omitempty"`
	HashBatches      float64 `json:"Hash Batches,omitempty"`
	AggregateBatches float64 `json:"HashAgg Batches,omitempty"`
	PeakMemoryKB     float64 `json:"Peak Memory Usage,omitempty"`
	DiskKB           float64 `json:"Disk Usage,omitempty"`

	// The blocks are those of the node and all below it, over all loops.
	SharedHit   float64 `json:"Shared Hit Blocks,omitempty"`
	SharedRead  float64 `json:"Shared Read Blocks,omitempty"`
	LocalHit    float64 `json:"Local Hit Blocks,omitempty"`
	LocalRead   float64 `json:"Local Read Blocks,omitempty"`
	TempRead    float64 `json:"Temp Read Blocks,omitempty"`
	TempWritten float64 `json:"Temp Written Blocks,omitempty"`

	Children []*Node `json:"Plans,omitempty"`
}

// ParseJSON reads EXPLAIN's list of one plan, or auto_explain's bare object.
func ParseJSON(text []byte) (*Plan, error) {
	if text = bytes.TrimSpace(text); !bytes.HasPrefix(text, []byte("[")) {
		text = append(append([]byte("["), text...), ']')
	}
	var plans []Plan
	if err := json.Unmarshal(text, &plans); err != nil {
		return nil, fmt.Errorf("read plan: %w", err)
	}
	if len(plans) == 0 || plans[0].Root == nil {
		return nil, errors.New("read plan: EXPLAIN returned none")
	}
	for n := range plans[0].Root.All() {
		if slices.Contains(n.Children, nil) {
			return nil, errors.New("read plan: one of its nodes is null")
		}
	}
	return &plans[0], nil
}

// Analyzed reports whether the plan was run.
func (p *Plan) Analyzed() bool { return p.Root.Loops != nil }

// All yields the node and all below it, parents first.
func (n *Node) All() iter.Seq[*Node] {
	return func(yield func(*Node) bool) { n.walk(yield) }
}

func (n *Node) walk(yield func(*Node) bool) bool {
	if !yield(n) {
		return false
	}
	for _, child := range n.Children {
		if !child.walk(yield) {
			return false
		}
	}
	return true
}
