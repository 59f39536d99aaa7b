package capture

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/relay/codec"
	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/proxy"
)

// Format is the first byte of the one form in which a Batch leaves a process.
// In the terms of package codec, there follow
//
//	sequence (8 bytes, big-endian), relay, awaited, skips, events
//
// with the fields of each in the order below. A session or an SQL text is an index
// into those seen so far in the message; the index just past them is followed by a
// new one. A time is the nanoseconds since the time before it.
//
// Format 1, which is still read, lacks a session's Application and Settings, and its
// statements are never Skipped.
const Format = 2

// steeredFormat is Format with a Rule at the end of some statements. Only a batch that has
// one is written so: a learner that cannot read it gives no rules, and so never gets it.
const steeredFormat = 3

const headerBytes, maxReasons = 9, 64

var (
	errDamaged = errors.New("the batch is damaged")
	// Reasons label metrics, so they are kept few and tame.
	reasonName = regexp.MustCompile(`^[a-z_]{1,40}$`)
)

// Encode returns a batch as one message.
func Encode(batch *Batch) []byte {
	format := byte(Format)
	if slices.ContainsFunc(batch.Events, func(e Event) bool { return e.Statement != nil && e.Statement.Rule != "" }) {
		format = steeredFormat
	}
	m := message{format: format, Codec: &codec.Codec{Data: binary.BigEndian.AppendUint64([]byte{format}, batch.Sequence)}}
	m.batch(batch)
	return m.Data
}

// SetSequence changes the Batch.Sequence of a message.
func SetSequence(encoded []byte, sequence uint64) { binary.BigEndian.PutUint64(encoded[1:], sequence) }

// Decode returns a batch that shares no memory with the message.
func Decode(encoded []byte) (*Batch, error) {
	if len(encoded) > 0 && (encoded[0] < 1 || encoded[0] > steeredFormat) {
		return nil, fmt.Errorf("the batch has format %d and this learner reads up to format %d: upgrade the learner before its relays", encoded[0], steeredFormat)
	}
	if len(encoded) < headerBytes {
		return nil, errDamaged
	}
	batch := &Batch{Sequence: binary.BigEndian.Uint64(encoded[1:]), Skips: skip.Counts{}}
	m := message{format: encoded[0], Codec: &codec.Codec{Reading: true, Data: encoded[headerBytes:]}}
	m.batch(batch)
	if !m.Done() {
		return nil, errDamaged
	}
	return batch, nil
}

type message struct {
	*codec.Codec
	format   byte
	sessions dictionary[*Session]
	texts    dictionary[string]
	clock    int64
}

// dictionary holds what a message has spelled out: by index to read, by value to write.
type dictionary[T comparable] struct {
	items   []T
	indexes map[T]uint64
}

func (d *dictionary[T]) refer(c *codec.Codec, item *T, spell func(*T)) {
	index, known := d.indexes[*item]
	if !known {
		index = uint64(len(d.items))
	}
	codec.Unsigned(c, &index)
	c.Check(index <= uint64(len(d.items)))
	if index < uint64(len(d.items)) {
		codec.Set(c, item, d.items[index])
		return
	}
	spell(item)
	d.items = append(d.items, *item)
	if !c.Reading {
		d.indexes[*item] = index
	}
}

func (m *message) text(s *string) { codec.Text(m.Codec, s) }

func (m *message) batch(b *Batch) {
	m.sessions.indexes, m.texts.indexes = map[*Session]uint64{}, map[string]uint64{}
	m.text(&b.Relay)
	m.Flags(&b.Awaited)
	reasons := slices.Sorted(maps.Keys(b.Skips))
	codec.List(m.Codec, &reasons, func(reason *skip.Reason) {
		count := b.Skips[*reason]
		codec.Text(m.Codec, reason)
		codec.Unsigned(m.Codec, &count)
		if m.Reading {
			b.Skips[*reason] = count
			m.Check(reasonName.MatchString(string(*reason)) && len(reasons) <= maxReasons)
		}
	})
	codec.List(m.Codec, &b.Events, m.event)
}

func (m *message) event(e *Event) {
	isChange, s := e.Change != nil, e.Statement
	if s == nil {
		s = &Statement{}
	}
	hasStart, hasTransactionStart := !s.Start.IsZero(), !s.TransactionStart.IsZero()
	hasRule := s.Rule != ""
	m.Flags(&isChange, &s.Unfinished, &hasStart, &hasTransactionStart, &s.Skipped, &s.Cancelled, &hasRule)
	if isChange {
		codec.Set(m.Codec, &e.Change, &Change{})
		m.change(e.Change)
		return
	}
	codec.Set(m.Codec, &e.Statement, s)
	m.sessions.refer(m.Codec, &s.Session, m.session)
	m.texts.refer(m.Codec, &s.SQL, m.text)
	m.time(&s.Start, hasStart)
	m.time(&s.TransactionStart, hasTransactionStart)
	codec.Signed(m.Codec, &s.Duration)
	codec.Signed(m.Codec, &s.Rows)
	codec.Unsigned(m.Codec, &s.Prepared)
	codec.Signed(m.Codec, &s.Run)
	codec.Unsigned(m.Codec, &s.Weight)
	codec.List(m.Codec, &s.Params, func(p *Param) {
		m.value(&p.Param, &p.Expression)
		m.text(&p.Type)
	})
	codec.List(m.Codec, &s.FirstRow, func(field *proxy.Param) { m.value(field, new(false)) })
	codec.List(m.Codec, &s.SourceTables, func(oid *uint32) { codec.Unsigned(m.Codec, oid) })
	if hasRule && m.format >= steeredFormat {
		m.texts.refer(m.Codec, &s.Rule, m.text)
	}
}

func (m *message) session(p **Session) {
	codec.Set(m.Codec, p, &Session{})
	s := *p
	m.Flags(&s.SearchPathSet, &s.BackslashQuotes)
	codec.Text(m.Codec, &s.Database, &s.User, &s.Role, &s.SearchPath, &s.PlanCacheMode, &s.TimeZone, &s.DateStyle, &s.IntervalStyle, &s.ClientEncoding)
	codec.List(m.Codec, &s.TempTables, m.text)
	if m.format > 1 {
		m.text(&s.Application)
		codec.List(m.Codec, &s.Settings, func(setting *proxy.Setting) { codec.Text(m.Codec, &setting.Name, &setting.Value) })
	}
}

func (m *message) change(c *Change) {
	m.sessions.refer(m.Codec, &c.Session, m.session)
	codec.Unsigned(m.Codec, &c.Kind)
	m.Check(c.Kind <= Redefined)
	codec.Text(m.Codec, &c.Schema, &c.Table)
	codec.Signed(m.Codec, &c.Rows)
	codec.Signed(m.Codec, &c.Statements)
}

func (m *message) time(t *time.Time, present bool) {
	if present {
		step := t.UnixNano() - m.clock
		codec.Signed(m.Codec, &step)
		m.clock += step
		codec.Set(m.Codec, t, time.Unix(0, m.clock))
	}
}

func (m *message) value(p *proxy.Param, isExpression *bool) {
	m.Flags(&p.Binary, &p.Null, isExpression)
	codec.Unsigned(m.Codec, &p.OID)
	if !p.Null {
		codec.Text(m.Codec, &p.Value)
	}
}
