package capture

import (
	"hash/maphash"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
	"github.com/pgfeedback/pgfeedback/proxy"
)

// accounted is the reason of an execution that is a Statement, or will be counted
// when its cursor ends.
const accounted skip.Reason = ""

var seed = maphash.MakeSeed()

// tap follows one session.
type tap struct {
	capture        *Capture
	database, user string
	// salt tells the shapes of one database from another's.
	salt uint64
	// identity plus a number is a Statement.Prepared.
	identity uint64

	settings
	transaction
	parameters  parameters
	application string
	// full is fullOf with the application and the parameters.
	full, fullOf *Session

	prepared    preparedStatements
	cursors     map[string]*cursor
	cursorBytes int

	// lexing is how the server read the current message; offset is where its
	// statement number index starts.
	lexing        sqlscan.Options
	index, offset int
	// outlines spare prepared statements the lexer.
	outlines [8]struct {
		id uint64
		outline
	}
	// latest is the start of the latest execution.
	latest time.Time
}

// Follower is a Tap that knows its session's state.
type Follower interface {
	proxy.Tap
	// Session is the state after the replies so far, or nil if that is not known.
	Session() *Session
}

// Open starts to follow a session.
func (c *Capture) Open(startup proxy.Startup) proxy.Tap { return c.Follow(startup) }

// Follow is Open for a caller that wraps the Tap.
func (c *Capture) Follow(startup proxy.Startup) Follower {
	t := &tap{capture: c, database: startup.Database, user: startup.User, identity: rand.Uint64()}
	if t.database == "" {
		t.database = t.user
	}
	t.salt = maphash.String(seed, t.database)
	t.applyStartup(startup.Settings)
	return t
}

func (t *tap) Executed(e *proxy.Execution) {
	t.capture.seen.Add(1)
	t.finishStartup()
	if t.started.IsZero() {
		t.started = e.Start
	}
	if e.Outcome == proxy.Failed {
		if e.Cancelled {
			t.observeCancelled(e)
		}
		t.fail()
		t.count(skip.Failed)
		return
	}
	if e.Start.After(t.latest) {
		t.latest = e.Start
	}
	var q query
	if t.locate(e, &q) {
		t.count(t.follow(e, &q))
	} else {
		t.count(t.followBlindly(e, q.text))
	}
}

func (t *tap) Session() *Session {
	if t.now == nil || t.now.unclear {
		return nil
	}
	return t.fullSession()
}

func (t *tap) Close() {
	t.closeCursors(everyCursor)
	t.dropWithheld(-1)
}

func (t *tap) count(reason skip.Reason) {
	if reason != accounted {
		t.capture.skips[reason].Add(1)
	}
}

func (t *tap) scan(text string) sqlscan.Scanner { return sqlscan.New(text, t.lexing) }

func (t *tap) name(token sqlscan.Token) string { return t.capture.interner.name(token, t.lexing) }

// locate finds the statement that ran, and reports whether all of it is known.
func (t *tap) locate(e *proxy.Execution, q *query) bool {
	if e.Index == 0 {
		t.lexing, t.index, t.offset = t.now.lexing, 0, 0
	}
	sql := view(e.SQL)
	switch {
	case sql == "":
		return t.locatePrepared(e, q)
	case e.StatementID != 0:
		cached := &t.outlines[e.StatementID%uint64(len(t.outlines))]
		if cached.id != e.StatementID || cached.end > len(sql) || e.Truncated {
			cached.id, cached.outline = e.StatementID, outlineOf(sql, t.lexing)
			t.prepared.remove(view(e.Statement)) // a protocol Close has freed the name
		}
		if e.Truncated {
			cached.id = 0
		}
		*q = query{outline: cached.outline, bound: e.Params, prepared: t.identity + e.StatementID, run: e.Run}
		q.within(sql)
		q.readEarlier = len(e.Statement) > 0
		return !e.Truncated
	}
	for ; t.index <= e.Index; t.index++ {
		rest := sql[min(t.offset, len(sql)):]
		q.outline = outlineOf(rest, t.lexing)
		q.within(rest)
		if t.offset += q.next; q.next == 0 {
			t.offset = len(sql)
		}
	}
	q.bound = e.Params
	return q.text != "" && (!e.Truncated || q.next > 0)
}

// follow applies a statement to the session, and returns why it is not observed.
func (t *tap) follow(e *proxy.Execution, q *query) skip.Reason {
	if q.verb != utilityVerb {
		return t.followQuery(e, q)
	}
	in := t.scan(q.text)
	var buffer sqlscan.KeywordBuffer
	switch first := in.Next().Keyword(&buffer); string(first) {
	case "execute":
		return t.execute(e, &in)
	case "copy":
		return t.copy(e, &in)
	case "declare":
		return t.declare(e, q, &in)
	case "fetch", "move":
		t.fetch(e, &in)
	case "close":
		t.closeCursor(in.Next())
	case "begin", "start", "commit", "end", "rollback", "abort", "savepoint", "release":
		t.control(view(e.Tag), &in)
	case "prepare":
		if view(e.Tag) == "PREPARE" {
			t.prepare(&in)
		} else {
			t.control(view(e.Tag), &in)
		}
	case "deallocate":
		t.deallocate(view(e.Tag), &in)
	case "set":
		t.set(&in)
	case "reset":
		t.reset(&in)
	case "discard":
		t.discard(view(e.Tag))
	default:
		t.define(string(first), &in)
	}
	return skip.Utility
}

// followBlindly does what it can from a command tag and the start of the text.
func (t *tap) followBlindly(e *proxy.Execution, start string) skip.Reason {
	tag, head := view(e.Tag), outlineOf(start, t.lexing)
	reason := skip.TooLarge
	if len(e.SQL) == 0 || !e.Truncated {
		reason = skip.UnknownText
		t.spoilCursors() // an Execute message may have read from one
	}
	if head.setsConfig {
		t.forget(false)
	}
	in := t.scan(start)
	first := in.Next()
	switch v := verbOfTag(tag); {
	case first.IsAny("create", "alter", "drop", "do"):
		t.define(t.name(first), &in)
		return skip.Utility
	case v > selectVerb:
		if head.verb != v {
			start, head = "", outline{}
		}
		t.recordWrite(v, start[head.verbAt:], e.Rows)
		if v >= insertVerb {
			return skip.Write
		}
		return reason
	case v == selectVerb || tag == "":
		return reason
	}
	t.followTag(tag)
	return skip.Utility
}

// followTag assumes the worst of a utility statement whose text is not known.
func (t *tap) followTag(tag string) {
	nothing := t.scan("")
	switch command, _, _ := strings.Cut(tag, " "); command {
	case "SET", "RESET":
		t.forget(false)
	case "DISCARD":
		t.discard(tag)
	case "DEALLOCATE":
		t.prepared.clear()
	case "FETCH", "MOVE", "CLOSE", "DECLARE":
		t.spoilCursors()
	case "BEGIN", "START", "COMMIT":
		t.control(tag, &nothing)
	case "ROLLBACK", "RELEASE", "SAVEPOINT":
		t.loseSavepoints()
	case "COPY":
		t.record(Inserted, tableName{}, 0)
	default:
		t.define(strings.ToLower(command), &nothing)
	}
}
