package codec

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"regexp"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/capture"
	"github.com/pgfeedback/pgfeedback/internal/skip"
	"github.com/pgfeedback/pgfeedback/proxy"
)

var (
	errDamaged = errors.New("the batch is damaged")
	errVersion = errors.New("upgrade the learner before its relays")

	// Reasons label metrics, so they are kept few and tame.
	reasonName = regexp.MustCompile(`^[a-z_]{1,40}$`)
)

const maxReasons = 64

// decoder yields zeros once it has found damage.
type decoder struct {
	in       []byte
	damaged  bool
	sessions []*capture.Session
	texts    []string
	clock    int64
}

// Decode returns a batch that shares no memory with the message.
func Decode(message []byte) (*capture.Batch, error) {
	const headerBytes = 9
	if len(message) > 0 && message[0] != Version {
		return nil, fmt.Errorf("the batch has format %d and this learner reads format %d: %w", message[0], Version, errVersion)
	}
	if len(message) < headerBytes {
		return nil, errDamaged
	}
	d := decoder{in: message[headerBytes:]}
	batch := &capture.Batch{Sequence: binary.BigEndian.Uint64(message[1:]), Relay: d.string(), Awaited: d.uint(1) == 1, Skips: skip.Counts{}}
	for range d.uint(maxReasons) {
		reason := d.string()
		if batch.Skips[skip.Reason(reason)] = d.uint(math.MaxUint64); !reasonName.MatchString(reason) {
			d.fail()
		}
	}
	batch.Events = list(&d, d.event)
	if d.damaged || len(d.in) > 0 {
		return nil, errDamaged
	}
	return batch, nil
}

func (d *decoder) fail() { d.in, d.damaged = nil, true }

func (d *decoder) uint(most uint64) uint64 {
	n, size := binary.Uvarint(d.in)
	if size <= 0 || n > most {
		d.fail()
		return 0
	}
	d.in = d.in[size:]
	return n
}

func (d *decoder) int() int64 {
	zigzag := d.uint(math.MaxUint64)
	return int64(zigzag>>1) ^ -int64(zigzag&1)
}

func (d *decoder) uint32() uint32 { return uint32(d.uint(math.MaxUint32)) }
func (d *decoder) flags() uint64  { return d.uint(math.MaxUint8) }

func (d *decoder) bytes() []byte {
	n := d.uint(math.MaxInt32)
	if n > uint64(len(d.in)) {
		d.fail()
		return nil
	}
	field := d.in[:n]
	d.in = d.in[n:]
	return field
}

func (d *decoder) string() string { return string(d.bytes()) }

// list grows as items arrive, so that a false length allocates nothing.
func list[T any](d *decoder, item func() T) (items []T) {
	for n := d.uint(math.MaxInt32); n > 0 && !d.damaged; n-- {
		items = append(items, item())
	}
	return items
}

func referred[T any](d *decoder, seen *[]T, read func() T) T {
	index := d.uint(uint64(len(*seen)))
	if index == uint64(len(*seen)) {
		*seen = append(*seen, read())
	}
	return (*seen)[index]
}

func (d *decoder) session() *capture.Session {
	flags := d.flags()
	return &capture.Session{
		SearchPathSet: flags&searchPathSet != 0, BackslashQuotes: flags&backslashQuotes != 0,
		Database: d.string(), User: d.string(), Role: d.string(), SearchPath: d.string(), PlanCacheMode: d.string(),
		TimeZone: d.string(), DateStyle: d.string(), IntervalStyle: d.string(), ClientEncoding: d.string(),
		TempTables: list(d, d.string),
	}
}

func (d *decoder) event() capture.Event {
	flags := d.flags()
	session := referred(d, &d.sessions, d.session)
	if flags&isChange != 0 {
		return capture.Event{Change: &capture.Change{
			Session: session, Kind: capture.ChangeKind(d.uint(uint64(capture.Redefined))),
			Schema: d.string(), Table: d.string(), Rows: d.int(), Statements: d.int(),
		}}
	}
	return capture.Event{Statement: &capture.Statement{
		Session: session, Unfinished: flags&isUnfinished != 0, SQL: referred(d, &d.texts, d.string),
		Start: d.time(flags&hasStart != 0), TransactionStart: d.time(flags&hasTransactionStart != 0),
		Duration: time.Duration(d.int()), Rows: d.int(), Prepared: d.uint(math.MaxUint64), Run: int(d.int()), Weight: d.uint32(),
		Params: list(d, d.param), FirstRow: list(d, d.field), SourceTables: list(d, d.uint32),
	}}
}

func (d *decoder) time(present bool) time.Time {
	if !present {
		return time.Time{}
	}
	d.clock += d.int()
	return time.Unix(0, d.clock)
}

func (d *decoder) param() capture.Param {
	flags := d.flags()
	return capture.Param{Param: d.value(flags), Type: d.string(), Expression: flags&isExpression != 0}
}

func (d *decoder) field() proxy.Param { return d.value(d.flags()) }

func (d *decoder) value(flags uint64) proxy.Param {
	p := proxy.Param{OID: d.uint32(), Binary: flags&isBinary != 0, Null: flags&isNull != 0}
	if !p.Null {
		p.Value = bytes.Clone(d.bytes())
	}
	return p
}
