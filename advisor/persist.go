package advisor

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/learn/store"
	"github.com/pgfeedback/pgfeedback/observe"
)

// The keys of the Advice bucket. The head is written after the records.
const (
	recordPrefix   = "shape/"
	timelinePrefix = "timeline/"
	headKey        = "head"
)

// timelineInterval spaces the saves of all timelines, which are large. After a crash they catch up from the window.
const timelineInterval = 10 * time.Minute

type head struct {
	Cursor    uint64  `json:"cursor"`
	Scores    scores  `json:"scores"`
	DroppedMS float64 `json:"dropped_ms,omitempty"`
	// Timelines is the Cursor up to which all timelines are saved.
	Timelines uint64 `json:"timelines,omitempty"`
}

// load reads the ledger. What cannot be decoded is left to later traffic to renew.
func (a *Advisor) load() error {
	var records []*record
	timelines := map[string]*timeline{}
	err := a.observer.Store().Scan(store.Advice, "", "", func(entry store.Entry) error {
		encoded, err := entry.Value()
		if err != nil {
			return err
		}
		r, t := &record{stored: true}, &timeline{}
		switch id, isTimeline := strings.CutPrefix(entry.Key(), timelinePrefix); {
		case entry.Key() == headKey:
			a.loadHead(encoded)
		case isTimeline && json.Unmarshal(encoded, t) == nil && t.sound():
			timelines[id] = t
		case !isTimeline && json.Unmarshal(encoded, r) == nil && r.sound():
			records = append(records, r)
		default:
			a.opts.Logger.Warn("skipping an unreadable record of the advisor", "key", entry.Key())
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("read findings: %w", err)
	}
	slices.SortFunc(records, func(a, b *record) int { return a.Seen.Compare(b.Seen) })
	last := a.observer.Status().Last
	a.ledger.cursor = min(a.ledger.cursor, last)
	for _, r := range records {
		r.Sequence = min(r.Sequence, last)
		r.timeline = cmp.Or(timelines[formatID(r.Shape)], &timeline{})
		r.timeline.Sequence = min(r.timeline.Sequence, last)
		r.upgrade()
		r.upgradeTiming()
		if r.Life != "" {
			a.observer.KeepApart(r.Query)
		}
		a.ledger.insert(r)
	}
	a.ledger.trim()
	return a.catchUpTimelines()
}

// catchUpTimelines brings them as far as the records. That also gives a store that had none its history.
func (a *Advisor) catchUpTimelines() error {
	l := a.ledger
	for o, err := range a.observer.Executions(min(l.timelinesCursor, l.cursor)) {
		if err != nil {
			return fmt.Errorf("read observations: %w", err)
		}
		if o.Sequence > l.cursor {
			break
		}
		if r := l.records[o.Shape]; r != nil {
			l.takeIntoTimeline(r, &o)
		}
	}
	return nil
}

func (a *Advisor) loadHead(encoded []byte) {
	h := head{Scores: newScores()}
	if json.Unmarshal(encoded, &h) != nil || h.Scores.Step <= 0 || h.Scores.Buckets == nil {
		a.opts.Logger.Warn("the advisor's trend is unreadable and starts again")
		return
	}
	a.ledger.cursor, a.ledger.scores, a.savedCursor = h.Cursor, h.Scores, h.Cursor
	a.ledger.droppedMS, a.ledger.timelinesCursor = h.DroppedMS, h.Timelines
}

func (r *record) sound() bool {
	return (r.Life == "") == (r.Worst == nil) && r.Life.Active() == (len(r.Cases) > 0) &&
		len(r.Cases) <= maxCases && len(r.WellEstimated) <= maxWellEstimated && !slices.Contains(r.WellEstimated, nil) &&
		!slices.ContainsFunc(r.Cases, (*execution).damaged) && (r.Worst == nil || !r.Worst.damaged())
}

func (e *execution) damaged() bool {
	return e == nil || (e.Inside && e.CountedPlan == nil) || (e.CountedPlan != nil && e.CountedPlan.Tree == nil)
}

// upgrade gives a record of format 1, which kept the time of misestimated executions
// only, what can be known of its traffic.
func (r *record) upgrade() {
	if r.Total.Count > 0 {
		return
	}
	for _, o := range slices.Concat(r.WellEstimated, observationsOf(r.Cases)) {
		r.traffic.take(o)
	}
	if r.Verdict != nil {
		r.Verdict.Basis.Catalog = 0
	}
	r.Total = span{Count: r.Executions, MS: max(r.Wrong.MS+r.Streak.MS, r.Total.MS)}
}

// catchUp takes in the stored observations that the ledger has not seen, up to a
// sequence number.
func (a *Advisor) catchUp(before uint64) error {
	for o, err := range a.observer.Executions(a.ledger.cursor) {
		if err != nil {
			return fmt.Errorf("read observations: %w", err)
		}
		if o.Sequence >= before {
			break
		}
		one := []observe.Observation{o}
		a.ledger.take(&o, a.assessLogged(context.Background(), one, false)[&one[0]])
	}
	return nil
}

// Save makes the ledger durable.
func (a *Advisor) Save() error {
	if err := a.write(); err != nil {
		return err
	}
	return a.observer.Store().Sync()
}

// write stores what changed. A nil record stands for one that was removed.
func (a *Advisor) write() error {
	a.saving.Lock()
	defer a.saving.Unlock()
	changed, timelines, h := a.takeChanges()
	if len(changed) == 0 && len(timelines) == 0 && h.Cursor == a.savedCursor {
		return nil
	}
	err := a.observer.Store().Write(func(batch *store.Batch) error {
		for shape, r := range changed {
			if err := a.writeRecord(batch, formatID(shape), r); err != nil {
				return err
			}
		}
		for shape, t := range timelines {
			if err := store.PutJSON(batch, store.Advice, timelinePrefix+formatID(shape), t); err != nil {
				return err
			}
		}
		return store.PutJSON(batch, store.Advice, headKey, h)
	})
	if err == nil {
		a.savedCursor = h.Cursor
		return nil
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	for shape := range changed {
		a.ledger.dirty[shape] = struct{}{}
	}
	for shape := range timelines {
		if r := a.ledger.records[shape]; r != nil {
			a.ledger.touch(r, true)
		}
	}
	return fmt.Errorf("save findings: %w", err)
}

func (a *Advisor) takeChanges() (map[uint64]*record, map[uint64]*timeline, head) {
	a.mu.Lock()
	defer a.mu.Unlock()
	l := a.ledger
	changed := make(map[uint64]*record, len(l.dirty))
	for shape := range l.dirty {
		changed[shape] = nil
		if r := l.records[shape]; r != nil {
			l.weigh(r)
			r.stored, changed[shape] = true, new(*r)
		}
	}
	clear(l.dirty)
	timelines := l.takeTimelines(a.observer.Storable, a.closed || time.Since(l.timelinesSaved) > timelineInterval)
	l.trim()
	return changed, timelines, head{Cursor: l.cursor, Scores: l.scores.clone(), DroppedMS: l.droppedMS, Timelines: l.timelinesCursor}
}

// takeTimelines returns copies of the urgent ones, or of all that have changed.
func (l *ledger) takeTimelines(form func(observe.Observation) observe.Observation, all bool) map[uint64]*timeline {
	if all {
		l.timelinesSaved, l.timelinesCursor = time.Now(), l.cursor
		for rank, r := range slices.SortedFunc(maps.Values(l.records), costliestFirst) {
			r.timeline.Latency.Brief = rank >= detailedQueries
		}
	}
	timelines := map[uint64]*timeline{}
	for shape, urgent := range l.touched {
		if all || urgent {
			timelines[shape] = l.records[shape].timeline.storable(form)
			delete(l.touched, shape)
		}
	}
	return timelines
}

func (a *Advisor) writeRecord(batch *store.Batch, id string, r *record) error {
	key := recordPrefix + id
	if r == nil {
		return errors.Join(batch.Delete(store.Advice, timelinePrefix+id), batch.Delete(store.Advice, key))
	}
	err := store.PutJSON(batch, store.Advice, key, r.storable(a.observer.Storable, a.observer.Mask() != nil))
	if errors.Is(err, store.ErrTooLarge) {
		return store.PutJSON(batch, store.Advice, key, r.storable(withoutValues, true))
	}
	return err
}

func withoutValues(o observe.Observation) observe.Observation {
	o.Replay.Values, o.Replay.Withheld = nil, true
	return o
}

// storable returns a copy of the record with each execution in its stored form.
func (r *record) storable(form func(observe.Observation) observe.Observation, hidePlans bool) *record {
	storedCase := func(e *execution) *execution {
		stored := *e
		stored.Observation = form(e.Observation)
		if hidePlans || stored.withheld() {
			stored.CountedPlan = e.CountedPlan.withoutValues()
		}
		return &stored
	}
	stored := *r
	stored.traffic = r.traffic.storable(form)
	stored.Timing = r.Timing.storable(form, hidePlans)
	stored.Shown = r.Shown.withoutValues()
	stored.WellEstimated, stored.Cases = nil, nil
	for _, o := range r.WellEstimated {
		if kept := form(*o); !withheld(&kept) {
			stored.WellEstimated = append(stored.WellEstimated, &kept)
		}
	}
	for _, c := range r.Cases {
		stored.Cases = append(stored.Cases, storedCase(c))
	}
	if r.Worst != nil {
		stored.Worst = storedCase(r.Worst)
	}
	// Without a finding the verdict is of the samples, and its constants are theirs.
	if (r.Worst != nil && stored.Worst.withheld()) || (r.Worst == nil && (hidePlans || len(stored.samples()) == 0)) {
		stored.Verdict = r.Verdict.withoutValues()
	}
	return &stored
}
