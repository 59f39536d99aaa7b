// Package codec is the one form in which a capture.Batch leaves a process, for
// the learner beside it or for a broker. After the Version there follow
//
//	sequence (8 bytes, big-endian), relay, awaited, skips, events
//
// with the fields of each part in the order in which encoder writes them.
// Numbers are varints; a string or a list starts with its length. A session or
// an SQL text is an index into those seen so far in the message; the index just
// past them is followed by a new one.
package codec

import (
	"encoding/binary"
	"maps"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/capture"
	"github.com/pgfeedback/pgfeedback/proxy"
)

// Version is the first byte of a message.
const Version = 1

// The flags of an event, a session and a parameter.
const (
	isChange = 1 << iota
	isUnfinished
	hasStart
	hasTransactionStart
)

const (
	searchPathSet = 1 << iota
	backslashQuotes
)

const (
	isBinary = 1 << iota
	isNull
	isExpression
)

type encoder struct {
	out      []byte
	sessions map[*capture.Session]int
	texts    map[string]int
	// clock is the last time written; times are differences from it.
	clock int64
}

// Encode returns a batch as one message.
func Encode(batch *capture.Batch) []byte {
	e := encoder{sessions: map[*capture.Session]int{}, texts: map[string]int{}}
	e.out = binary.BigEndian.AppendUint64([]byte{Version}, batch.Sequence)
	e.string(batch.Relay)
	e.uint(flag(batch.Awaited, 1))
	e.length(len(batch.Skips))
	for _, reason := range slices.Sorted(maps.Keys(batch.Skips)) {
		e.string(string(reason))
		e.uint(batch.Skips[reason])
	}
	e.length(len(batch.Events))
	for _, event := range batch.Events {
		if event.Change != nil {
			e.change(event.Change)
		} else {
			e.statement(event.Statement)
		}
	}
	return e.out
}

// SetSequence changes the Batch.Sequence of a message.
func SetSequence(message []byte, sequence uint64) { binary.BigEndian.PutUint64(message[1:], sequence) }

func flag(set bool, bit uint64) uint64 {
	if set {
		return bit
	}
	return 0
}

func (e *encoder) uint(n uint64) { e.out = binary.AppendUvarint(e.out, n) }
func (e *encoder) int(n int64)   { e.out = binary.AppendVarint(e.out, n) }
func (e *encoder) length(n int)  { e.uint(uint64(n)) }

func (e *encoder) string(texts ...string) {
	for _, text := range texts {
		e.length(len(text))
		e.out = append(e.out, text...)
	}
}

// refer writes the index of key, and reports whether the thing itself must follow.
func refer[K comparable](e *encoder, seen map[K]int, key K) (isNew bool) {
	index, known := seen[key]
	if !known {
		index = len(seen)
		seen[key] = index
	}
	e.length(index)
	return !known
}

func (e *encoder) session(s *capture.Session) {
	if !refer(e, e.sessions, s) {
		return
	}
	e.uint(flag(s.SearchPathSet, searchPathSet) | flag(s.BackslashQuotes, backslashQuotes))
	e.string(s.Database, s.User, s.Role, s.SearchPath, s.PlanCacheMode, s.TimeZone, s.DateStyle, s.IntervalStyle, s.ClientEncoding)
	e.length(len(s.TempTables))
	e.string(s.TempTables...)
}

func (e *encoder) change(c *capture.Change) {
	e.uint(isChange)
	e.session(c.Session)
	e.uint(uint64(c.Kind))
	e.string(c.Schema, c.Table)
	e.int(c.Rows)
	e.int(c.Statements)
}

func (e *encoder) statement(s *capture.Statement) {
	e.uint(flag(s.Unfinished, isUnfinished) | flag(!s.Start.IsZero(), hasStart) | flag(!s.TransactionStart.IsZero(), hasTransactionStart))
	e.session(s.Session)
	if refer(e, e.texts, s.SQL) {
		e.string(s.SQL)
	}
	e.time(s.Start)
	e.time(s.TransactionStart)
	e.int(int64(s.Duration))
	e.int(s.Rows)
	e.uint(s.Prepared)
	e.int(int64(s.Run))
	e.uint(uint64(s.Weight))
	e.length(len(s.Params))
	for _, param := range s.Params {
		e.value(param.Param, flag(param.Expression, isExpression))
		e.string(param.Type)
	}
	e.length(len(s.FirstRow))
	for _, field := range s.FirstRow {
		e.value(field, 0)
	}
	e.length(len(s.SourceTables))
	for _, oid := range s.SourceTables {
		e.uint(uint64(oid))
	}
}

func (e *encoder) time(t time.Time) {
	if !t.IsZero() {
		e.int(t.UnixNano() - e.clock)
		e.clock = t.UnixNano()
	}
}

func (e *encoder) value(p proxy.Param, flags uint64) {
	e.uint(flags | flag(p.Binary, isBinary) | flag(p.Null, isNull))
	e.uint(uint64(p.OID))
	if !p.Null {
		e.length(len(p.Value))
		e.out = append(e.out, p.Value...)
	}
}
