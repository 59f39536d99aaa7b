package teach

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/learn/store"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
)

const (
	recordPrefix = "t"
	maxRecords   = 4096
	// maxMarks is how many updates for one column are recognised: printed scripts
	// may be run in any order.
	maxMarks = 16
)

// record is what is kept of one table. Whether an update is in force is always read
// from the database, so a crash at any point leaves a record that is true.
type record struct {
	Database string        `json:"database"`
	OID      uint32        `json:"oid"`
	Table    string        `json:"table"`
	Columns  []savedColumn `json:"columns"`
	// Sizes are ours, and PreviousSize is what they replaced.
	Sizes        []size `json:"sizes,omitempty"`
	PreviousSize size   `json:"previous_size"`

	// Written is the time of the last update; none is given automatically before Paused.
	Written  time.Time `json:"written,omitzero"`
	Paused   time.Time `json:"paused,omitzero"`
	Baseline *baseline `json:"baseline,omitempty"`
}

type savedColumn struct {
	// Number is attnum, which outlasts a renaming.
	Number int    `json:"number"`
	Marks  []mark `json:"marks"`
	// Previous is the last row that was not ours; nil if there was none.
	Previous *row `json:"previous"`
	// Taught says that an update was committed and has not been seen to end.
	Taught bool `json:"taught,omitempty"`
}

// saved returns what is kept of a column, or nil. r may be nil.
func (r *record) saved(column *catalog.Column) *savedColumn {
	if r == nil {
		return nil
	}
	if i := slices.IndexFunc(r.Columns, func(c savedColumn) bool { return c.Number == column.Number }); i >= 0 {
		return &r.Columns[i]
	}
	return nil
}

// columnsIn lists the table's columns of which something is kept.
func (r *record) columnsIn(table *catalog.Table) (columns []*catalog.Column, names []string) {
	for i := range table.Columns {
		if column := &table.Columns[i]; r.saved(column) != nil {
			columns, names = append(columns, column), append(names, column.Name)
		}
	}
	return columns, names
}

// ours reports whether a column's row of pg_stats is an update.
func (r *record) ours(column *catalog.Column, now *row) bool {
	saved := r.saved(column)
	return saved != nil && now != nil && slices.Contains(saved.Marks, now.mark(column))
}

// expect notes that a column's row may change from now to taught.
func (r *record) expect(column *catalog.Column, now, taught *row) {
	if r.saved(column) == nil {
		r.Columns = append(r.Columns, savedColumn{Number: column.Number})
	}
	saved := r.saved(column)
	if r.ours(column, now) {
		saved.Marks = renew(saved.Marks, now.mark(column))
	} else {
		saved.Previous = now
	}
	saved.Marks = renew(saved.Marks, taught.mark(column))
}

func (r *record) expectSize(now, taught size) {
	if slices.Contains(r.Sizes, now) {
		r.Sizes = renew(r.Sizes, now)
	} else {
		r.PreviousSize = now
	}
	r.Sizes = renew(r.Sizes, taught)
}

// renew returns a copy of items with item as the newest, and without the oldest beyond maxMarks.
func renew[T comparable](items []T, item T) []T {
	items = append(slices.DeleteFunc(slices.Clone(items), func(other T) bool { return other == item }), item)
	return items[max(len(items)-maxMarks, 0):]
}

// replaced lists the updates that something else has overwritten.
func (r *record) replaced(table *catalog.Table, now *state) (updates []Update) {
	columns, _ := r.columnsIn(table)
	for _, column := range columns {
		if r.saved(column).Taught && !r.ours(column, now.Rows[column.Name]) {
			updates = append(updates, Update{
				Table: table.String(), Column: column.Name, Outcome: Replaced,
				Reason: "a newer ANALYZE has overwritten the update; its statistics stay",
			})
		}
	}
	return updates
}

func (r *record) taught() bool {
	return r != nil && slices.ContainsFunc(r.Columns, func(c savedColumn) bool { return c.Taught })
}

func recordKey(database string, oid uint32) string {
	return fmt.Sprintf("%s%s\x00%d", recordPrefix, database, oid)
}

// records holds all records, in memory and in the store. It is safe for
// concurrent use; a record that it has handed out never changes.
type records struct {
	store *store.Store
	mu    sync.Mutex
	byKey map[string]*record
}

func loadRecords(s *store.Store) (*records, error) {
	all := &records{store: s, byKey: map[string]*record{}}
	return all, s.Scan(store.WrittenStatistics, recordPrefix, "", func(entry store.Entry) error {
		r, err := decode[*record](entry)
		all.byKey[entry.Key()] = r
		return err
	})
}

func decode[T any](entry store.Entry) (decoded T, err error) {
	encoded, err := entry.Value()
	if err != nil {
		return decoded, err
	}
	return decoded, json.Unmarshal(encoded, &decoded)
}

// get returns nil for a table without a record.
func (all *records) get(database string, oid uint32) *record {
	all.mu.Lock()
	defer all.mu.Unlock()
	return all.byKey[recordKey(database, oid)]
}

// of returns a database's records by table name.
func (all *records) of(database string) (found []*record) {
	all.mu.Lock()
	defer all.mu.Unlock()
	for _, r := range all.byKey {
		if r.Database == database {
			found = append(found, r)
		}
	}
	slices.SortFunc(found, func(a, b *record) int { return cmp.Compare(a.Table, b.Table) })
	return found
}

// update changes a table's record and returns once that is durable.
func (all *records) update(database string, table *catalog.Table, change func(*record)) error {
	all.mu.Lock()
	defer all.mu.Unlock()
	key, r := recordKey(database, table.OID), record{Database: database, OID: table.OID}
	if old := all.byKey[key]; old != nil {
		r = *old
		r.Columns = slices.Clone(old.Columns)
	} else if len(all.byKey) >= maxRecords {
		return fmt.Errorf("the statistics of %d tables are saved already; \"teach --undo\" removes those of dropped tables", maxRecords)
	}
	r.Table = table.String()
	change(&r)
	if err := all.store.Write(func(batch *store.Batch) error { return store.PutJSON(batch, store.WrittenStatistics, key, r) }); err != nil {
		return err
	}
	all.byKey[key] = &r
	return all.store.Sync()
}

func (all *records) remove(r *record) error {
	all.mu.Lock()
	defer all.mu.Unlock()
	key := recordKey(r.Database, r.OID)
	delete(all.byKey, key)
	return all.store.Write(func(batch *store.Batch) error { return batch.Delete(store.WrittenStatistics, key) })
}

// evidence stands between pg_stats and the model: in place of an update it gives
// the statistics that the update replaced.
func (all *records) evidence(database string, table *catalog.Table, column *catalog.Column) *catalog.Stats {
	saved := all.get(database, table.OID).saved(column)
	if saved == nil || column.Stats == nil {
		return column.Stats
	}
	fractions := hashFractions(column.Stats, column)
	switch {
	case !slices.ContainsFunc(saved.Marks, func(m mark) bool { return m.Fractions == fractions }):
		return column.Stats
	case saved.Previous == nil:
		return nil
	}
	previous := catalog.Stats(*saved.Previous)
	if !ordered(column) {
		previous.Bounds = nil
	}
	return &previous
}
