package observe

import (
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/pgfeedback/pgfeedback/internal/learn/store"
	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
)

const (
	chunkObservations = 256
	// chunkBytes keeps a chunk far below store.MaxValue, even if JSON spells each byte with six.
	chunkBytes = 1 << 20
	headKey    = "head"
	// confirmedFile repeats the head outside Badger, which drops a damaged end of
	// its log without a word.
	confirmedFile = "confirmed"
)

// Coverage counts executions since the store was created.
type Coverage struct {
	Observed uint64 `json:"observed"`
	// Skipped were not observed; Unexplained were, but lack the planner's estimate.
	Skipped     skip.Counts `json:"skipped"`
	Unexplained skip.Counts `json:"unexplained"`
	// Uncounted are those of the Skipped whose time was recorded.
	Uncounted uint64 `json:"uncounted,omitempty"`
}

func (c *Coverage) add(o *Observation) {
	if o.Measure == Uncounted {
		c.Uncounted++
		return
	}
	c.Observed++
	if !o.Explained() {
		c.Unexplained[o.Unexplained]++
	}
}

func newCoverage() Coverage { return Coverage{Skipped: skip.Counts{}, Unexplained: skip.Counts{}} }

func (c Coverage) plus(other Coverage) Coverage {
	sum := newCoverage()
	for _, part := range []Coverage{c, other} {
		sum.Observed += part.Observed
		sum.Uncounted += part.Uncounted
		sum.Skipped.Merge(part.Skipped)
		sum.Unexplained.Merge(part.Unexplained)
	}
	return sum
}

// head commits a batch: it is written after the batch's chunks, and chunks beyond
// it do not count.
type head struct {
	Last     uint64    `json:"last"`
	Coverage Coverage  `json:"coverage"`
	Batch    relayMark `json:"batch"`
}

// chunk is up to chunkObservations observations, stored as a JSON array under
// the sequence number of the last.
type chunk struct {
	last         uint64
	count, bytes int
}

// key sorts by sequence and carries the count, so that opening reads no values.
func (c chunk) key() string { return fmt.Sprintf("%s/%d", sequenceKey(c.last), c.count) }

func sequenceKey(sequence uint64) string { return fmt.Sprintf("%016x", sequence) }

// window is the moving window of observations. Writers are serialised by Observer.mu.
type window struct {
	store  *store.Store
	opts   Options
	relays *relayMarks
	// untidy says that a failed write may have left chunks beyond the head.
	untidy    bool
	confirmed uint64

	mu     sync.Mutex
	head   head
	chunks []chunk
	count  int
	bytes  int64
}

func openWindow(s *store.Store, opts Options, trouble *trouble) (*window, error) {
	w := &window{store: s, opts: opts}
	var err error
	if w.head, err = store.GetJSON[head](s, store.Meta, headKey); err != nil {
		return nil, fmt.Errorf("read the window's head: %w", err)
	}
	if w.relays, err = loadRelayMarks(s, w.head.Batch); err != nil {
		return nil, err
	}
	if confirmed, err := os.ReadFile(w.confirmedPath()); err == nil {
		if w.confirmed, _ = strconv.ParseUint(strings.TrimSpace(string(confirmed)), 10, 64); w.confirmed > w.head.Last {
			trouble.lostObservations(w.confirmed - w.head.Last)
		}
	}
	return w, w.reindex()
}

func (w *window) confirmedPath() string { return w.store.Beside(confirmedFile) }

// confirm notes how far the window is durable.
func (w *window) confirm() error {
	if w.confirmed == w.head.Last {
		return nil
	}
	if err := os.WriteFile(w.confirmedPath(), fmt.Appendln(nil, w.head.Last), 0o600); err != nil {
		return err
	}
	w.confirmed = w.head.Last
	return nil
}

// reindex lists the chunks and removes those that no head committed.
func (w *window) reindex() error {
	var chunks []chunk
	err := w.store.Write(func(batch *store.Batch) error {
		return w.store.Scan(store.Observations, "", "", func(entry store.Entry) error {
			c := chunk{bytes: entry.Size()}
			if _, err := fmt.Sscanf(entry.Key(), "%x/%d", &c.last, &c.count); err != nil {
				return fmt.Errorf("read chunk key %q: %w", entry.Key(), err)
			}
			if c.last > w.head.Last {
				return batch.Delete(store.Observations, entry.Key())
			}
			chunks = append(chunks, c)
			return nil
		})
	})
	if w.untidy = err != nil; err != nil {
		return err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.chunks = chunks
	w.count, w.bytes = measure(chunks)
	return nil
}

func measure(chunks []chunk) (count int, bytes int64) {
	for _, c := range chunks {
		count, bytes = count+c.count, bytes+int64(c.bytes)
	}
	return count, bytes
}

func (w *window) has(relay string, sequence uint64) bool { return w.relays.has(relay, sequence) }

// append numbers the observations, stores them durably and trims the window.
func (w *window) append(observations []Observation, storable func(Observation) Observation, relay string, sequence uint64, tally Coverage) error {
	if w.untidy {
		if err := w.reindex(); err != nil {
			return err
		}
	}
	next := head{Last: w.head.Last, Coverage: w.head.Coverage.plus(tally), Batch: w.relays.next(relay, sequence)}
	var added []chunk
	dropped := 0
	err := w.store.Write(func(batch *store.Batch) (err error) {
		// Small chunks let a small window be trimmed closely.
		most := min(chunkObservations, w.opts.MaxObservations/10+1)
		for rest := observations; len(rest) > 0; {
			stored := make([]Observation, 0, min(most, len(rest)))
			for bytes := 0; len(rest) > 0 && len(stored) < most && bytes < chunkBytes; rest = rest[1:] {
				next.Last++
				rest[0].Sequence = next.Last
				o := storable(rest[0])
				stored = append(stored, o)
				bytes += len(o.Query) + len(o.Plan) + sizeOf(o.Replay.Values)
			}
			c, err := putChunk(batch, next.Last, stored)
			if err != nil {
				return err
			}
			added = append(added, c)
		}
		if err := errors.Join(store.PutJSON(batch, store.Meta, headKey, next), w.relays.put(batch, next.Batch)); err != nil {
			return err
		}
		dropped, err = w.trim(batch, added)
		return err
	})
	if err == nil {
		err = w.store.Sync()
	}
	if w.untidy = err != nil; err != nil {
		return fmt.Errorf("store observations: %w", err)
	}
	w.relays.commit(next.Batch)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.head, w.chunks = next, append(w.chunks, added...)
	addedCount, addedBytes := measure(added)
	droppedCount, droppedBytes := measure(w.chunks[:dropped])
	w.chunks, w.count, w.bytes = w.chunks[dropped:], w.count+addedCount-droppedCount, w.bytes+addedBytes-droppedBytes
	return nil
}

func putChunk(batch *store.Batch, last uint64, observations []Observation) (chunk, error) {
	c := chunk{last: last, count: len(observations)}
	encoded, err := json.Marshal(observations)
	if err != nil {
		return c, fmt.Errorf("encode observations: %w", err)
	}
	c.bytes, err = batch.Put(store.Observations, c.key(), encoded)
	return c, err
}

// trim deletes the oldest chunks until the window, with added, is within its bounds.
func (w *window) trim(batch *store.Batch, added []chunk) (dropped int, err error) {
	count, bytes := measure(added)
	count, bytes = count+w.count, bytes+w.bytes
	for _, chunks := range [][]chunk{w.chunks, added} {
		for _, c := range chunks {
			if count <= w.opts.MaxObservations && bytes <= w.opts.MaxBytes/store.DiskFactor {
				return dropped, nil
			}
			if err := batch.Delete(store.Observations, c.key()); err != nil {
				return 0, err
			}
			count, bytes, dropped = count-c.count, bytes-int64(c.bytes), dropped+1
		}
	}
	return dropped, nil
}

func readChunk(entry store.Entry) (observations []Observation, err error) {
	encoded, err := entry.Value()
	if err == nil {
		err = json.Unmarshal(encoded, &observations)
	}
	if err != nil {
		return nil, fmt.Errorf("read observations %s: %w", entry.Key(), err)
	}
	return observations, nil
}

func (w *window) after(sequence uint64) iter.Seq2[Observation, error] {
	return func(yield func(Observation, error) bool) {
		end := w.summary().Last
		err := w.store.Scan(store.Observations, "", sequenceKey(sequence+1), func(entry store.Entry) error {
			observations, err := readChunk(entry)
			for _, observation := range observations {
				if observation.Sequence > end || (observation.Sequence > sequence && !yield(observation, nil)) {
					return store.ErrStop
				}
			}
			return err
		})
		if err != nil {
			yield(Observation{}, err)
		}
	}
}

// remove rewrites the window without the observations that match.
func (w *window) remove(match func(Observation) bool) (removed int, err error) {
	err = w.store.Write(func(batch *store.Batch) error {
		return w.store.Scan(store.Observations, "", "", func(entry store.Entry) error {
			all, err := readChunk(entry)
			before := len(all)
			kept := slices.DeleteFunc(all, match)
			if err != nil || len(kept) == before {
				return err
			}
			removed += before - len(kept)
			if err := batch.Delete(store.Observations, entry.Key()); err != nil || len(kept) == 0 {
				return err
			}
			_, err = putChunk(batch, kept[len(kept)-1].Sequence, kept)
			return err
		})
	})
	return removed, errors.Join(err, w.reindex())
}

func (w *window) summary() Status {
	w.mu.Lock()
	defer w.mu.Unlock()
	coverage := w.head.Coverage.plus(Coverage{})
	return Status{Coverage: coverage, Last: w.head.Last, Window: w.count, WindowBytes: w.bytes}
}
