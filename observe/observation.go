package observe

import (
	"time"

	"github.com/pgfeedback/pgfeedback/internal/model"
	"github.com/pgfeedback/pgfeedback/internal/probe"
	"github.com/pgfeedback/pgfeedback/internal/skip"
	"github.com/pgfeedback/pgfeedback/internal/value"
)

// Measure says what an Observation's Rows count.
type Measure string

// The measures.
const (
	// Exact is the number of rows that match.
	Exact Measure = "exact"
	// AtLeast is a lower bound: a filled LIMIT, or a cursor left unfinished.
	AtLeast Measure = "at_least"
	// Groups is the number of groups among the rows that match.
	Groups Measure = "groups"
)

// Observation is one execution's true result size beside the estimates for it.
// Its JSON form is what the store keeps.
type Observation struct {
	// Sequence numbers the stored observations from 1, without reuse.
	Sequence uint64    `json:"seq"`
	Time     time.Time `json:"time"`
	Database string    `json:"db"`
	// Shape is the same for all executions of Query on the same Tables.
	Shape uint64 `json:"shape"`
	// Query is normalized: it holds none of the execution's values.
	Query  string   `json:"query"`
	Tables []string `json:"tables"`

	Rows     int64         `json:"rows"`
	Measure  Measure       `json:"measure"`
	Duration time.Duration `json:"ns"`
	// Weight is the number of executions that this one stands for.
	Weight uint32 `json:"weight"`

	// PlannerRows is the estimate for this execution's values. It is missing if,
	// and only if, Unexplained gives the reason.
	PlannerRows float64     `json:"planner,omitempty"`
	Unexplained skip.Reason `json:"unexplained,omitempty"`
	// GenericRows, if positive, is the estimate of the generic plan that the server
	// ran in place of a different plan for these values. PlanUnknown says that this
	// may be so but was not checked.
	GenericRows float64 `json:"generic,omitempty"`
	PlanUnknown bool    `json:"plan_unknown,omitempty"`
	// LearnedRows is what the model answered before it learned from this
	// observation; Source names the part that did, and is empty if none was asked.
	LearnedRows float64      `json:"learned,omitempty"`
	Source      model.Source `json:"source,omitempty"`

	// Replay is what Observer.Bind needs to plan the execution again.
	Replay Replay `json:"replay"`
}

// Replay holds an execution's session and values.
type Replay struct {
	Session probe.Session `json:"session"`
	// Values[n-1] is $n of the Query. The first Params were the client's
	// parameters, the rest its literals.
	Values []value.Value `json:"values,omitempty"`
	Params int           `json:"params,omitempty"`
	// Withheld says that the Values were not stored: hidden, or too large.
	Withheld bool `json:"withheld,omitempty"`
	// TransactionAge is how long before Time the transaction began.
	TransactionAge time.Duration `json:"tx_ns,omitempty"`
}

// Explained reports whether PlannerRows is known.
func (o Observation) Explained() bool { return o.Unexplained == "" }

// maxStoredValues bounds the bytes of values kept with one observation.
const maxStoredValues = 64 << 10

func sizeOf(values []value.Value) int { return value.Value{Items: values}.Size() }

// Storable returns the observation without what must not be stored.
func (o *Observer) Storable(observation Observation) Observation {
	if values := observation.Replay.Values; len(values) > 0 && (o.opts.HideValues || sizeOf(values) > maxStoredValues) {
		observation.Replay.Values, observation.Replay.Withheld = nil, true
	}
	return observation
}
