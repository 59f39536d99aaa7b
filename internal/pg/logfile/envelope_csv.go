package logfile

import (
	"bytes"
	"encoding/csv"
	"slices"
	"strconv"
	"strings"
	"time"
)

// csvlogColumns are those of csvlog that are read:
// https://www.postgresql.org/docs/current/runtime-config-logging.html#RUNTIME-CONFIG-LOGGING-CSVLOG.
var csvlogColumns = []role{
	0: roleServerTime, 1: roleUser, 2: roleDatabase, 3: roleProcess, 11: roleSeverity, csvlogMessage: roleMessage,
	14: roleDetail, 18: roleContext, 22: roleApplication,
}

const csvlogMessage = 13

// csvRow gathers the lines of a row until its quotes are closed.
type csvRow struct {
	entryText
	// first has the number 0 if no row is being gathered.
	first  line
	quotes int
}

// add reports whether the row is whole.
func (r *csvRow) add(l line) bool {
	if r.first.number == 0 {
		r.first = l
	}
	r.entryText.add(l.text)
	r.entryText.add("\n")
	r.quotes += strings.Count(l.text, `"`)
	return r.quotes%2 == 0
}

// take returns the row as a record, and starts another.
func (r *csvRow) take(separator rune, columns []role) (record, Reason) {
	defer func() { r.reset(); r.first, r.quotes = line{}, 0 }()
	row := record{line: r.first}
	if r.tooLarge {
		return row, TooLarge
	}
	reader := csv.NewReader(bytes.NewReader(r.text))
	reader.Comma = separator
	values, err := reader.Read()
	if err != nil {
		return row, CutOff
	}
	row.fields = make([]field, len(values))
	for i, value := range values {
		row.fields[i] = field{path: strconv.Itoa(i), value: value}
	}
	row.assign(columns)
	return row, ""
}

func (r record) assign(columns []role) {
	for i := range min(len(columns), len(r.fields)) {
		r.fields[i].role = columns[i]
	}
}

// findCSVEnvelope finds text in a column of CSV. Lines of a log or a plan may have commas
// too, so it takes a header or a quote.
func findCSVEnvelope(head []line) *wrapping {
	for _, separator := range ",;\t" {
		if !hasHeader(head, separator) && !slices.ContainsFunc(head, func(l line) bool { return opensPayload(l.text, separator) }) {
			continue
		}
		var rows []record
		var row csvRow
		for _, l := range head {
			if row.add(l) {
				r, _ := row.take(separator, nil)
				rows = append(rows, r)
			}
		}
		found, ok := layoutOf(rows)
		at := slices.IndexFunc(rows, func(r record) bool { text, _ := r.at(found.path); return isPayload(text) })
		if !ok || at < 0 {
			continue
		}
		// A single column of a plan is left to findQuotes, since statements may stand between its rows.
		if text, _ := rows[at].at(found.path); len(rows[at].fields) == 1 && !isMessage(text) && !isOfUse(text) {
			continue
		}
		columns := columnsOf(rows[:at], len(rows[at].fields), found.path)
		rows = rows[at:]
		for _, r := range rows {
			r.assign(columns)
		}
		if found, ok = layoutOf(rows); ok {
			found.ended = false
			return envelopeWrapping(found, "in CSV", CSVLog, func(e *envelope) lineReader {
				return &csvEnvelope{envelope: e, separator: separator, columns: columns}
			})
		}
	}
	return nil
}

// hasHeader reports a first line of nothing but names, of which one is known.
func hasHeader(head []line, separator rune) bool {
	if len(head) == 0 || strings.ContainsAny(head[0].text, ":=(") {
		return false
	}
	names := strings.Split(head[0].text, string(separator))
	return len(names) > 1 && slices.ContainsFunc(names, func(name string) bool { return roleOf(name) != noRole })
}

// opensPayload reports a line in which a quoted field starts with something of PostgreSQL's.
func opensPayload(text string, separator rune) bool {
	if strings.HasPrefix(text, "\t") {
		return false
	}
	if !strings.Contains(text, `"`) {
		return false
	}
	unquoted := true
	for part := range strings.SplitSeq(string(separator)+text, string(separator)+`"`) {
		value, _, _ := strings.Cut(strings.ReplaceAll(part, `""`, ""), `"`)
		if isPayload(value) {
			return !unquoted
		}
		unquoted = false
	}
	return false
}

// columnsOf takes the roles from the header, which is the first of the rows that has all the columns.
func columnsOf(before []record, count int, path string) []role {
	if count >= len(csvlogColumns) && path == strconv.Itoa(csvlogMessage) {
		return csvlogColumns
	}
	for _, r := range before {
		if len(r.fields) == count {
			var columns []role
			for _, f := range r.fields {
				columns = append(columns, roleOf(f.value))
			}
			return columns
		}
	}
	return nil
}

type csvEnvelope struct {
	*envelope
	separator rune
	columns   []role
	row       csvRow
}

func (e *csvEnvelope) take(l line) {
	if (l.text != "" || e.row.first.number > 0) && (e.row.add(l) || e.row.tooLarge) {
		e.finish()
	}
}

func (e *csvEnvelope) finish() {
	if r, reason := e.row.take(e.separator, e.columns); reason != "" {
		e.out.skip(r.line.number, reason)
	} else {
		e.takeRecord(r)
	}
}

func (e *csvEnvelope) end() {
	if e.row.first.number > 0 {
		e.finish()
	}
	e.envelope.end()
}

// csvlogReader reads the server's own CSV. It knows a record by its start, so it can begin
// within one, go on after a damaged one, and decode only those that are of use.
type csvlogReader struct {
	out *collector
	row csvRow
}

// isCSVLog goes by most entries: while log_destination changes, the server puts a few records into the plain log.
func isCSVLog(head []line) bool {
	records, messages, quoted := 0, 0, false
	for _, l := range head {
		if startsCSVRecord(l.text) {
			records++
			quoted = false
		} else if !quoted {
			if prefix, _, isMessage := cutSeverity(l.text); isMessage && prefix != "" {
				if messages++; records == 0 {
					return false
				}
			}
			continue
		}
		quoted = quoted != (strings.Count(l.text, `"`)%2 == 1)
	}
	return records > 0 && records >= messages
}

// startsCSVRecord looks for a time with its zone, and then a user: quoted, or none. Within a quoted
// field that quote would be doubled. A script that writes the file again quotes only where it must.
func startsCSVRecord(text string) bool {
	const longestTime = len("2006-01-02 15:04:05.000 +00:00")
	const zoneStart = len(time.DateTime + ".000 ")
	if len(text) < 2*longestTime || text[4] != '-' || text[10] != ' ' || text[13] != ':' || text[19] != '.' {
		return false
	}
	zone, _, found := strings.Cut(text[zoneStart:longestTime+1], ",")
	if !found || strings.Contains(zone, " ") {
		return false
	}
	rest := text[zoneStart+len(zone)+1:]
	if strings.HasPrefix(rest, ",,") || (rest[0] == '"' && rest[1] != '"') {
		return true
	}
	said, found := cutCSVState(rest)
	return found && !strings.HasPrefix(said, `""`)
}

// cutCSVState returns what follows the SQLSTATE of a message that is no error.
func cutCSVState(text string) (rest string, found bool) {
	if _, rest, found = strings.Cut(text, ",00000,"); !found {
		_, rest, found = strings.Cut(text, ",01000,")
	}
	return rest, found
}

func (r *csvlogReader) take(l line) {
	if startsCSVRecord(l.text) {
		r.end()
		if said, _ := cutCSVState(l.text); !r.out.wants(l.number, strings.TrimPrefix(said, `"`)) {
			return
		}
	} else if r.row.first.number == 0 {
		return
	}
	if r.row.add(l) {
		r.end()
	}
}

func (r *csvlogReader) pause() {}

func (r *csvlogReader) end() {
	if r.row.first.number == 0 {
		return
	}
	row, reason := r.row.take(',', csvlogColumns)
	if reason == "" && len(row.fields) < len(csvlogColumns) {
		reason = CutOff
	}
	if reason != "" {
		r.out.skip(row.line.number, reason)
		return
	}
	r.out.backends.take(row.message(row.fields[csvlogMessage].value))
}
