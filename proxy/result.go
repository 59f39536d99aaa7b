package proxy

import (
	"bytes"
	"slices"
	"time"
)

// columns is what is kept of a RowDescription.
type columns struct {
	known  bool
	types  []uint32
	binary []bool
	tables []uint32
}

func (c *columns) reset() {
	c.known, c.types, c.binary, c.tables = false, c.types[:0], c.binary[:0], c.tables[:0]
}

func (c *columns) size() int { return 4*cap(c.types) + cap(c.binary) + 4*cap(c.tables) }

func (c *columns) decode(description []byte) {
	c.reset()
	f := fields{rest: description}
	for n := f.uint16(); n > 0 && !f.short; n-- {
		f.text()
		if table := f.uint32(); table != 0 && !slices.Contains(c.tables, table) {
			c.tables = append(c.tables, table)
		}
		f.take(2) // column number
		c.types = append(c.types, f.uint32())
		f.take(6) // size and modifier
		c.binary = append(c.binary, f.uint16() == 1)
	}
	if c.known = !f.short; !c.known {
		c.reset()
	}
}

// result is what a portal, or one statement of a Query, has returned so far.
type result struct {
	columns columns
	rows    int64
	first   []byte // the first DataRow, if it was small
	start   time.Time
	busy    time.Duration
}

func (r *result) reset() {
	r.columns.reset()
	r.rows, r.first, r.start, r.busy = 0, recycle(r.first), time.Time{}, 0
}

func (r *result) addRow(row message) {
	if r.rows++; r.rows == 1 && !row.cut {
		r.first = extend(r.first, row.body)
	}
}

// tagCount returns the number that ends a tag such as "INSERT 0 5", or else 0.
func tagCount(tag []byte) (count int64) {
	for _, digit := range tag[bytes.LastIndexByte(tag, ' ')+1:] {
		if digit < '0' || digit > '9' {
			return 0
		}
		count = 10*count + int64(digit-'0')
	}
	return count
}
