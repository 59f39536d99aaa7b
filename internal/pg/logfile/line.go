package logfile

import (
	"regexp"
	"strings"
)

// line is a line of text on its way from the file, through what undoes its wrappings, to a reader.
type line struct {
	// text has no newline.
	text string
	// number is that of the file's line that it came from, from 1.
	number int
	// origin is nil unless a wrapping said something of it.
	origin *origin
	// mayJoin says that it may be the rest of the line before, as syslog parts those of over 900 bytes.
	mayJoin bool
	// unended says that the file stops before its newline.
	unended bool
}

// origin is what the wrappings said of a line.
type origin struct {
	// source tells apart the processes or containers whose lines are mixed.
	source string
	// stamp may have a time in it.
	stamp string
}

func (l line) source() string {
	if l.origin == nil {
		return ""
	}
	return l.origin.source
}

func (l line) with(text string) line {
	l.text = text
	return l
}

// A lineReader takes a file's lines.
type lineReader interface {
	take(line)
	// pause is called when a pipe falls silent at the end of a line; more may follow.
	pause()
	end()
}

// passOn is embedded by the readers that hold nothing back.
type passOn struct{ next lineReader }

func (p passOn) pause() { p.next.pause() }
func (p passOn) end()   { p.next.end() }

// takeAll gives a reader a text that stood for one line, and may be several. Where it is a
// message whose further lines have lost their tabs, it gets them back.
func takeAll(next lineReader, l line, text string) {
	first, rest, several := strings.Cut(strings.TrimSuffix(text, "\n"), "\n")
	next.take(l.with(first))
	if !several {
		return
	}
	margin := ""
	if isMessage(first) {
		for further := range strings.SplitSeq(rest, "\n") {
			if further != "" && further[0] != '\t' && !isMessage(further) {
				margin = "\t"
			}
		}
	}
	l.mayJoin = false
	for further := range strings.SplitSeq(rest, "\n") {
		next.take(l.with(margin + further))
	}
}

// colourCode is in what was captured from a terminal.
var colourCode = regexp.MustCompile("\x1b\\[[0-9;]*[mK]")

func withoutColours(text string) string {
	if strings.IndexByte(text, '\x1b') < 0 {
		return text
	}
	return colourCode.ReplaceAllString(text, "")
}

func textOf(lines []line) string {
	var text strings.Builder
	for _, l := range lines {
		text.WriteString(l.text)
		text.WriteByte('\n')
	}
	return text.String()
}

func hasAnyPrefix(text string, prefixes ...string) bool {
	for _, prefix := range prefixes {
		if strings.HasPrefix(text, prefix) {
			return true
		}
	}
	return false
}

func isDigit(c byte) bool { return c >= '0' && c <= '9' }
