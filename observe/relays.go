package observe

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/learn/store"
)

const (
	relayPrefix = "relay/"
	// maxRelays bounds the relay runs whose last batch is remembered.
	maxRelays = 10_000
)

// relayMark is the last batch stored from one run of a relay.
type relayMark struct {
	Relay    string `json:"relay"`
	Sequence uint64 `json:"sequence"`
	// Order tells which mark is the oldest.
	Order uint64 `json:"order"`
}

// relayMarks recognises batches that were delivered before.
type relayMarks struct {
	marks map[string]relayMark
	order uint64
}

// loadRelayMarks takes the head's mark too: a crash can fall between the two writes.
func loadRelayMarks(s *store.Store, latest relayMark) (*relayMarks, error) {
	r := &relayMarks{marks: map[string]relayMark{}, order: latest.Order}
	err := s.Scan(store.Meta, relayPrefix, "", func(entry store.Entry) error {
		var mark relayMark
		encoded, err := entry.Value()
		if err == nil {
			err = json.Unmarshal(encoded, &mark)
		}
		r.marks[mark.Relay] = mark
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("read the relays' marks: %w", err)
	}
	if r.marks[latest.Relay] == latest {
		return r, nil
	}
	r.commit(latest)
	return r, s.Write(func(batch *store.Batch) error { return r.put(batch, latest) })
}

func (r *relayMarks) has(relay string, sequence uint64) bool {
	return sequence <= r.marks[relay].Sequence
}

func (r *relayMarks) next(relay string, sequence uint64) relayMark {
	return relayMark{Relay: relay, Sequence: sequence, Order: r.order + 1}
}

func (r *relayMarks) put(batch *store.Batch, mark relayMark) error {
	if _, known := r.marks[mark.Relay]; !known && len(r.marks) >= maxRelays {
		oldest := slices.MinFunc(slices.Collect(maps.Values(r.marks)), func(a, b relayMark) int { return cmp.Compare(a.Order, b.Order) })
		delete(r.marks, oldest.Relay)
		if err := batch.Delete(store.Meta, relayPrefix+oldest.Relay); err != nil {
			return err
		}
	}
	return store.PutJSON(batch, store.Meta, relayPrefix+mark.Relay, mark)
}

func (r *relayMarks) commit(mark relayMark) { r.marks[mark.Relay], r.order = mark, mark.Order }
