package capture

import (
	"slices"
	"sync"
)

// The bounds of a batch, and what the parts of an event cost besides their bytes.
const (
	batchEvents = 2000
	batchBytes  = 4 << 20

	statementBytes = 240
	paramBytes     = 64
	changeBytes    = 192
	sessionBytes   = 224
	settingBytes   = 32
)

// queue holds events in order, within a number of bytes. The last quarter is
// reserved for rare statements; changes may go an eighth beyond the limit.
type queue struct {
	limit int

	mu      sync.Mutex
	entries []entry
	bytes   int
	// taken counts the entries that have left.
	taken uint64
	// sums are the queued changes that like ones are added to.
	sums map[changeKey]*Change
	// lastSession has been paid for by the entry before.
	lastSession *Session
}

type entry struct {
	Event
	bytes int
}

type changeKey struct {
	session       *Session
	kind          ChangeKind
	schema, table string
}

func (c *Change) key() changeKey { return changeKey{c.Session, c.Kind, c.Schema, c.Table} }

// countsRows says that the order of such changes among themselves does not matter.
func (k ChangeKind) countsRows() bool { return k <= Deleted }

func (q *queue) size() (events, bytes int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.entries), q.bytes
}

// end is the position after the last entry.
func (q *queue) end() uint64 {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.taken + uint64(len(q.entries))
}

func (q *queue) limitFor(r rarity) int { return q.limit / 8 * (6 + int(r)) }

// hasRoom saves building a statement that would be dropped.
func (q *queue) hasRoom(sqlBytes int, r rarity) bool {
	_, bytes := q.size()
	return bytes+statementBytes+sqlBytes <= q.limitFor(r)
}

func (s *Statement) bytes() int {
	bytes := statementBytes + len(s.SQL) + paramBytes*(len(s.Params)+len(s.FirstRow)) + 4*len(s.SourceTables)
	for _, param := range s.Params {
		bytes += len(param.Value)
	}
	return bytes
}

func (s *Session) bytes() int {
	bytes := sessionBytes + len(s.SearchPath) + 16*len(s.TempTables) + len(s.Application)
	for _, setting := range s.Settings {
		bytes += settingBytes + len(setting.Name) + len(setting.Value)
	}
	return bytes
}

func (q *queue) pushStatement(s *Statement, r rarity) bool {
	bytes := s.bytes()
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.bytes+bytes > q.limitFor(r) {
		return false
	}
	q.endSums()
	q.append(Event{Statement: s}, s.Session, bytes)
	return true
}

// endSums keeps later changes from moving ahead of the next event, unless
// memory is short: then their totals matter more than their order.
func (q *queue) endSums() {
	if len(q.sums) > 0 && q.bytes < q.limitFor(common) {
		clear(q.sums)
	}
}

func (q *queue) pushChanges(changes []Change) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, change := range changes {
		if !change.Kind.countsRows() {
			q.endSums()
		}
		if q.bytes >= q.limit && q.sums[change.key()] == nil {
			change.Schema, change.Table = "", ""
		}
		if sum := q.sums[change.key()]; sum != nil {
			sum.Rows += change.Rows
			sum.Statements += change.Statements
		} else if q.bytes < q.limit+q.limit/8 {
			q.appendChange(change)
		}
	}
}

func (q *queue) appendChange(change Change) {
	if q.sums == nil {
		q.sums = map[changeKey]*Change{}
	}
	q.sums[change.key()] = &change
	q.append(Event{Change: &change}, change.Session, changeBytes)
}

func (q *queue) append(event Event, session *Session, bytes int) {
	if session != q.lastSession {
		bytes += session.bytes()
	}
	q.entries, q.lastSession = append(q.entries, entry{event, bytes}), session
	q.bytes += bytes
}

// take removes a batch of events, and reports whether position end is reached.
func (q *queue) take(end uint64) (events []Event, done bool) {
	q.mu.Lock()
	n, bytes := 0, 0
	for ; n < min(len(q.entries), batchEvents) && bytes < batchBytes; n++ {
		bytes += q.entries[n].bytes
	}
	taken := q.entries[:n]
	if q.entries = q.entries[n:]; len(q.entries) == 0 {
		q.entries = nil
	}
	q.bytes -= bytes
	q.taken += uint64(n)
	q.sums, done = nil, q.taken >= end
	q.mu.Unlock()

	events = slices.Grow(events, n)
	for _, e := range taken {
		events = append(events, e.Event)
	}
	clear(taken)
	return events, done
}
