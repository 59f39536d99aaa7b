package observe

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
)

// Entry is an execution that did not pass the proxy, or a statement that was never run.
// It is vetted like a client's. Any field but ID may be empty.
type Entry struct {
	// ID tells it from all other entries, and is the same if it is imported again.
	ID uint64 `json:"id,string"`
	// Time is when the execution ended; the default is the present.
	Time time.Time `json:"time,omitzero"`
	// Database and User default to the upstream's.
	Database    string `json:"database,omitempty"`
	User        string `json:"user,omitempty"`
	Application string `json:"application,omitempty"`
	// Settings count as far as they would for a client's session.
	Settings map[string]string `json:"settings,omitempty"`

	Query string `json:"query,omitempty"`
	// Parameters[n-1] is the text of $n, or nil for NULL. Types are as PREPARE declared them.
	Parameters []*string `json:"parameters,omitempty"`
	Types      []string  `json:"types,omitempty"`

	Duration time.Duration `json:"duration_ns,omitempty"`
	// Plan is EXPLAIN's JSON.
	Plan json.RawMessage `json:"plan,omitempty"`
}

// Imported says what became of a batch of entries.
type Imported struct {
	// Stored were new. Repeated had been imported before, or are from a period of which
	// too much was imported to tell.
	Stored   uint64 `json:"stored"`
	Repeated uint64 `json:"repeated"`
	// Skipped counts the others by the reasons of Coverage.
	Skipped map[string]uint64 `json:"skipped"`
}

// Import stores entries as observations and shows them to the followers; it runs none. An
// entry that was stored before is passed over. Without an upstream, names stay as written;
// if it cannot be reached, nothing is stored.
func (o *Observer) Import(ctx context.Context, entries []Entry) (Imported, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	committed := func(sequence uint64) bool { return o.window.has(importRelay, sequence) }
	if err := cmp.Or(o.store.CheckRoom(), o.imports.load(o.store, committed)); err != nil {
		return Imported{}, err
	}
	record := o.imports.next()
	// Somebody waits for it, and it asks only the catalog.
	d := o.newDelivery(&capture.Batch{Relay: importRelay, Awaited: true})
	result := Imported{Skipped: map[string]uint64{}}
	var candidates []*candidate
	inBatch := map[uint64]bool{}
	for _, entry := range entries {
		if inBatch[entry.ID] || o.imports.has(entry.ID) || record.Forgotten.contains(entry.Time) {
			result.Repeated++
			continue
		}
		inBatch[entry.ID] = true
		var c *candidate
		reason := skip.LearnerPanic
		_ = o.guard(func() error { c, reason = d.admitEntry(ctx, entry); return nil })
		if reason != "" {
			d.tally.Skipped[reason]++
		}
		if c == nil {
			result.Skipped[string(reason)]++
			continue
		}
		candidates = append(candidates, c)
		record.IDs = append(record.IDs, entry.ID)
		record.Logged = record.Logged.with(entry.Time)
	}
	if err := cmp.Or(ctx.Err(), d.outage(ctx)); err != nil {
		return Imported{}, err
	}
	if len(candidates) == 0 {
		return result, nil
	}
	observations := make([]Observation, len(candidates))
	for i, c := range candidates {
		_ = o.guard(func() error { d.learn(item{candidate: c}); return nil })
		observations[i] = c.observation
		d.tally.add(&c.observation)
	}
	err := o.imports.remember(o.store, record, maxImportIDs)
	if err == nil {
		err = o.commit(observations, importRelay, record.Sequence, d.tally)
	}
	if err != nil {
		// The store says what holds.
		o.imports = importMemory{}
		return Imported{}, err
	}
	result.Stored = uint64(len(observations))
	return result, nil
}

// outage returns the error if the server as a whole cannot be reached, which is no fault of the entries.
func (d *delivery) outage(ctx context.Context) error {
	for db := range d.offline {
		_, err := db.Path(ctx, catalog.Scope{User: d.cluster.User()}, time.Now())
		if lost, ok := errors.AsType[*catalog.ConnectError](err); ok && !lost.OnlyThisDatabase() {
			return lost
		}
	}
	return nil
}
