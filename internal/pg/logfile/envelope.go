package logfile

import (
	"cmp"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

// record is a JSON object or a row of CSV, one of whose fields is the text that matters.
type record struct {
	fields []field
	// line is where it starts.
	line line
}

// field has the keys that lead to it, or its column's name, as its path.
type field struct {
	path, value string
	role        role
}

// role is what a field says of the text.
type role uint8

const (
	noRole role = iota
	roleMessage
	roleSeverity
	roleDetail
	roleContext
	roleUser
	roleDatabase
	roleApplication
	roleProcess
	roleServerTime
	roleShipperTime
	roleNodeType
)

// roles has the names of jsonlog's keys and of csvlog's columns, which CloudNativePG uses too, and
// those of Azure Monitor, journald and the log shippers; in small letters and without marks.
// https://www.postgresql.org/docs/current/runtime-config-logging.html#RUNTIME-CONFIG-LOGGING-JSONLOG
var roles = map[string]role{
	"message": roleMessage, "errorseverity": roleSeverity, "errorlevel": roleSeverity, "detail": roleDetail, "context": roleContext,
	"user": roleUser, "username": roleUser, "dbname": roleDatabase, "database": roleDatabase, "databasename": roleDatabase,
	"applicationname": roleApplication, "pid": roleProcess, "processid": roleProcess, "logtime": roleServerTime, "timestamp": roleServerTime,
	"time": roleShipperTime, "ts": roleShipperTime, "date": roleShipperTime, "timegenerated": roleShipperTime,
	"timegeneratedutc": roleShipperTime, "realtimetimestamp": roleShipperTime, "nodetype": roleNodeType,
}

func roleOf(name string) role {
	// Azure's diagnostics add the type, as in processId_d.
	name = strings.TrimSuffix(strings.TrimSuffix(name, "_s"), "_d")
	letters := make([]byte, 0, 32)
	for i := range len(name) {
		if c := name[i] | ('a' - 'A'); c >= 'a' && c <= 'z' {
			letters = append(letters, c)
		}
	}
	return roles[string(letters)]
}

// of returns the last field with a role, which is the innermost where a shipper has added its own.
func (r record) of(wanted role) string {
	for _, f := range slices.Backward(r.fields) {
		if f.role == wanted && f.value != "" {
			return f.value
		}
	}
	return ""
}

func (r record) at(path string) (value string, found bool) {
	for _, f := range r.fields {
		if f.path == path {
			return f.value, true
		}
	}
	return "", false
}

func (r record) stamp() string { return cmp.Or(r.of(roleServerTime), r.of(roleShipperTime)) }

// message takes a record whose fields are those of a log's message.
func (r record) message(text string) *message {
	m := &message{text: strings.Clone(text), detail: strings.Clone(r.of(roleDetail))}
	m.line = r.line.number
	m.Time = parseTime(r.stamp())
	m.User = strings.Clone(r.of(roleUser))
	m.Database = strings.Clone(r.of(roleDatabase))
	m.Application = strings.Clone(r.of(roleApplication))
	m.Nested = isCaller(r.of(roleContext))
	m.backend = strings.Clone(r.of(roleProcess))
	m.process = r.line.source() + m.backend
	return m
}

// layout says how a file's records hold their text.
type layout struct {
	path string
	// bare says that the text is a message without its prefix and severity, for which there are fields.
	bare bool
	// ended says that a text without a newline at its end goes on in the next record, as Docker parts lines of over 16 kB.
	ended       bool
	newestFirst bool
}

// layoutOf finds the field that most often holds something of PostgreSQL's.
func layoutOf(records []record) (found layout, ok bool) {
	scores := map[string]int{}
	for _, r := range records {
		if r.of(roleNodeType) != "" {
			return layout{}, false
		}
		for _, f := range r.fields {
			if f.role == roleMessage && r.of(roleSeverity) != "" {
				// The other fields of such a record may hold what a client wrote.
				scores[f.path] += len(r.fields)
			} else if isPayload(f.value) {
				scores[f.path]++
			}
			if scores[f.path] > scores[found.path] {
				found.path = f.path
			}
		}
	}
	if scores[found.path] == 0 {
		return layout{}, false
	}
	var texts, prefixed, bare, ended int
	var stamps []string
	for _, r := range records {
		text, has := r.at(found.path)
		if !has {
			continue
		}
		texts++
		if !isOfUse(text) && isMessage(text) {
			prefixed++
		} else if isOfUse(text) || r.of(roleSeverity) != "" {
			bare++
		}
		if strings.HasSuffix(text, "\n") {
			ended++
		}
		stamps = append(stamps, r.stamp())
	}
	found.bare = bare > prefixed
	found.ended = ended > 0 && (2*ended > texts || strings.HasSuffix(found.path, "log"))
	found.newestFirst = compareStamps(stamps[0], stamps[len(stamps)-1]) > 0 &&
		slices.IsSortedFunc(stamps, func(a, b string) int { return compareStamps(b, a) })
	return found, true
}

// compareStamps also tells apart counts of nanoseconds, which parseTime rounds.
func compareStamps(a, b string) int {
	at, bt := parseTime(a), parseTime(b)
	if at.Equal(bt) && !at.IsZero() && len(a) == len(b) {
		return strings.Compare(a, b)
	}
	return at.Compare(bt)
}

// isPayload reports a message, a part of a plan, or a record that holds one.
func isPayload(text string) bool {
	return isOfUse(text) || isMessage(text) || plan.FindNode(text) >= 0 || strings.Contains(text, "Node Type") || strings.Contains(text, queryLabel) ||
		strings.Contains(text, `"error_severity"`) || strings.Contains(text, ",00000,")
}

// envelope passes on the text of records.
type envelope struct {
	layout
	out  *collector
	next lineReader
	// parts are those of a text that is not ended yet.
	parts entryText
	// later holds the records of a file that has the newest first, and laterBytes their text's length.
	later      []record
	laterBytes int
}

// reverseBytes is how much of a file with the newest record first is put in order at a time.
const reverseBytes = 4 << 20

func (e *envelope) takeRecord(r record) {
	text, found := r.at(e.path)
	if !found {
		return
	}
	if !e.newestFirst {
		e.open(r, text)
		return
	}
	r.fields = slices.Clone(r.fields)
	e.later = append(e.later, r)
	for _, f := range r.fields {
		e.laterBytes += len(f.path) + len(f.value) + 1
	}
	// What belongs to a message came before it, so nothing is parted after one that is of use.
	_, said, _ := cutSeverity(text)
	if e.laterBytes > 2*reverseBytes || (e.laterBytes > reverseBytes && (e.bare || isOfUse(said))) {
		e.release()
	}
}

func (e *envelope) release() {
	for _, r := range slices.Backward(e.later) {
		text, _ := r.at(e.path)
		e.open(r, text)
	}
	e.later = nil
	e.laterBytes = 0
}

func (e *envelope) open(r record, text string) {
	if e.ended {
		if e.parts.add(text); !strings.HasSuffix(text, "\n") {
			return
		}
		if e.parts.tooLarge {
			e.out.skip(r.line.number, TooLarge)
		}
		text = string(e.parts.text)
		e.parts.reset()
	}
	text = withoutColours(strings.ReplaceAll(text, "\r\n", "\n"))
	if e.bare {
		if e.out.wants(r.line.number, text) {
			e.out.backends.take(r.message(text))
		}
		return
	}
	l := line{number: r.line.number, origin: &origin{source: r.line.source() + r.of(roleProcess), stamp: r.stamp()}}
	takeAll(e.next, l, text)
	if detail := r.of(roleDetail); detail != "" {
		takeAll(e.next, l, "DETAIL:  "+detail)
	}
}

func (e *envelope) pause() { e.release(); e.next.pause() }

func (e *envelope) end() {
	e.release()
	if len(e.parts.text) > 0 {
		e.open(record{}, "\n")
	}
	e.next.end()
}

// envelopeWrapping names a file of bare messages by its format, and any other by what it holds.
func envelopeWrapping(found layout, name string, format Format, reader func(*envelope) lineReader) *wrapping {
	if found.bare {
		name = ""
	}
	return &wrapping{name, func(out *collector, next lineReader) lineReader {
		if found.bare {
			out.summary.Format = format
		}
		return reader(&envelope{layout: found, out: out, next: next})
	}}
}
