package logfile

import (
	"errors"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

const (
	// headBytes is how far into a file its format is looked for.
	headBytes = 1 << 20
	// maxWrappings bounds the wrappings that are undone, one within the other.
	maxWrappings = 8
)

// The errors for a file that is of none of the formats.
var (
	ErrUnknownFormat = errors.New("this is neither a PostgreSQL log, nor EXPLAIN's output as text or JSON, nor SQL")
	ErrMangledPlan   = errors.New("this has parts of a plan, but no node's line is whole: it may have been cut at the " +
		"edge of a window, or explained with COSTS OFF. Save it anew, as with psql -XAt -o plan.txt")
	ErrYAMLLog = errors.New("this log was exported as YAML, which folds its lines: export it as JSON, as with gcloud's --format=json")
)

// A wrapping is something that a program on the way has done to every line of a file.
type wrapping struct {
	// name completes "a log …".
	name string
	// undo returns a reader that gives next the lines as they were before.
	undo func(out *collector, next lineReader) lineReader
}

// A finder returns the wrapping of its kind that the head of a file shows, or nil. It
// goes by what PostgreSQL is known to write, and takes what stands around that for the wrapping.
type finder func(head []line) *wrapping

func findWrapping(head []line, finders ...finder) *wrapping {
	for _, find := range finders {
		if w := find(head); w != nil {
			return w
		}
	}
	return nil
}

// outermost returns the wrapping to undo first. Records come before all else, since their text may hold any other.
func outermost(head []line) *wrapping {
	if w := findWrapping(head, findJSONEnvelope, findPrefixOfRecords); w != nil || isCSVLog(head) {
		return w
	}
	return findWrapping(head, findCSVEnvelope, findEscapes, findLineBreaks, findPrefixOfLog, findQuotes, findGrid, findPrefixOfPlan)
}

// detector holds back the head of a file until it knows its format or its outermost wrapping,
// and then passes all on. Behind a wrapping stands another detector.
type detector struct {
	out    *collector
	head   []line
	bytes  int
	reader lineReader
}

func (d *detector) take(l line) {
	if d.reader != nil {
		d.reader.take(l)
		return
	}
	d.head = append(d.head, l)
	const lineOverhead = 16
	if d.bytes += len(l.text) + lineOverhead; d.bytes >= headBytes && !d.decide(true) {
		// A log may start with the end of a long entry.
		d.start(d.out.readerOf(Stderr))
	}
}

func (d *detector) pause() {
	if d.reader != nil || d.decide(false) {
		d.reader.pause()
	}
}

func (d *detector) end() {
	switch {
	case d.reader != nil || d.decide(true):
		d.reader.end()
	case slices.ContainsFunc(d.head, func(l line) bool { return plan.FindNode(l.text) >= 0 }):
		d.out.fail(ErrMangledPlan)
	case len(Statements(textOf(d.head))) > 0:
		d.out.fail(ErrUnknownFormat)
	}
}

// decide reports whether it could. Unless final, the head may yet grow.
func (d *detector) decide(final bool) bool {
	if slices.ContainsFunc(d.head, func(l line) bool { return strings.HasPrefix(l.text, "textPayload: ") }) {
		d.out.fail(ErrYAMLLog)
	}
	if w := outermost(d.head); w != nil && d.out.unwraps(w) {
		d.start(w.undo(d.out, &detector{out: d.out}))
		return true
	}
	format := detect(d.head)
	if format == "" || (!final && format == SQL && hasExplain(textOf(d.head))) {
		return false
	}
	d.start(d.out.readerOf(format))
	return true
}

func (d *detector) start(reader lineReader) {
	d.reader = reader
	for _, l := range d.head {
		reader.take(l)
	}
	d.head = nil
}

// unwraps notes a wrapping that is about to be undone, unless there are too many.
func (c *collector) unwraps(w *wrapping) bool {
	if c.wrappings == maxWrappings {
		return false
	}
	c.wrappings++
	if w.name != "" && !slices.Contains(c.summary.Wrappings, w.name) {
		c.summary.Wrappings = append(c.summary.Wrappings, w.name)
	}
	return true
}

func (c *collector) readerOf(format Format) lineReader {
	if c.summary.Format == "" {
		c.summary.Format = format
	}
	switch format {
	case CSVLog:
		return &csvlogReader{out: c}
	case Saved:
		return &savedReader{out: c}
	case SQL:
		return &sqlReader{out: c}
	}
	return &stderrReader{out: c}
}

// detect returns "" if it cannot tell. A plan that no prefixed message announces was
// saved from a client, whatever messages stand around it.
func detect(head []line) Format {
	if isCSVLog(head) {
		return CSVLog
	}
	var logged, prefixed, timed, tabbedPlan, otherPlan bool
	for _, l := range head {
		tabbed := strings.HasPrefix(l.text, "\t")
		prefix, text, isMessage := cutSeverity(l.text)
		switch {
		case isMessage && !tabbed:
			_, isPlan := planHeader(text)
			if isPlan && prefix != "" {
				return Stderr
			}
			if isPlan || (!opensString(prefix) && !strings.Contains(prefix, "--")) {
				logged = true
				prefixed = prefixed || prefix != ""
				timed = timed || isOfUse(text)
			}
		case showsPlan(l.text):
			tabbedPlan = tabbedPlan || tabbed
			otherPlan = otherPlan || !tabbed
		}
	}
	switch {
	case otherPlan && (!prefixed || !tabbedPlan), tabbedPlan && !logged:
		return Saved
	case logged && (prefixed || timed || tabbedPlan || !looksLikeSQL(textOf(head))):
		return Stderr
	case looksLikeSQL(textOf(head)):
		return SQL
	}
	return ""
}

func opensString(text string) bool {
	return strings.Count(text, "'")%2 == 1 || strings.Count(text, `"`)%2 == 1
}

// showsPlan reports a line that only a plan has, in any of EXPLAIN's formats.
func showsPlan(line string) bool {
	if !strings.Contains(line, "Node") && !strings.Contains(line, "rows=") && !strings.Contains(line, "QUERY PLAN") {
		return false
	}
	text := strings.TrimSpace(withoutRemark(unframe(line)))
	return text == "QUERY PLAN" || isNode(text) || (expandedLabel.MatchString(line) && plan.FindNode(text) == 0) ||
		hasAnyPrefix(text, `"Node Type":`, "Node Type: ", "<Node-Type>") || (startsJSON(text) && strings.Contains(text, `"Node Type"`))
}

// isNode reports a node's whole line, without its indentation.
func isNode(text string) bool {
	return plan.IsHeading(strings.TrimLeft(strings.TrimPrefix(text, "->"), " "))
}

func anyShowsPlan(head []line) bool {
	return slices.ContainsFunc(head, func(l line) bool { return showsPlan(l.text) })
}
