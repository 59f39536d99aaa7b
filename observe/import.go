package observe

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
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

	// Calls, if set, makes it the sum of so many executions, and Duration their mean.
	Calls    uint64        `json:"calls,omitempty"`
	Duration time.Duration `json:"duration_ns,omitempty"`
	// Longest is the time of the slowest of the Calls.
	Longest time.Duration `json:"longest_ns,omitempty"`
	// Chosen is set if the Parameters are not the application's.
	Chosen *ChosenValues `json:"chosen,omitempty"`
	// Ran says that it was executed, so that missing Parameters are unknown and no sign of a generic plan.
	Ran bool `json:"ran,omitempty"`
	// Nested says that a function ran it, which may have stopped at the first row.
	Nested bool `json:"nested,omitempty"`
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
// if it cannot be reached, nothing is stored. Relayed batches wait only for its final write.
func (o *Observer) Import(ctx context.Context, entries []Entry) (Imported, error) {
	o.importing.Lock()
	defer o.importing.Unlock()
	if err := cmp.Or(o.store.CheckRoom(), o.imports.load(o.store, o.importCommitted)); err != nil {
		return Imported{}, err
	}
	record, tally := o.imports.next(), newCoverage()
	r := o.newResolver(true)
	result := Imported{Skipped: map[string]uint64{}}
	var candidates []*candidate
	inBatch := map[uint64]bool{}
	for _, entry := range entries {
		if ctx.Err() != nil {
			break
		}
		if inBatch[entry.ID] || o.imports.has(entry.ID) || record.Forgotten.contains(entry.Time) {
			result.Repeated++
			continue
		}
		inBatch[entry.ID] = true
		var c *candidate
		reason := skip.LearnerPanic
		_ = o.guard(func() error { c, reason = r.admitEntry(ctx, entry); return nil })
		if reason != "" {
			tally.Skipped[reason]++
		}
		if c == nil {
			result.Skipped[string(reason)]++
			continue
		}
		candidates = append(candidates, c)
		record.IDs = append(record.IDs, entry.ID)
		record.Logged = record.Logged.with(entry.Time)
	}
	if err := cmp.Or(ctx.Err(), r.outage(ctx)); err != nil {
		return Imported{}, err
	}
	if len(candidates) == 0 {
		return result, nil
	}
	observations := make([]Observation, len(candidates))
	for i, c := range candidates {
		if c.learnable() {
			_ = o.guard(func() error { o.train(c); return nil })
		}
		observations[i] = c.observation
		tally.add(&c.observation)
	}
	for _, preview := range o.previews {
		_ = o.guard(func() error { preview(ctx, observations); return nil })
	}
	if err := o.commitImport(ctx, observations, record, tally); err != nil {
		return Imported{}, err
	}
	result.Stored = uint64(len(observations))
	return result, nil
}

// PreviewImports calls preview with each batch that Import is about to store, while relayed batches
// go on: it is the place for slow work. If the batch is stored, FollowExecutions yields the same slice.
func (o *Observer) PreviewImports(preview func(context.Context, []Observation)) {
	o.importing.Lock()
	defer o.importing.Unlock()
	o.previews = append(o.previews, preview)
}

func (o *Observer) importCommitted(sequence uint64) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.window.has(importRelay, sequence)
}

func (o *Observer) commitImport(ctx context.Context, observations []Observation, record importRecord, tally Coverage) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	err := o.imports.remember(o.store, record, maxImportIDs)
	if err == nil {
		o.mu.Lock()
		defer o.mu.Unlock()
		err = o.commit(observations, importRelay, record.Sequence, tally)
	}
	if err != nil {
		o.imports = importMemory{} // The store says what holds.
	}
	return err
}

// outage returns the error if the server as a whole cannot be reached, which is no fault of the entries.
func (r *resolver) outage(ctx context.Context) error {
	for db := range r.offline {
		_, err := db.Path(ctx, catalog.Scope{User: r.cluster.User()}, time.Now())
		if lost, ok := errors.AsType[*catalog.ConnectError](err); ok && !lost.OnlyThisDatabase() {
			return lost
		}
	}
	return nil
}
