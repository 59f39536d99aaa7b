package advisor

import (
	"container/list"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/observe"
)

// bytesPerShape, times Options.MaxShapes, bounds the ledger's memory.
const bytesPerShape = 16 << 10

// ledger holds a record for each shape. Advisor.mu guards it.
type ledger struct {
	threshold judge.Threshold
	maxShapes int

	records map[uint64]*record
	// queues hold the records by rank, the least recently seen at the back.
	queues [ranks]list.List
	counts Counts
	bytes  int
	scores scores
	// droppedMS is the time of the queries for which there was no more room.
	droppedMS float64
	// cursor is the last observation that was taken in.
	cursor uint64
	// dirty holds the shapes that were changed or removed since the last save.
	dirty map[uint64]struct{}
	// touched holds the shapes whose timelines have changed, and whether that is urgent.
	// All were last saved at timelinesSaved, up to timelinesCursor.
	touched         map[uint64]bool
	timelinesSaved  time.Time
	timelinesCursor uint64
	// news are the regressions that have begun or ended, and are yet to be announced.
	news []PlanRegression
}

const ranks = 4

// rank orders the states by how long they are worth keeping.
func rank(state State) int {
	switch state {
	case StateResolved, StateEnded:
		return 1
	case StateOpen, StateReturned:
		return 2
	case StateMuted:
		return 3
	default:
		return 0
	}
}

func newLedger(opts Options) *ledger {
	return &ledger{
		threshold: opts.threshold(), maxShapes: opts.MaxShapes,
		records: map[uint64]*record{}, dirty: map[uint64]struct{}{}, scores: newScores(),
		touched: map[uint64]bool{}, timelinesSaved: time.Now(),
	}
}

// take counts an observation once, however often it is offered. logged may be nil.
func (l *ledger) take(o *observe.Observation, logged *loggedPlan) {
	if o.Sequence <= l.cursor {
		return
	}
	l.cursor = o.Sequence
	if compared(o) {
		l.scores.add(o, l.threshold.Misestimated(judge.Planned(o), judge.TruthOf(o)))
	}
	r := l.records[o.Shape]
	if r == nil {
		r = &record{Shape: o.Shape, Database: o.Database, Query: o.Query, Tables: o.Tables, timeline: &timeline{}}
		l.insert(r)
	}
	l.takeIntoTimeline(r, o)
	// After a crash a record may be ahead of the cursor.
	if o.Sequence > r.Sequence {
		l.change(r, func() {
			r.take(o, l.threshold)
			if logged != nil {
				r.takeLogged(o, logged)
				l.notePlan(r, logged.plan, o.Time)
			}
		})
		l.queues[rank(r.state())].MoveToFront(r.place)
	}
	l.trim()
}

func (l *ledger) takeIntoTimeline(r *record, o *observe.Observation) {
	r.timeline.take(o)
	l.touch(r, false)
}

func (l *ledger) insert(r *record) {
	l.records[r.Shape] = r
	r.place = l.queues[rank(r.state())].PushFront(r)
	l.counts.add(r.state(), 1)
	l.weigh(r)
}

func (l *ledger) weigh(r *record) {
	size := r.size()
	l.bytes, r.bytes = l.bytes+size-r.bytes, size
}

// change is the only way to alter a record.
func (l *ledger) change(r *record, alter func()) {
	before := r.state()
	alter()
	l.dirty[r.Shape] = struct{}{}
	if after := r.state(); after != before {
		l.counts.add(before, -1)
		l.counts.add(after, 1)
		l.queues[rank(before)].Remove(r.place)
		r.place = l.queues[rank(after)].PushFront(r)
	}
}

func (l *ledger) remove(r *record) {
	if r.timeline.Watch.Open != nil {
		l.setRegressionState(r, RegressionEnded, "the query is no longer followed")
	}
	delete(l.touched, r.Shape)
	delete(l.records, r.Shape)
	l.queues[rank(r.state())].Remove(r.place)
	l.counts.add(r.state(), -1)
	l.bytes -= r.bytes
	if r.stored {
		l.dirty[r.Shape] = struct{}{}
	} else {
		delete(l.dirty, r.Shape)
	}
}

func (l *ledger) trim() {
	const leastBytes = 16 << 20
	for rank := 0; len(l.records) > l.maxShapes || l.bytes > max(l.maxShapes*bytesPerShape, leastBytes); {
		if r := cheapestOfOldest(&l.queues[rank]); r != nil {
			l.droppedMS += r.Total.MS
			l.remove(r)
		} else {
			rank++
		}
	}
}

// cheapestOfOldest picks a record to drop, so that a flood of cheap queries does not
// push out a costly one that runs rarely.
func cheapestOfOldest(queue *list.List) (cheapest *record) {
	const looked = 16
	for place, n := queue.Back(), 0; place != nil && n < looked; place, n = place.Prev(), n+1 {
		if r := place.Value.(*record); cheapest == nil || r.Total.MS < cheapest.Total.MS {
			cheapest = r
		}
	}
	return cheapest
}

func (l *ledger) forget(selection observe.Selection) {
	gone := map[string]bool{}
	for _, r := range l.records {
		if selection.Covers(r.Database, r.Tables...) {
			gone[formatID(r.Shape)] = true
			l.remove(r)
		}
	}
	l.scores.Scatter = slices.DeleteFunc(l.scores.Scatter, func(p Point) bool {
		return gone[p.ID] || selection.Covers(p.Database)
	})
	if len(l.records) == 0 {
		l.scores, l.droppedMS = newScores(), 0
	}
}

// snapshots copies the records that pass.
func (l *ledger) snapshots(pass func(*record) bool) []*record {
	var copies []*record
	for _, r := range l.records {
		if pass(r) {
			copies = append(copies, new(*r))
		}
	}
	return copies
}

func formatID(shape uint64) string { return fmt.Sprintf("%016x", shape) }

// finding looks a finding up by its ID, or by the first four or more digits of it.
func (l *ledger) finding(id string) (*record, error) {
	return l.lookUp(id, func(r *record) bool { return r.Life != "" })
}

func (l *ledger) lookUp(id string, among func(*record) bool) (*record, error) {
	const digits, least = 16, 4
	prefix, err := strconv.ParseUint(id, 16, 64)
	if err != nil || len(id) < least || len(id) > digits {
		return nil, fmt.Errorf("%w: %q is not an id, which has %d to %d hexadecimal digits", ErrNoFinding, id, least, digits)
	}
	var found *record
	for shape, r := range l.records {
		if !among(r) || shape>>(4*(digits-len(id))) != prefix {
			continue
		}
		if found != nil {
			return nil, fmt.Errorf("%w: several ids start with %s, so give more digits", ErrNoFinding, id)
		}
		found = r
	}
	if found == nil {
		return nil, fmt.Errorf("%w: %s", ErrNoFinding, id)
	}
	return found, nil
}
