package advisor

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/learn/store"
	"github.com/pgfeedback/pgfeedback/observe"
)

// The keys of the Advice bucket. The head is written after the records.
const (
	recordPrefix = "shape/"
	headKey      = "head"
)

type head struct {
	Cursor    uint64  `json:"cursor"`
	Scores    scores  `json:"scores"`
	DroppedMS float64 `json:"dropped_ms,omitempty"`
}

// load reads the ledger. What cannot be decoded is left to later traffic to renew.
func (a *Advisor) load() error {
	var records []*record
	err := a.observer.Store().Scan(store.Advice, "", "", func(entry store.Entry) error {
		encoded, err := entry.Value()
		if err != nil {
			return err
		}
		if entry.Key() == headKey {
			a.loadHead(encoded)
			return nil
		}
		r := &record{stored: true}
		if json.Unmarshal(encoded, r) == nil && r.sound() {
			records = append(records, r)
		} else {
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
		r.upgrade()
		if r.Life != "" {
			a.observer.KeepApart(r.Query)
		}
		a.ledger.insert(r)
	}
	a.ledger.trim()
	return nil
}

func (a *Advisor) loadHead(encoded []byte) {
	h := head{Scores: newScores()}
	if json.Unmarshal(encoded, &h) != nil || h.Scores.Step <= 0 || h.Scores.Buckets == nil {
		a.opts.Logger.Warn("the advisor's trend is unreadable and starts again")
		return
	}
	a.ledger.cursor, a.ledger.scores, a.savedCursor = h.Cursor, h.Scores, h.Cursor
	a.ledger.droppedMS = h.DroppedMS
}

func (r *record) sound() bool {
	return (r.Life == "") == (r.Worst == nil) && r.Life.Active() == (len(r.Cases) > 0) &&
		len(r.Cases) <= maxCases && len(r.Witnesses) <= maxWitnesses && !slices.Contains(r.Witnesses, nil) &&
		!slices.ContainsFunc(r.Cases, (*execution).damaged) && (r.Worst == nil || !r.Worst.damaged())
}

func (e *execution) damaged() bool {
	return e == nil || (e.Inside && e.Inspection == nil) || (e.Inspection != nil && e.Inspection.Tree == nil)
}

// upgrade gives a record of format 1, which kept the time of misestimated executions
// only, what can be known of its traffic.
func (r *record) upgrade() {
	if r.Total.Count > 0 {
		return
	}
	for _, o := range slices.Concat(r.Witnesses, observationsOf(r.Cases)) {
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
	changed, h := a.takeChanges()
	if len(changed) == 0 && h.Cursor == a.savedCursor {
		return nil
	}
	err := a.observer.Store().Write(func(batch *store.Batch) error {
		for shape, r := range changed {
			if err := a.writeRecord(batch, recordPrefix+formatID(shape), r); err != nil {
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
	return fmt.Errorf("save findings: %w", err)
}

func (a *Advisor) takeChanges() (map[uint64]*record, head) {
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
	l.trim()
	return changed, head{Cursor: l.cursor, Scores: l.scores.clone(), DroppedMS: l.droppedMS}
}

func (a *Advisor) writeRecord(batch *store.Batch, key string, r *record) error {
	if r == nil {
		return batch.Delete(store.Advice, key)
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
			stored.Inspection = e.Inspection.withoutValues()
		}
		return &stored
	}
	stored := *r
	stored.traffic = r.traffic.storable(form)
	stored.Shown = r.Shown.withoutValues()
	stored.Witnesses, stored.Cases = nil, nil
	for _, o := range r.Witnesses {
		if witness := form(*o); !withheld(&witness) {
			stored.Witnesses = append(stored.Witnesses, &witness)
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
