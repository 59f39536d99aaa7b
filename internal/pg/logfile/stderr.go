package logfile

import (
	"errors"
	"fmt"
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

func isSeverityLetter(r rune) bool {
	return (r >= 'A' && r <= 'Z') || (r >= utf8.RuneSelf && !unicode.IsLower(r))
}

// withoutSQLState drops what log_error_verbosity = verbose adds to a message that is no error.
func withoutSQLState(message string) string { return strings.TrimPrefix(message, "00000: ") }

// stderrReader reads a log in which a message's further lines start with a tab.
type stderrReader struct {
	out    *collector
	prefix *Prefix
	line   int

	// entry is the message being gathered, while open.
	entry   draft
	message entryText
	open    bool
}

func (r *stderrReader) read(block string) {
	for line := range strings.Lines(block) {
		r.line++
		if line[0] == '\t' {
			if r.open {
				r.message.add(line[1:])
			}
			continue
		}
		// A line without its tab is left by an editor that trims the ends of lines.
		if line == "\n" {
			continue
		}
		r.end()
		prefix, message, _ := cutSeverity(line)
		r.entry, r.open = r.out.begin(r.line, r.prefix, prefix, message)
		if r.open {
			r.message.add(message)
		}
	}
}

// begin looks at the first line of a message, and starts a draft if it is auto_explain's.
func (c *collector) begin(line int, setting *Prefix, prefix, message string) (d draft, isPlan bool) {
	if _, isPlan = planHeader(message); !isPlan {
		if isBareStatement(message) {
			c.skip(line, NoPlan)
		}
		return d, false
	}
	d.line = line
	if !setting.fill(&d, prefix) && c.err == nil {
		c.err = fmt.Errorf("line %d %w", line, ErrPrefix)
	}
	return d, true
}

func (r *stderrReader) pause() {
	if r.open && isWhole(&r.message) {
		r.end()
	}
}

// isWhole reports whether a message could end here.
func isWhole(message *entryText) bool {
	return !message.tooLarge && new(draft).readMessage(string(message.text)) != CutOff
}

func (r *stderrReader) end() {
	if r.open {
		r.out.finishMessage(r.entry, &r.message)
	}
	r.open = false
}

// finishMessage takes auto_explain's message, all of whose lines must be whole.
func (c *collector) finishMessage(d draft, message *entryText) {
	text := string(message.text)
	var reason Reason
	switch {
	case message.tooLarge:
		reason = TooLarge
	case !strings.HasSuffix(text, "\n") && !endsCleanly(text):
		reason = CutOff
	default:
		reason = d.readMessage(text)
	}
	c.finish(d, reason)
	message.reset()
}

// endsCleanly guesses whether a last line that lacks its newline is whole: copying
// part of a log loses the newline, and so does reading one that is being written.
func endsCleanly(text string) bool {
	last := text[strings.LastIndexByte(text, '\n')+1:]
	return last == "}" || (strings.Count(last, "(") == strings.Count(last, ")") &&
		(strings.HasSuffix(last, ")") || strings.Contains(strings.TrimSpace(last), ": ")))
}
