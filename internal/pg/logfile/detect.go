package logfile

import (
	"errors"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

// headBytes is how far into a file its format is looked for.
const headBytes = 1 << 20

// ErrUnknownFormat is returned for a file that is of none of the formats.
var ErrUnknownFormat = errors.New("this is neither a PostgreSQL log, nor EXPLAIN's output as text or JSON, nor SQL")

// detector holds back the head of a file until its format is known, and then passes all on.
type detector struct {
	out    *collector
	opts   Options
	head   strings.Builder
	reader formatReader
}

func (d *detector) read(block string) {
	if d.reader != nil {
		d.reader.read(block)
		return
	}
	d.head.WriteString(block)
	if d.head.Len() >= headBytes {
		format := detect(d.head.String())
		if format == "" {
			// A log may start with the end of a long entry.
			format = Stderr
		}
		d.start(format)
	}
}

func (d *detector) pause() {
	if d.reader == nil {
		format := detect(d.head.String())
		if format == "" || (format == SQL && hasExplain(d.head.String())) {
			return
		}
		d.start(format)
	}
	d.reader.pause()
}

func (d *detector) end() {
	if d.reader == nil {
		head := d.head.String()
		format := detect(head)
		if format == "" {
			if len(Statements(head)) > 0 {
				d.out.err = ErrUnknownFormat
			}
			return
		}
		d.start(format)
	}
	d.reader.end()
}

func (d *detector) start(format Format) {
	d.out.summary.Format = format
	switch format {
	case Stderr:
		d.reader = &stderrReader{out: d.out, prefix: d.opts.Prefix}
	case Syslog:
		d.reader = &syslogReader{out: d.out, prefix: d.opts.Prefix, open: map[string]*syslogEntry{}}
	case CSVLog:
		d.reader = &csvReader{out: d.out}
	case JSONLog:
		d.reader = &jsonReader{out: d.out}
	case Saved:
		d.reader = &savedReader{out: d.out}
	case SQL:
		d.reader = &sqlReader{out: d.out, line: 1}
	}
	d.reader.read(d.head.String())
	d.head.Reset()
}

// detect returns "" if it cannot tell. A log indents each further line of a message with a
// tab, so a plan at the margin was saved from a client, whatever messages stand around it.
func detect(head string) Format {
	var logged, prefixed, tabbedPlan, otherPlan bool
	for line := range strings.Lines(head) {
		tabbed := line[0] == '\t'
		if !tabbed && !prefixed {
			if format := structuredFormat(line); format != "" {
				return format
			}
		}
		prefix, message, isMessage := cutSeverity(line)
		switch {
		case isMessage && !tabbed:
			if _, isPlan := planHeader(message); isPlan || !strings.ContainsAny(prefix, `'"`) && !strings.Contains(prefix, "--") {
				logged = true
				prefixed = prefixed || prefix != ""
			}
		case showsPlan(line):
			tabbedPlan = tabbedPlan || tabbed
			otherPlan = otherPlan || !tabbed
		}
		// The head of a csvlog or a cut log may be the inside of an entry.
		if prefixed && tabbedPlan && !otherPlan {
			return Stderr
		}
	}
	switch {
	case otherPlan && (!prefixed || !tabbedPlan), tabbedPlan && !logged:
		return Saved
	case logged && (prefixed || tabbedPlan || !looksLikeSQL(head)):
		return Stderr
	case looksLikeSQL(head):
		return SQL
	}
	return ""
}

func structuredFormat(line string) Format {
	switch {
	case startsCSVRecord(line):
		return CSVLog
	case strings.HasPrefix(line, `{"timestamp":`), line[0] == '{' && strings.Contains(line, `"error_severity":`):
		return JSONLog
	}
	if _, _, chunk, isSyslog := cutSyslog(line); isSyslog {
		if _, _, isMessage := cutSeverity(chunk); isMessage {
			return Syslog
		}
	}
	return ""
}

// showsPlan reports a line that only a plan has, in any of EXPLAIN's formats.
func showsPlan(line string) bool {
	if !strings.Contains(line, "Node") && !strings.Contains(line, "rows=") && !strings.Contains(line, "QUERY PLAN") {
		return false
	}
	text := strings.TrimSpace(unframe(withoutNewline(line)))
	return text == "QUERY PLAN" || plan.IsHeading(text) || isOtherFormat(text) ||
		strings.HasPrefix(text, `"Node Type":`) || (startsJSON(text) && strings.Contains(text, `"Node Type"`))
}
