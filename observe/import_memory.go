package observe

import (
	"encoding/json"
	"fmt"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/learn/store"
)

const (
	// importRelay is the relay under whose mark the window commits imported batches.
	importRelay = "import"
	// importPrefix starts the keys of store.Meta that hold an importRecord as JSON:
	// import/SEQUENCE, in 16 hexadecimal digits.
	importPrefix = "import/"
	// maxImportIDs and maxImportRecords bound what is remembered, to some 20 MB of
	// memory. The first is over twice the default window.
	maxImportIDs     = 500_000
	maxImportRecords = 100_000
)

// importMemory recognises the entries that were imported before. It keeps the
// latest IDs, and of the older ones the period that they were logged in.
type importMemory struct {
	ids     map[uint64]struct{} // nil until loaded
	records []importRecord
	// last is what the next record follows on from.
	last importRecord
}

// importRecord is one imported batch.
type importRecord struct {
	Sequence uint64   `json:"sequence"`
	IDs      []uint64 `json:"ids"`
	Logged   period   `json:"logged,omitzero"`
	// Forgotten covers all records that were dropped to make room for this one or an earlier.
	Forgotten period `json:"forgotten,omitzero"`
}

func (r importRecord) key() string { return fmt.Sprintf("%s%016x", importPrefix, r.Sequence) }

// period includes both its ends. The zero period is empty.
type period struct {
	From time.Time `json:"from"`
	To   time.Time `json:"to"`
}

func (p period) contains(t time.Time) bool {
	return !t.IsZero() && !t.Before(p.From) && !t.After(p.To)
}

func (p period) with(t time.Time) period {
	if t.IsZero() {
		return p
	}
	if p.From.IsZero() || t.Before(p.From) {
		p.From = t
	}
	if t.After(p.To) {
		p.To = t
	}
	return p
}

// load reads the records on first use. A record is written before its observations,
// so the last is void if the window committed only the one before it.
func (m *importMemory) load(s *store.Store, committed func(sequence uint64) bool) error {
	if m.ids != nil {
		return nil
	}
	var records []importRecord
	err := s.Scan(store.Meta, importPrefix, "", func(entry store.Entry) error {
		encoded, err := entry.Value()
		if err != nil {
			return err
		}
		records = append(records, importRecord{})
		return json.Unmarshal(encoded, &records[len(records)-1])
	})
	if err != nil {
		return fmt.Errorf("read what was imported before: %w", err)
	}
	if len(records) > 0 {
		m.last = records[len(records)-1]
		if !committed(m.last.Sequence) && committed(m.last.Sequence-1) {
			records = records[:len(records)-1]
			m.last.Sequence--
		}
	}
	m.records = records
	m.ids = map[uint64]struct{}{}
	for _, record := range records {
		m.add(record.IDs)
	}
	return nil
}

func (m *importMemory) add(ids []uint64) {
	for _, id := range ids {
		m.ids[id] = struct{}{}
	}
}

func (m *importMemory) has(id uint64) bool {
	_, known := m.ids[id]
	return known
}

// next starts the record of a batch.
func (m *importMemory) next() importRecord {
	return importRecord{Sequence: m.last.Sequence + 1, Forgotten: m.last.Forgotten}
}

// remember stores a record, and drops the oldest until at most limit IDs are left.
func (m *importMemory) remember(s *store.Store, record importRecord, limit int) error {
	m.add(record.IDs)
	var dropped []string
	for len(m.records) > 0 && (len(m.ids) > limit || len(m.records) >= maxImportRecords) {
		oldest := m.records[0]
		for _, id := range oldest.IDs {
			delete(m.ids, id)
		}
		record.Forgotten = record.Forgotten.with(oldest.Logged.From).with(oldest.Logged.To)
		dropped = append(dropped, oldest.key())
		m.records = m.records[1:]
	}
	m.records = append(m.records, record)
	m.last = record
	return s.Write(func(batch *store.Batch) error {
		if err := store.PutJSON(batch, store.Meta, record.key(), record); err != nil {
			return err
		}
		for _, key := range dropped {
			if err := batch.Delete(store.Meta, key); err != nil {
				return err
			}
		}
		return nil
	})
}
