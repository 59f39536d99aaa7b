package indexes

import (
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

// This file is about what an index costs its table.

// The layout of an index, in bytes. See https://www.postgresql.org/docs/current/btree.html.
const (
	entryHeader, linePointer, alignment = 8, 4, 8
	rowPointer                          = 6
	fillFactor                          = 0.9
	emptyIndex                          = 16384
	// guessedWidth is for a value of which the statistics say nothing.
	guessedWidth = 16
)

// Bytes estimates the size when it is newly built, or is 0 without a catalog. That of a GIN or
// GiST index depends on what the values have in common, and is rough.
func (ix Index) Bytes() float64 {
	if ix.Table == nil {
		return 0
	}
	own := scope{table: ix.Table}
	rows := own.tableRows()
	for _, c := range ix.Where {
		rows *= c.Keeps
	}
	width, values := 0.0, 1.0
	for _, key := range ix.Keys {
		width += own.width(key)
		if key.Class == trigramClass {
			width += 2 * own.width(key) // an entry for each character
		}
		values *= own.distinct(key, rows)
	}
	for _, column := range ix.Include {
		width += own.width(facts.Key{Column: column})
		values = rows // INCLUDE turns deduplication off
	}
	if ix.Method == GIN {
		return emptyIndex + rows*(width+rowPointer)
	}
	entry := entryHeader + math.Ceil(width/alignment)*alignment + linePointer
	return emptyIndex + min(rows*entry, values*entry+rows*rowPointer)/fillFactor
}

// EndsHOT returns those of the updated columns that no index reads yet, and this one would.
// An UPDATE that changes one must then write to every index of the table.
func (ix Index) EndsHOT(updated []string) []string {
	columns := those(ix.Columns(), func(column string) bool { return slices.Contains(updated, column) })
	for _, have := range ix.neighbors() {
		// From PostgreSQL 16 a BRIN index is in no update's way.
		if have.Method != "brin" || ix.Table.Server.Major() < 16 {
			columns = without(columns, existing(ix.Table, have).Columns())
		}
	}
	return columns
}

// neighbors are the indexes that the table has.
func (ix Index) neighbors() []facts.Index {
	if ix.Table == nil {
		return nil
	}
	return ix.Table.Members[0].Indexes
}

// Unbounded names the columns and expressions whose values may be too long for an entry of a B-tree,
// about 2,700 bytes after compression. The INSERT or UPDATE of such a value would fail.
func (ix Index) Unbounded() (keys []string) {
	if ix.Method != BTree || ix.Table == nil {
		return nil
	}
	own := scope{table: ix.Table}
	unbounded := func(column string) bool { return slices.Contains(ix.Table.Members[0].Unbounded, column) }
	keys = those(ix.stored(), unbounded)
	for _, key := range ix.Keys {
		if e := parse(key.Expression); e != nil && !own.isShort(e) && slices.ContainsFunc(own.columns(e), unbounded) {
			keys = append(keys, plan.ElideValues(key.Expression))
		}
	}
	return keys
}
