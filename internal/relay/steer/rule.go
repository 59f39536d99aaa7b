// Package steer has PostgreSQL plan chosen queries under other planner settings,
// from within the clients' own sessions and without their noticing.
//
// It acts only on a batch of requests that it has whole, in a session whose
// earlier requests are all answered. It then knows every reply that will come,
// and takes out those that the client did not ask for. Whatever it is not sure of
// is relayed as it came, and counted.
//
// A Steerer is safe for concurrent use. Sessions read its rules without a lock.
package steer

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"time"
)

// Rule gives one query of one role in one database its planner settings.
type Rule struct {
	// ID is new for each attempt: a rule that a relay has stopped stays so under its ID.
	ID       string `json:"id"`
	Database string `json:"database"`
	// Role is the session's current role.
	Role string `json:"role"`
	// Query is as parser.Normalize gives it.
	Query string `json:"query"`
	// Settings must pass Check.
	Settings map[string]string `json:"settings"`
	// Share of the executions are steered, at random; the others are timed for comparison.
	Share float64 `json:"share"`
	// Limit stops the rule as soon as a steered execution has run that long; 0 never does.
	Limit time.Duration `json:"limit"`
}

// Result is what became of a rule in one relay, since it was last asked.
type Result struct {
	// Rule is the rule's ID.
	Rule string `json:"rule"`
	// Executions are a uniform sample of those that were steered or could have been.
	Executions []Execution `json:"executions,omitempty"`
	// Steered counts all the steered executions, which took SteeredTime.
	Steered     int64         `json:"steered"`
	SteeredTime time.Duration `json:"steered_time"`
	// Unsure counts the executions that were left alone, for a doubt or for a setting of their own.
	Unsure int64 `json:"unsure"`
	// Stopped is why the relay no longer applies the rule. It quotes nothing of a client's.
	Stopped string `json:"stopped,omitempty"`
}

// Execution is a run of a rule's query that completed, reached its row limit or was cancelled.
type Execution struct {
	Steered  bool          `json:"steered"`
	Duration time.Duration `json:"duration"`
	Rows     int64         `json:"rows"`
	// Values is a hash of the literals and the parameters.
	Values    uint64 `json:"values"`
	Cancelled bool   `json:"cancelled,omitempty"`
}

var (
	onOrOff = regexp.MustCompile(`^(on|off)$`)
	count   = regexp.MustCompile(`^\d{1,3}$`)
	cost    = regexp.MustCompile(`^\d{1,4}(\.\d{1,6})?$`)
	// Below 1 GB, since each node of each execution may take that much.
	memory    = regexp.MustCompile(`^(\d{1,6}(kB)?|\d{1,3}MB)$`)
	cacheMode = regexp.MustCompile(`^(auto|force_custom_plan|force_generic_plan)$`)
	// Without backslashes and in ASCII, a literal means the same in every session.
	advice = regexp.MustCompile(`^[\n -\[\]-~]+$`)
)

const maxValueBytes = 8 << 10

// allowed has the values of each setting that a rule may have. All of them choose
// among plans, and any role may set them.
var allowed = map[string]*regexp.Regexp{
	"enable_async_append": onOrOff, "enable_bitmapscan": onOrOff, "enable_distinct_reordering": onOrOff,
	"enable_eager_aggregate": onOrOff, "enable_gathermerge": onOrOff, "enable_group_by_reordering": onOrOff,
	"enable_hashagg": onOrOff, "enable_hashjoin": onOrOff, "enable_incremental_sort": onOrOff,
	"enable_indexonlyscan": onOrOff, "enable_indexscan": onOrOff, "enable_material": onOrOff,
	"enable_memoize": onOrOff, "enable_mergejoin": onOrOff, "enable_nestloop": onOrOff,
	"enable_parallel_append": onOrOff, "enable_parallel_hash": onOrOff, "enable_partition_pruning": onOrOff,
	"enable_partitionwise_aggregate": onOrOff, "enable_partitionwise_join": onOrOff, "enable_presorted_aggregate": onOrOff,
	"enable_self_join_elimination": onOrOff, "enable_seqscan": onOrOff, "enable_sort": onOrOff, "enable_tidscan": onOrOff,

	"geqo":                            onOrOff,
	"jit":                             onOrOff,
	"from_collapse_limit":             count,
	"join_collapse_limit":             count,
	"max_parallel_workers_per_gather": count,
	"random_page_cost":                cost,
	"work_mem":                        memory,
	"plan_cache_mode":                 cacheMode,
	"pg_plan_advice.advice":           advice,
}

// Check says why a rule cannot have these settings.
func Check(settings map[string]string) error {
	if len(settings) == 0 {
		return errors.New("a rule needs at least one setting")
	}
	for _, name := range slices.Sorted(maps.Keys(settings)) {
		switch values, value := allowed[name], settings[name]; {
		case values == nil:
			return fmt.Errorf("%q is not among the planner settings that a rule may have", name)
		case len(value) > maxValueBytes || !values.MatchString(value):
			return fmt.Errorf("a rule may not set %s to %.80q", name, value)
		}
	}
	return nil
}
