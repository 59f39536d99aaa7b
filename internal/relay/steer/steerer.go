package steer

import (
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const (
	maxRules      = 10_000
	maxExecutions = 256
)

// Steerer holds a relay's rules.
type Steerer struct {
	mu    sync.Mutex // admits one Set at a time
	table atomic.Pointer[table]
}

// New returns a Steerer without rules.
func New() *Steerer {
	s := &Steerer{}
	s.table.Store(&table{})
	return s
}

// table is immutable.
type table struct {
	rules     []*rule
	databases map[string]*index
	expires   time.Time
}

// rule is a Rule made ready for use.
type rule struct {
	Rule
	*record
	setter *setter
}

// Set replaces all rules, from the next request of each session until expires.
// A rule that cannot be applied is reported as stopped.
func (s *Steerer) Set(rules []Rule, expires time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	records, setters := map[string]*record{}, map[setterKey]*setter{}
	for _, old := range s.table.Load().rules {
		records[old.ID] = old.record
		if old.setter != nil {
			setters[old.setter.setterKey] = old.setter
		}
	}
	next := &table{databases: map[string]*index{}, expires: expires}
	for _, given := range rules[:min(len(rules), maxRules)] {
		r := &rule{Rule: given, record: records[given.ID]}
		if r.record == nil {
			r.record = &record{}
		}
		next.rules = append(next.rules, r)
		if err := Check(r.Settings); err != nil {
			r.stop(err.Error())
		} else if !isSteerable(r.Query) {
			r.stop("only a single query that neither reads nor changes settings can be steered")
		}
		if r.isStopped() {
			continue
		}
		key := setterKey{database: r.Database, role: r.Role, sql: setterSQL(r.Settings)}
		if setters[key] == nil {
			setters[key] = &setter{setterKey: key}
		}
		r.setter = setters[key]
		if next.databases[r.Database] == nil {
			next.databases[r.Database] = newIndex()
		}
		next.databases[r.Database].add(r)
	}
	s.table.Store(next)
}

// Take returns a Result for each rule that has stopped, or met its query since the last call.
func (s *Steerer) Take() []Result {
	var results []Result
	for _, r := range s.table.Load().rules {
		result := r.take()
		if result.Stopped != "" || result.Unsure > 0 || len(result.Executions) > 0 {
			result.Rule = r.ID
			results = append(results, result)
		}
	}
	slices.SortFunc(results, func(a, b Result) int { return strings.Compare(a.Rule, b.Rule) })
	return results
}

// record is what has become of a rule. It outlives the tables that the rule is in.
type record struct {
	stopped atomic.Pointer[string]
	unsure  atomic.Int64

	mu     sync.Mutex
	result Result
	seen   int
}

func (r *record) stop(reason string) { r.stopped.CompareAndSwap(nil, &reason) }

func (r *record) isStopped() bool { return r.stopped.Load() != nil }

func (r *record) add(e Execution) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if e.Steered {
		r.result.Steered++
		r.result.SteeredTime += e.Duration
	}
	r.seen++
	if r.seen <= maxExecutions {
		r.result.Executions = append(r.result.Executions, e)
	} else if i := rand.IntN(r.seen); i < maxExecutions {
		r.result.Executions[i] = e
	}
}

func (r *record) take() Result {
	r.mu.Lock()
	defer r.mu.Unlock()
	result := r.result
	r.result, r.seen = Result{}, 0
	result.Unsure = r.unsure.Swap(0)
	if reason := r.stopped.Load(); reason != nil {
		result.Stopped = *reason
	}
	return result
}
