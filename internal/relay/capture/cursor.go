package capture

import (
	"maps"
	"math"
	"slices"
	"strconv"

	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
	"github.com/pgfeedback/pgfeedback/proxy"
)

// maxCursorBytes bounds what one session's open cursors may hold.
const maxCursorBytes = 4 << 20

// cursor is a Statement in the making. Its DECLARE is the execution that it is
// counted as; FETCH, MOVE and CLOSE are utility statements.
type cursor struct {
	statement *Statement
	rarity    rarity
	counts    bool
	// hold outlasts a commit; held says that it has, and so outlasts a rollback too.
	hold, held bool
	// savepoints counts those that were set before the cursor was opened.
	savepoints uint64
}

func (t *tap) declare(e *proxy.Execution, outer *query, in *sqlscan.Scanner) skip.Reason {
	nameToken := in.Next()
	t.closeCursor(nameToken)
	skipTo(in, "cursor")
	hold := in.Accept("with", "hold")
	skipTo(in, "for")
	q := t.queryOf(in.Rest())
	q.bound, q.readEarlier = outer.bound, outer.readEarlier
	switch {
	case q.setsConfig:
		t.setConfig(&q, false)
		return skip.Utility
	case q.verb != selectVerb:
		return skip.Utility
	case !t.isClear(&q):
		return skip.UnknownSession
	case t.readsPrivate(&q):
		return skip.Uncommitted
	}
	weight, rarity, reason := t.admit(e, &q)
	if reason != accounted {
		return reason
	}
	statement := t.statementOf(e, &q)
	statement.Weight, statement.Unfinished = weight, true
	if t.cursorBytes+statement.bytes() > maxCursorBytes {
		return skip.TooLarge
	}
	if t.cursors == nil {
		t.cursors = map[string]*cursor{}
	}
	t.cursorBytes += statement.bytes()
	t.cursors[t.name(nameToken)] = &cursor{statement: statement, rarity: rarity, counts: q.counts, hold: hold, savepoints: t.savepointsSet}
	return accounted
}

// fetch adds the rows of a FETCH or MOVE, as long as the cursor only goes forward.
func (t *tap) fetch(e *proxy.Execution, in *sqlscan.Scanner) {
	if len(t.cursors) == 0 {
		return
	}
	direction := *in
	nameToken := lastToken(in)
	name := t.name(nameToken)
	c := t.cursors[name]
	if c == nil {
		return
	}
	asked := forwardCount(direction, nameToken)
	if asked <= 0 || e.Outcome != proxy.Completed {
		t.removeCursor(name)
		t.count(skip.MovedCursor)
		return
	}
	s := c.statement
	t.cursorBytes -= s.bytes()
	if s.Rows += e.Rows; s.Rows > 1 {
		s.FirstRow = nil
	} else if e.Rows == 1 && c.counts {
		s.FirstRow = countsIn(e.FirstRow)
	}
	if s.Duration += e.Duration; s.SourceTables == nil {
		s.SourceTables = cloneOrNil(e.SourceTables)
	}
	t.cursorBytes += s.bytes()
	if e.Rows < asked {
		s.Unfinished = false
		t.finishCursor(name)
	}
}

// forwardCount is the number of rows that a direction asks for; 0 unless it is forward.
func forwardCount(in sqlscan.Scanner, name sqlscan.Token) int64 {
	count := int64(1)
	for token := in.Next(); token.Start < name.Start; token = in.Next() {
		switch {
		case token.Is("all"):
			count = math.MaxInt64
		case token.Kind == sqlscan.Number:
			count, _ = strconv.ParseInt(token.Text, 10, 64)
		case !token.IsAny("next", "forward", "from", "in") && !token.IsMark("+"):
			return 0
		}
	}
	return count
}

func (t *tap) closeCursor(name sqlscan.Token) {
	if name.Is("all") {
		t.closeCursors(everyCursor)
	} else if len(t.cursors) > 0 {
		t.finishCursor(t.name(name))
	}
}

func everyCursor(*cursor) bool { return true }

func (t *tap) closeCursors(ends func(*cursor) bool) {
	if len(t.cursors) == 0 {
		return
	}
	names := slices.SortedFunc(maps.Keys(t.cursors), func(a, b string) int {
		return t.cursors[a].statement.Start.Compare(t.cursors[b].statement.Start)
	})
	for _, name := range names {
		if ends(t.cursors[name]) {
			t.finishCursor(name)
		}
	}
}

func (t *tap) finishCursor(name string) {
	if c := t.cursors[name]; c != nil {
		t.removeCursor(name)
		t.count(t.emit(c.statement, c.rarity))
	}
}

func (t *tap) removeCursor(name string) {
	t.cursorBytes -= t.cursors[name].statement.bytes()
	delete(t.cursors, name)
}

// spoilCursors gives up on cursors that may have been read unseen.
func (t *tap) spoilCursors() {
	for name := range t.cursors {
		t.removeCursor(name)
		t.count(skip.MovedCursor)
	}
}
