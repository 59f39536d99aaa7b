package teach

import (
	"cmp"
	"encoding/json"
	"slices"
	"sync"

	"github.com/cespare/xxhash/v2"
	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/observe"
)

const (
	journalShapes    = 10_000
	journalDepth     = 400
	journalQuestions = 40_000
	// journalValues bounds the bytes of one question's values.
	journalValues = 8 << 10
	// tableQuestions is about how many are weighed for one table.
	tableQuestions = 3000
)

// execution is the latest execution of a shape with particular values.
type execution struct {
	observe.Observation
	repeated bool
}

// journal keeps the latest questions of each shape, so that a busy shape cannot
// crowd out a rare one. It is safe for concurrent use.
type journal struct {
	mu     sync.Mutex
	shapes *simplelru.LRU[uint64, *simplelru.LRU[uint64, execution]]
	// depth is how many a shape may have; it shrinks to keep count within bounds.
	depth, count int
}

func newJournal() *journal {
	j := &journal{depth: journalDepth}
	j.shapes, _ = simplelru.NewLRU(journalShapes, func(_ uint64, executions *simplelru.LRU[uint64, execution]) { executions.Purge() })
	return j
}

func (j *journal) add(o observe.Observation) {
	if o.Replay.Withheld || o.Unexplained == skip.UniqueLookup || (value.Value{Items: o.Replay.Values}).Size() > journalValues {
		return
	}
	values, _ := json.Marshal(o.Replay.Values)
	key := xxhash.Sum64(values)
	j.mu.Lock()
	defer j.mu.Unlock()
	executions, ok := j.shapes.Get(o.Shape)
	if !ok {
		executions, _ = simplelru.NewLRU(j.depth, func(uint64, execution) { j.count-- })
		j.shapes.Add(o.Shape, executions)
	}
	repeated := executions.Contains(key)
	if executions.Add(key, execution{o, repeated}); !repeated {
		j.count++
	}
	if j.count > journalQuestions {
		j.depth = max(j.depth/2, 1)
		for _, executions := range j.shapes.Values() {
			executions.Resize(j.depth)
		}
	}
}

// about returns the questions that touch a table, newest first.
func (j *journal) about(database, table string) []execution {
	j.mu.Lock()
	defer j.mu.Unlock()
	var shapes [][]execution
	for _, executions := range j.shapes.Values() {
		if _, q, _ := executions.GetOldest(); q.Database == database && slices.Contains(q.Tables, table) {
			shapes = append(shapes, executions.Values())
		}
	}
	var all []execution
	for _, executions := range shapes {
		all = append(all, executions[max(len(executions)-max(tableQuestions/len(shapes), 1), 0):]...)
	}
	slices.SortFunc(all, func(a, b execution) int { return cmp.Compare(b.Sequence, a.Sequence) })
	return all
}

// journalOf returns the recent questions on some tables of a database.
func (t *Teacher) journalOf(database string, tables []string) (*journal, error) {
	if t.unstored != nil {
		return t.unstored, nil
	}
	j := newJournal()
	for o, err := range t.observer.Observations(0) {
		if err != nil {
			return nil, err
		}
		if o.Database == database && slices.ContainsFunc(o.Tables, func(table string) bool { return slices.Contains(tables, table) }) {
			j.add(o)
		}
	}
	return j, nil
}
