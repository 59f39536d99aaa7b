package capture

import (
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

const (
	maxSavepoints = 256
	maxPending    = 4096
	// sumWindow is how far back a change looks for one like it.
	sumWindow = 32
)

// transaction is what is undone if the open transaction, explicit or implicit, fails.
type transaction struct {
	// started is zero between transactions.
	started time.Time
	// before is the state in which the transaction began.
	before   *state
	explicit bool
	// pending are the changes that a commit will publish.
	pending []Change
	withholding

	savepoints    []savepoint
	savepointsSet uint64
	// lost says that the transaction may have been rolled back to an unknown point.
	lost bool
}

type savepoint struct {
	name         string
	now, lasting *state
	pending      int
	assignments  int
	// number is savepointsSet just after it was set.
	number uint64
}

func (t *tap) Ready(status byte) {
	t.finishStartup()
	switch {
	case status != 'I':
		t.explicit = true
	case t.explicit:
		t.end(false) // its COMMIT failed
	case !t.started.IsZero():
		t.end(true)
	}
	if status != 'E' {
		t.acceptReports(status == 'I')
	}
}

// fail ends an implicit transaction. An explicit one waits for its ROLLBACK.
func (t *tap) fail() {
	if !t.explicit {
		t.end(false)
	}
}

// control follows a transaction statement by its tag, since the COMMIT of a
// failed transaction is a ROLLBACK. in is past the first word.
func (t *tap) control(tag string, in *sqlscan.Scanner) {
	switch tag {
	case "BEGIN", "START TRANSACTION":
		t.explicit = true
	case "SAVEPOINT":
		t.setSavepoint(t.name(lastToken(in)))
	case "RELEASE":
		t.release(t.name(lastToken(in)))
	case "COMMIT", "ROLLBACK", "PREPARE TRANSACTION":
		word := skipTo(in, "to", "and")
		if word.Is("to") {
			t.rollBackTo(t.name(lastToken(in)))
			return
		}
		t.end(tag != "ROLLBACK")
		if word.Is("and") && in.Accept("chain") {
			t.explicit, t.started = true, t.latest
		}
	}
}

func (t *tap) end(committed bool) {
	t.closeCursors(func(c *cursor) bool {
		c.held = c.held || (c.hold && committed)
		return !c.held
	})
	if t.lost && t.lasting != t.before {
		t.forget(false)
		committed = true
	}
	if committed {
		t.publish()
		t.before = t.lasting
	}
	t.parameters.endTransaction(committed)
	t.dropWithheld(-1)
	t.enter(t.before, t.before)
	// Small buffers are kept, so that the next transaction allocates nothing.
	t.transaction = transaction{before: t.before, pending: recycled(t.pending), savepoints: recycled(t.savepoints)}
}

func recycled[T any](buffer []T) []T {
	if cap(buffer) > sumWindow {
		return nil
	}
	clear(buffer)
	return buffer[:0]
}

func (t *tap) setSavepoint(name string) {
	if len(t.savepoints) == maxSavepoints {
		t.savepoints = slices.Delete(t.savepoints, 0, maxSavepoints/2)
	}
	t.savepointsSet++
	t.savepoints = append(t.savepoints, savepoint{name, t.now, t.lasting, len(t.pending), len(t.parameters.log), t.savepointsSet})
}

func (t *tap) findSavepoint(name string) int {
	for i, point := range slices.Backward(t.savepoints) {
		if point.name == name {
			return i
		}
	}
	return -1
}

func (t *tap) release(name string) {
	i := max(t.findSavepoint(name), 0)
	if i == len(t.savepoints) {
		return
	}
	// Added again, the changes since can be summed with those before.
	from := max(t.savepoints[i].pending, t.fixedChanges())
	since := t.pending[from:]
	t.savepoints, t.pending = t.savepoints[:i], t.pending[:from]
	for _, change := range since {
		t.addPending(change)
	}
}

func (t *tap) rollBackTo(name string) {
	i := t.findSavepoint(name)
	if i < 0 {
		t.loseSavepoints()
		return
	}
	point := t.savepoints[i]
	t.savepoints, t.pending = t.savepoints[:i+1], t.pending[:point.pending]
	t.dropWithheld(point.pending)
	t.parameters.undo(point.assignments)
	t.closeCursors(func(c *cursor) bool { return !c.held && c.savepoints >= point.number })
	t.enter(point.now, point.lasting)
}

// loseSavepoints gives up on whatever the transaction has set so far.
func (t *tap) loseSavepoints() {
	t.dropWithheld(-1)
	if len(t.parameters.log) > t.parameters.committed {
		t.parameters.add("", "", obscures, false)
	}
	t.savepoints, t.lost = t.savepoints[:0], t.lost || t.lasting != t.before
	if t.now != t.before || t.lost {
		t.forget(true)
	}
}

func (t *tap) addPending(change Change) {
	floor := max(t.fixedChanges(), len(t.pending)-sumWindow)
	if n := len(t.savepoints); n > 0 {
		floor = max(floor, t.savepoints[n-1].pending)
	}
	full := len(t.pending) >= maxPending
	if full {
		t.notePrivate(change)
		floor, change.Schema, change.Table, change.Session = maxPending, "", "", t.before.session
	}
	for i := len(t.pending) - 1; i >= floor; i-- {
		earlier := &t.pending[i]
		if earlier.key() == change.key() {
			earlier.Rows += change.Rows
			earlier.Statements += change.Statements
			t.notePrivate(*earlier)
			return
		}
		if !full && (!earlier.Kind.countsRows() || !change.Kind.countsRows()) {
			break
		}
	}
	t.pending = append(t.pending, change)
	t.notePrivate(change)
}
