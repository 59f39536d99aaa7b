package logfile

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// maxPrefixBytes is how far into a line its severity is looked for.
const maxPrefixBytes = 1024

// ErrPrefix is wrapped by the error for a log that does not fit Options.Prefix.
var ErrPrefix = errors.New("does not fit --log-line-prefix: copy the server's setting, or leave the flag out")

// cutSeverity parts a line at "LOG:  " or its like. The severity is a word in capitals, in
// the server's language. The first one counts, since a client can write any in a statement.
func cutSeverity(line string) (prefix, message string, found bool) {
	for from := 0; ; {
		at := strings.Index(line[from:min(len(line), maxPrefixBytes)], ":  ")
		if at < 0 {
			return "", "", false
		}
		before := line[:from+at]
		from += at + len(":  ")
		prefix = strings.TrimRightFunc(before, isSeverityLetter)
		if word := before[len(prefix):]; len(word) >= len("LOG") {
			return prefix, withoutSQLState(line[from:]), true
		}
	}
}

func isMessage(line string) bool {
	_, _, found := cutSeverity(line)
	return found
}

// isSeverityLetter takes Georgian too, whose usual letters Unicode calls small.
func isSeverityLetter(r rune) bool {
	return (r >= 'A' && r <= 'Z') || (r >= utf8.RuneSelf && (!unicode.IsLower(r) || unicode.Is(unicode.Georgian, r)))
}

// withoutSQLState drops what log_error_verbosity = verbose adds to a message that is no error.
func withoutSQLState(message string) string {
	return strings.TrimPrefix(strings.TrimPrefix(message, "00000: "), "01000: ")
}

// stderrReader reads a log in which a message's further lines start with a tab, or with what is left of it.
type stderrReader struct {
	out *collector
	// open has the latest message of each source or process, if it is of use, oldest first.
	open []*openMessage
	// tabbed says that the log has kept its tabs, so that a line without one is another program's.
	tabbed bool
	// unwrapped takes over if a wrapping shows only after the head of the file.
	unwrapped lineReader
}

type openMessage struct {
	message
	first  line
	isPlan bool
	// waits says that another process of its source has spoken since.
	waits bool
	// further lines are added to part: to body, to detail, or to nothing.
	body, details entryText
	part          *entryText
	// margin starts the further lines, once there is one.
	margin     string
	hasFurther bool
	unended    bool
	// interrupted says that a line without the margin came. If one with it follows, that was the rest of a broken line.
	interrupted, broken bool
}

func (r *stderrReader) take(l line) {
	if r.unwrapped != nil {
		r.unwrapped.take(l)
		return
	}
	m := r.openOf(l.source())
	if l.text == "" || l.text[0] == '\t' {
		r.tabbed = r.tabbed || l.text != ""
		if m != nil {
			m.addLine(l, l.text[:min(len(l.text), 1)])
		}
		return
	}
	prefix, text, isMessage := cutSeverity(l.text)
	switch {
	case m != nil && m.margin != "" && strings.HasPrefix(l.text, m.margin):
		m.addLine(l, m.margin)
	case isMessage:
		if l.origin != nil && prefix != "" && len(r.open) > 0 {
			m = r.turnTo(l, prefix, m)
		}
		if m == nil || !m.takesPart(text) {
			r.finish(m)
			r.begin(l, prefix, text)
		}
	case m != nil:
		r.takeUnmarked(m, l)
	}
}

func (r *stderrReader) openOf(source string) *openMessage {
	for _, m := range r.open {
		if !m.waits && m.first.source() == source {
			return m
		}
	}
	return nil
}

// turnTo returns the open message of the process that a line is from. A shipper that makes a
// record of each line may put another process's between a statement and its DETAIL.
func (r *stderrReader) turnTo(l line, prefix string, latest *openMessage) *openMessage {
	var from message
	r.out.prefixes.fill(&from, prefix, l.origin)
	if latest != nil {
		latest.waits = true
	}
	for _, m := range r.open {
		if m.process == from.process && m.first.source() == l.source() {
			m.waits = false
			return m
		}
	}
	return nil
}

// logLike is the start of a line of any program's log: a time, or a container's name.
var logLike = regexp.MustCompile(`^[^'(=]{0,32}\d\d:\d\d:\d\d|^[\w.-]+ +\| `)

// takeUnmarked takes a line that is no message and lacks the margin.
func (r *stderrReader) takeUnmarked(m *openMessage, l line) {
	const tabWidth = 8
	spaces := len(l.text) - len(strings.TrimLeft(l.text, " "))
	switch {
	case !m.hasFurther && r.unwrap(m.first, l):
	case l.mayJoin && (r.tabbed || spaces < tabWidth/2):
		if m.part != nil {
			m.part.add(l.text)
		}
	case spaces == 0 && logLike.MatchString(l.text):
	case m.margin == "\t" || (r.tabbed && !m.isPlan):
		m.interrupted = true
	case m.hasFurther:
		m.addLine(l, "")
	default:
		m.addLine(l, l.text[:min(spaces, tabWidth)])
	}
}

// unwrap reports whether the lines show a wrapping. They and all that follow are then read through it.
func (r *stderrReader) unwrap(lines ...line) bool {
	w := findWrapping(lines, findEscapes, findPrefixOfLog)
	if w == nil || !r.out.unwraps(w) {
		return false
	}
	r.open = slices.DeleteFunc(r.open, func(m *openMessage) bool { return m.first == lines[0] })
	r.end()
	r.unwrapped = w.undo(r.out, &stderrReader{out: r.out})
	for _, l := range lines {
		r.unwrapped.take(l)
	}
	return true
}

func (m *openMessage) addLine(l line, margin string) {
	if !m.hasFurther && l.text != "" {
		m.margin, m.hasFurther = strings.Clone(margin), true
	}
	m.broken = m.broken || (m.interrupted && l.text != "")
	if m.part != nil {
		m.part.add("\n")
		m.part.add(l.text[len(margin):])
		m.unended = l.unended && l.text != ""
	}
}

// takesPart reports whether a text is the DETAIL or the CONTEXT of the message. Their labels are
// translated, so the text must tell.
func (m *openMessage) takesPart(text string) bool {
	switch {
	case isDetail(text) && !m.isPlan && len(m.details.text) == 0:
		m.part = &m.details
		m.part.add(text)
	case isCaller(text):
		m.Nested = true
		m.part = nil
	default:
		return false
	}
	return true
}

func (r *stderrReader) begin(l line, prefix, text string) {
	if !r.out.wants(l.number, text) {
		return
	}
	unsplitSyslog := strings.Contains(text, "#012") && (strings.Contains(prefix, "]: ") || strings.Contains(text, planMark))
	if !r.tabbed && (unsplitSyslog || isEscapedString(l.text)) && r.unwrap(l) {
		return
	}
	if len(r.open) == maxSources {
		r.finish(r.open[0])
	}
	m := &openMessage{first: l, unended: l.unended}
	_, m.isPlan = planHeader(text)
	m.line = l.number
	if !r.out.prefixes.fill(&m.message, prefix, l.origin) {
		r.out.fail(fmt.Errorf("line %d %w", l.number, ErrPrefix))
	}
	m.part = &m.body
	m.part.add(text)
	r.open = append(r.open, m)
}

func (r *stderrReader) finish(m *openMessage) {
	if m == nil {
		return
	}
	r.open = slices.DeleteFunc(r.open, func(other *openMessage) bool { return other == m })
	m.text, m.detail = string(m.body.text), string(m.details.text)
	switch {
	case m.body.tooLarge || m.details.tooLarge:
		r.out.skip(m.line, TooLarge)
	case m.broken:
		r.out.skip(m.line, BrokenLines)
	case m.isPlan && m.unended && !endsCleanly(m.text):
		r.out.skip(m.line, CutOff)
	default:
		// The copy lets go of the lines.
		r.out.backends.take(new(m.message))
	}
}

func (r *stderrReader) pause() {
	if r.unwrapped != nil {
		r.unwrapped.pause()
	}
	for _, m := range slices.Clone(r.open) {
		if !m.isPlan || (!m.body.tooLarge && new(draft).readMessage(string(m.body.text)) != CutOff) {
			r.finish(m)
		}
	}
}

func (r *stderrReader) end() {
	if r.unwrapped != nil {
		r.unwrapped.end()
	}
	for len(r.open) > 0 {
		r.finish(r.open[0])
	}
}

// endsCleanly guesses whether a last line that lacks its newline is whole: copying
// part of a log loses the newline, and so does reading one that is being written.
func endsCleanly(text string) bool {
	last := text[strings.LastIndexByte(text, '\n')+1:]
	return last == "}" || (strings.Count(last, "(") == strings.Count(last, ")") &&
		(strings.HasSuffix(last, ")") || strings.Contains(strings.TrimSpace(last), ": ")))
}
