package capture

import (
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

const (
	// bulkRows is how many uncommitted rows make a session's table differ from
	// everybody else's. Fewer cannot get a statement flagged.
	bulkRows = 100
	// maxPrivateTables bounds the list; beyond it every table counts as private.
	maxPrivateTables = 64
	// maxWithheldBytes bounds what one transaction may withhold.
	maxWithheldBytes = 4 << 20
)

// withholding keeps back the counts that a transaction took from its own bulk
// changes. They are true of the table only if it commits, and only after those changes.
type withholding struct {
	privateTables []string
	withheld      []withheldStatement
	withheldBytes int
}

type withheldStatement struct {
	statement *Statement
	rarity    rarity
	// after is the number of pending changes that came before it.
	after int
}

func (w *withholding) notePrivate(change Change) {
	bulk := change.Rows >= bulkRows || !change.Kind.countsRows()
	if bulk {
		w.addPrivate(change.Table)
	}
}

func (w *withholding) addPrivate(name string) {
	if name != "" && len(w.privateTables) < maxPrivateTables && !slices.Contains(w.privateTables, name) {
		w.privateTables = append(w.privateTables, name)
	}
}

// readsPrivate reports whether a query names a table with bulk changes pending, or a function not yet committed.
func (t *tap) readsPrivate(q *query) bool {
	if n := len(t.privateTables); n == 0 || n == maxPrivateTables {
		return n > 0
	}
	in := t.scan(q.text)
	for token := in.Next(); token.Kind != sqlscan.EOF; token = in.Next() {
		if token.IsName() && slices.Contains(t.privateTables, t.name(token)) {
			return true
		}
	}
	return false
}

func (t *tap) withhold(statement *Statement, r rarity) skip.Reason {
	if t.withheldBytes+statement.bytes() > maxWithheldBytes {
		return skip.Uncommitted
	}
	t.withheldBytes += statement.bytes()
	t.withheld = append(t.withheld, withheldStatement{statement, r, len(t.pending)})
	return accounted
}

// fixedChanges is the number of pending changes that no later one may be added to.
func (w *withholding) fixedChanges() int {
	if len(w.withheld) == 0 {
		return 0
	}
	return w.withheld[len(w.withheld)-1].after
}

// dropWithheld gives up the statements that saw more than the first changes.
func (t *tap) dropWithheld(changes int) {
	for len(t.withheld) > 0 && t.fixedChanges() > changes {
		last := len(t.withheld) - 1
		t.withheldBytes -= t.withheld[last].statement.bytes()
		if !t.withheld[last].statement.Skipped {
			t.count(skip.Uncommitted)
		}
		t.withheld = slices.Delete(t.withheld, last, last+1)
	}
}

// publish queues a committed transaction's changes and withheld statements, in order.
func (t *tap) publish() {
	done := 0
	for _, w := range t.withheld {
		t.capture.queue.pushChanges(t.pending[done:w.after])
		if reason := t.emit(w.statement, w.rarity); !w.statement.Skipped {
			t.count(reason)
		}
		done = w.after
	}
	if t.withheld = nil; done < len(t.pending) {
		t.capture.queue.pushChanges(t.pending[done:])
	}
}
