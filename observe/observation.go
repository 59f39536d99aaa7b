package observe

import (
	"encoding/json"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/tags"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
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
	// Uncounted is an execution whose row count says nothing, such as a sum's. Only
	// Executions and FollowExecutions yield those.
	Uncounted Measure = "uncounted"
	// Estimated is no count but the model's estimate. No stored Observation has it.
	Estimated Measure = "estimated"
)

// Observation is one execution's true row count beside the estimates for it.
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
	// Cancelled says that a timeout or a request ended it, so Duration is a lower bound. It is Uncounted.
	Cancelled bool `json:"cancelled,omitempty"`
	// Steered says that the proxy had it planned under a rule's settings, so Duration says nothing of the planner's own plan.
	Steered bool `json:"steered,omitempty"`
	// Weight is the number of executions that this one stands for.
	Weight uint32 `json:"weight"`

	// PlannerRows is the estimate for this execution's values. It is missing if,
	// and only if, Unexplained gives the reason. That of an Uncounted one is why its count says nothing.
	PlannerRows float64     `json:"planner,omitempty"`
	Unexplained skip.Reason `json:"unexplained,omitempty"`
	// Late marks the copy of an earlier observation that has got its PlannerRows since. It is no
	// further execution, and only Executions and FollowExecutions yield it.
	Late bool `json:"late,omitempty"`
	// GenericRows, if positive, is the estimate of the generic plan that the server
	// ran in place of a different plan for these values. PlanUnknown says that this
	// may be so but was not checked, or that the statement has not run often enough to tell.
	GenericRows float64 `json:"generic,omitempty"`
	PlanUnknown bool    `json:"plan_unknown,omitempty"`
	// LearnedRows is what the model answered before it learned from this
	// observation; Source names the part that did, and is empty if none was asked.
	LearnedRows float64      `json:"learned,omitempty"`
	Source      model.Source `json:"source,omitempty"`

	// Imported says that it came from a log or a file. Summed says that it stands for Weight
	// executions of which only the mean Duration is known.
	Imported bool `json:"imported,omitempty"`
	Summed   bool `json:"summed,omitempty"`
	// Longest is the time of the slowest of Summed executions, if that is known.
	Longest time.Duration `json:"longest_ns,omitempty"`
	// Chosen is set if the values are not the application's.
	Chosen *ChosenValues `json:"chosen,omitempty"`
	// Application is the session's application_name, and Tags are those of the statement's comments, as a URL's query.
	Application string `json:"app,omitempty"`
	Tags        string `json:"tags,omitempty"`
	// Plan is the JSON of EXPLAIN ANALYZE for this very execution, if it came from a log or a
	// file. It holds values, so it is withheld with them.
	Plan json.RawMessage `json:"plan,omitempty"`

	// Replay is what Observer.Bind needs to plan the execution again.
	Replay Replay `json:"replay"`
}

// Replay holds an execution's session and values.
type Replay struct {
	Session probe.Session `json:"session"`
	// Values[n-1] is $n of the Query. The first Params were the client's
	// parameters, or IN lists of them; the rest were its literals.
	Values []value.Value `json:"values,omitempty"`
	Params int           `json:"params,omitempty"`
	// Withheld says that Values, Settings or the Plan were not stored: hidden, or too large.
	Withheld bool `json:"withheld,omitempty"`
	// TransactionAge is how long before Time the transaction began.
	TransactionAge time.Duration `json:"tx_ns,omitempty"`
	// Settings are the planner's parameters and the custom ones that the session had set.
	Settings []Setting `json:"settings,omitempty"`
	// Generic says that the server ran the generic plan of a prepared statement. Where that
	// was not checked for this session, it is what was last found for the Query.
	Generic bool `json:"generic,omitempty"`
	// DefaultMode says that Generic rests on the role's plan_cache_mode, which the session did not set.
	DefaultMode bool `json:"default_mode,omitempty"`
}

// Setting is a run-time parameter with its value.
type Setting struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}

// Explained reports whether PlannerRows is known.
func (o Observation) Explained() bool { return o.Unexplained == "" }

// isCount reports whether it is one that Observations and Follow yield.
func (o Observation) isCount() bool { return o.Measure != Uncounted && !o.Late }

// The bounds on the bytes that are kept with one observation.
const (
	maxStoredValues = 64 << 10
	maxStoredPlan   = 256 << 10
)

func sizeOf(values []value.Value) int { return value.Value{Items: values}.Size() }

// Storable returns the observation without what must not be stored.
func (o *Observer) Storable(observation Observation) Observation {
	replay, hide := &observation.Replay, o.opts.HideValues
	if hide {
		observation.Tags = string(tags.Set(observation.Tags).Only(tags.NamesCode))
	}
	if len(replay.Values) > 0 && (hide || sizeOf(replay.Values) > maxStoredValues) {
		replay.Values = nil
		replay.Withheld = true
	}
	if len(replay.Settings) > 0 && hide {
		replay.Settings = nil
		replay.Withheld = true
	}
	if len(observation.Plan) > 0 && (hide || len(observation.Plan) > maxStoredPlan) {
		observation.Plan = nil
		replay.Withheld = true
	}
	return observation
}
