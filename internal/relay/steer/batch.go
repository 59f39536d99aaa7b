package steer

import (
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
	"github.com/pgfeedback/pgfeedback/proxy"
)

const (
	// maxRequests of one read are looked at.
	maxRequests  = 1024
	keptRequests = 16
	compactBytes = 8 << 10
)

// batch is a read from the client. It is valid only while the read is.
type batch struct {
	backend  proxy.Backend
	requests []message
	// length requests, of that many bytes, go up to the first Sync or Query; 0 without one.
	length, bytes int
}

func (b *batch) read(data []byte, backend proxy.Backend) {
	*b = batch{backend: backend, requests: b.requests[:0]}
	for m, rest := cutMessage(data); m != nil && len(b.requests) < maxRequests; m, rest = cutMessage(rest) {
		b.requests = append(b.requests, m)
		if b.length == 0 && (m.kind() == msgSync || m.kind() == msgQuery) {
			b.length, b.bytes = len(b.requests), len(data)-len(rest)
		}
	}
}

func (b *batch) release() {
	clear(b.requests)
	if cap(b.requests) > keptRequests {
		b.requests = nil
	}
}

// isCompact reports whether a pooler is sure to learn of the batch's ReadyForQuery at once.
// PgBouncer gives the server away when the last that it expects has come, so only
// then may another be put ahead of it.
func (b *batch) isCompact() bool { return b.length == 1 || (b.length > 0 && b.bytes <= compactBytes) }

// statement is what a request runs. Its sql is empty if that is not known.
type statement struct {
	sql   string
	types []uint32
	// id and parsed are for one that the server has confirmed. One of this read has
	// parse instead, the list of types as it was sent.
	id     uint64
	parsed time.Time
	parse  []byte
}

func (s statement) isFresh() bool { return s.id == 0 }

// statementAt returns the statement of a Query or a Bind.
func (b *batch) statementAt(i int) statement {
	if b.requests[i].kind() == msgQuery {
		sql, _ := cutText(b.requests[i].body())
		return statement{sql: sql}
	}
	name := bindOf(b.requests[i]).statement
	for _, earlier := range slices.Backward(b.requests[:i]) {
		switch body := earlier.body(); {
		case earlier.kind() == msgParse:
			if parsed, rest := cutName(body); parsed == name {
				sql, types := cutText(rest)
				return statement{sql: sql, parse: types}
			}
		case earlier.kind() == msgClose && len(body) > 0 && body[0] == ofStatement:
			if closed, _ := cutName(body[1:]); closed == name {
				return statement{}
			}
		}
	}
	prepared, _ := b.backend.Statement([]byte(name))
	return statement{sql: view(prepared.SQL), types: prepared.Types, id: prepared.ID, parsed: prepared.Parsed}
}

// survey reads the statement of each Bind up to the first Sync. It fails unless each
// request is sure to get its ordinary replies; a COPY would swallow what is added.
func (b *batch) survey(lexing sqlscan.Options) (readings []reading, ok bool) {
	readings = make([]reading, b.length)
	var bound []string
	for i, m := range b.requests[:b.length] {
		switch m.kind() {
		case msgBind:
			sql := b.statementAt(i).sql
			if readings[i] = read(sql, lexing); sql == "" || readings[i].isCopy {
				return nil, false
			}
			bound = append(bound, bindOf(m).portal)
		case msgExecute:
			if portal, _ := cutName(m.body()); !slices.Contains(bound, portal) {
				return nil, false
			}
		case msgParse, msgDescribe, msgClose, msgFlush, msgSync:
		default:
			return nil, false
		}
	}
	return readings, b.length > 0
}

// executeAfter returns the index of the Execute that runs a Bind's portal at once, or 0.
func (b *batch) executeAfter(i int) int {
	if b.requests[i].kind() != msgBind {
		return 0
	}
	next := i + 1 // the Sync is still to come
	if b.requests[next].kind() == msgDescribe {
		next++
	}
	portal, _ := cutName(b.requests[next].body())
	if b.requests[next].kind() != msgExecute || portal != bindOf(b.requests[i]).portal {
		return 0
	}
	return next
}
