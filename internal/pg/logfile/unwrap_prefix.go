package logfile

import (
	"encoding/json"
	"regexp"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

// maxSources bounds the processes or containers whose lines are being put together at once.
const maxSources = 64

var (
	// runtimePrefix is that of Kubernetes' container runtimes, in which P marks a part of a line:
	// https://github.com/kubernetes/design-proposals-archive/blob/main/node/kubelet-cri-logging.md.
	runtimePrefix = regexp.MustCompile(`^\S+ std(?:out|err) [FP](?: |$)`)
	// syslogPrefix ends in the process, or in the numbers of the message and of its part. See
	// write_syslog in https://github.com/postgres/postgres/blob/master/src/backend/utils/error/elog.c.
	syslogPrefix = regexp.MustCompile(`(?:\[\d+(?:-\d+)?\]|\[\d+\]:) ?$`)
	csvlogStart  = regexp.MustCompile(timePattern + `,[",]`)
)

// findPrefixOfRecords finds a prefix before lines of JSON or csvlog.
func findPrefixOfRecords(head []line) *wrapping {
	for _, l := range head {
		if strings.Contains(l.text, " std") && runtimePrefix.MatchString(l.text) {
			return prefixWrapping(runtimePrefix)
		}
		// Within a message, a client can write anything.
		before := l.text
		if prefix, _, isMessage := cutSeverity(l.text); isMessage {
			before = prefix
		}
		if hasAnyPrefix(l.text, "\t", "{") || startsCSVRecord(l.text) {
			return nil
		}
		if at := strings.Index(before, `{"`); at > 0 && json.Valid([]byte(l.text[at:])) && findJSONEnvelope([]line{l.with(l.text[at:])}) != nil {
			return prefixWrapping(patternOf(l.text[:at]))
		}
		if strings.Contains(l.text, ",00000,") {
			if span := csvlogStart.FindStringIndex(before); span != nil && span[0] > 0 && startsCSVRecord(l.text[span[0]:]) {
				return prefixWrapping(patternOf(l.text[:span[0]]))
			}
		}
	}
	return nil
}

// findPrefixOfLog finds the text that a message's first and second lines both start with.
// The lines of other sources may stand between them.
func findPrefixOfLog(head []line) *wrapping {
	for i, first := range head {
		before, _, found := cutSeverity(first.text)
		if !found || before == "" || first.text[0] == '\t' {
			continue
		}
		for _, further := range head[i+1 : min(len(head), i+1+maxSources)] {
			if strings.HasPrefix(further.text, "\t") {
				return nil
			}
			if startsMessageLike(further.text, before) {
				break
			}
			if prefix := sharedPrefix(before, further.text); prefix != "" && !isMessage(further.text) {
				return prefixWrapping(patternOf(prefix))
			}
		}
	}
	return nil
}

func startsMessageLike(text, otherPrefix string) bool {
	prefix, _, isMessage := cutSeverity(text)
	return isMessage && sourceOf(prefix) == sourceOf(otherPrefix)
}

// sharedPrefix returns what stands before the margin of a message's further line, if the
// message's own prefix starts in the same way.
func sharedPrefix(messagePrefix, further string) string {
	const spacedTab = "    "
	further = further[:min(len(further), len(messagePrefix)+len(queryLabel)+len(spacedTab))]
	longest := ""
	for at := 1; at < len(further); at++ {
		if c := further[at]; c != '\t' && c != ' ' && c != 'Q' {
			continue
		}
		rest := further[at:]
		spaced := further[at-1] == ' ' && !strings.HasSuffix(further[:at], "  ") && strings.HasPrefix(rest, spacedTab)
		if (rest[0] != '\t' && !spaced && !strings.HasPrefix(rest, queryLabel)) || strings.TrimSpace(further[:at]) == "" {
			continue
		}
		// A tab that the message has in the same place is the prefix's own.
		shape := shapeOf(further[:at])
		after, shared := strings.CutPrefix(shapeOf(messagePrefix), shape)
		if shared && !strings.HasPrefix(after, "\t") && (longest == "" || shape != shapeOf(longest)) {
			longest = further[:at]
		}
	}
	return longest
}

// shapeOf leaves out what differs between the lines of one source: numbers, padding, and grep's mark of a match.
func shapeOf(prefix string) string {
	var shape []byte
	for _, c := range []byte(strings.TrimLeft(prefix, " ")) {
		switch {
		case isDigit(c):
			c = '0'
		case c == '-':
			c = ':'
		}
		if repeated := len(shape) > 0 && shape[len(shape)-1] == c; !repeated || (c != '0' && c != ' ') {
			shape = append(shape, c)
		}
	}
	return string(shape)
}

// findPrefixOfPlan finds the text before the nodes of a saved plan.
func findPrefixOfPlan(head []line) *wrapping {
	isLog := slices.ContainsFunc(head, func(l line) bool { _, said, _ := cutSeverity(l.text); return isOfUse(said) })
	for _, l := range head {
		// A function may have raised each line of a plan as a notice.
		_, said, found := cutSeverity(l.text)
		if strings.HasPrefix(l.text, "\t") || (found && (isLog || !isNode(strings.TrimSpace(said)))) {
			continue
		}
		at := plan.FindNode(l.text)
		for _, key := range []string{`"Node Type":`, `"message":`, "Node Type: ", "<Node-Type>"} {
			if at < 0 {
				at = strings.Index(l.text, key)
			}
		}
		if at <= 0 || strings.TrimSpace(l.text[:at]) == "" || showsPlan(l.text) {
			continue
		}
		prefix := l.text[:at]
		if list := strings.IndexByte(prefix, '{'); list >= 0 {
			prefix = strings.TrimRight(prefix[:list], "[")
		}
		prefix = strings.TrimRight(prefix, " \t\"'"+noBreakSpace)
		if strings.Trim(prefix, " \t+-"+verticals) == "" && strings.TrimSpace(prefix) != "--" && !isDiff(prefix) {
			continue
		}
		if (hasWord(prefix) && anyShowsPlan(head)) || opensString(prefix) || isScript(head, prefix) {
			return nil
		}
		if separator := l.text[len(prefix)]; separator == ' ' || separator == '\t' {
			prefix += string(separator)
		}
		return prefixWrapping(patternOf(prefix))
	}
	return nil
}

func isDiff(prefix string) bool { return prefix == "+" || prefix == "-" }

// isScript reports a file of SQL of whose queries only some have their plan in a comment.
func isScript(head []line, prefix string) bool {
	if strings.TrimSpace(prefix) != "--" {
		return false
	}
	unplanned := 0
	for _, statement := range Statements(textOf(head)) {
		if unwrap(statement.Text).query != "" {
			unplanned++
		}
	}
	for _, l := range head {
		if plan.IsHeading(strings.Trim(l.text, " \t-")) {
			unplanned--
		}
	}
	return unplanned > 0
}

var (
	wordPattern = regexp.MustCompile(`[\pL\d]`)
	// prefixToken is padding, a word with the marks that names and times have within them, or a mark.
	prefixToken = regexp.MustCompile(` +|[\pL\d](?:[\pL\d_.:/+-]*[\pL\d])?|.`)
	gluedToken  = regexp.MustCompile(`[\pL_]+|\d+|.`)
)

func hasWord(text string) bool { return wordPattern.MatchString(text) }

// patternOf matches the prefixes that are like an example. One with a number in it is made
// anew for each line, so any of its words may differ. Any other is a label or a mark.
func patternOf(example string) *regexp.Regexp {
	example = strings.ToValidUTF8(example, "")
	body := strings.TrimRight(strings.TrimLeft(example, " "), " \t")
	separator := ""
	if rest := strings.TrimLeft(example, " ")[len(body):]; rest != "" {
		// An editor trims it from a line that is otherwise empty.
		separator = `(?:` + rest[:1] + `|$)`
	}
	if !strings.ContainsAny(body, "0123456789") {
		if !hasWord(body) {
			separator = `[ \t]?`
			if strings.HasSuffix(example, " ") {
				separator = ` ?`
			}
		}
		return regexp.MustCompile(`^ *` + regexp.QuoteMeta(body) + separator)
	}
	// With no space behind it, only its exact form says where the last word ends.
	glued := ""
	if separator == "" {
		at := strings.LastIndexAny(body, " \t") + 1
		body, glued = body[:at], body[at:]
	}
	pattern := prefixToken.ReplaceAllStringFunc(body, func(token string) string {
		switch {
		case token[0] == ' ':
			return ` +`
		case hasWord(token):
			return `[\pL\d_.:/+-]+`
		}
		return regexp.QuoteMeta(token)
	})
	pattern += gluedToken.ReplaceAllStringFunc(glued, func(token string) string {
		switch {
		case isDigit(token[0]):
			return `\d+`
		case token == ":" || token == "-":
			return `[:-]`
		}
		return regexp.QuoteMeta(token)
	})
	return regexp.MustCompile(`^ *` + pattern + separator)
}

// lineNumber is grep's, which writes file:12: before a match and file-13- before the next line. A time may follow it.
var lineNumber = regexp.MustCompile(`[:-]\d+[:-](?:\d.*)?`)

// sourceOf keeps the names in a prefix, with their numbers as in db-1 and postgres[77], and
// leaves out times, counters, flags and the numbers of messages.
func sourceOf(prefix string) string {
	var source []byte
	for word := range strings.FieldsSeq(prefix) {
		if strings.Count(word, ":")+strings.Count(word, "-") > 1 && !isDigit(word[0]) {
			word = lineNumber.ReplaceAllString(word, "")
		}
		if name := strings.TrimLeft(word, "[(<"); len(name) > 1 && !isDigit(name[0]) {
			source = append(source, name...)
		}
	}
	return string(source)
}

func prefixWrapping(pattern *regexp.Regexp) *wrapping {
	return &wrapping{"behind a prefix", func(out *collector, next lineReader) lineReader {
		return &prefixStripper{passOn: passOn{next}, out: out, pattern: pattern}
	}}
}

// prefixStripper takes a prefix off the lines that have it, and passes the others on as they are.
type prefixStripper struct {
	passOn
	out     *collector
	pattern *regexp.Regexp
	// parts are those of a line that a container runtime has split.
	parts entryText
}

func (s *prefixStripper) take(l line) {
	prefix := s.pattern.FindString(l.text)
	if prefix == "" {
		l.origin = &origin{source: "without the prefix"}
		s.next.take(l)
		return
	}
	l.text = l.text[len(prefix):]
	if s.pattern == runtimePrefix {
		if s.parts.add(l.text); strings.HasSuffix(prefix, "P ") {
			return
		}
		if s.parts.tooLarge {
			s.out.skip(l.number, TooLarge)
		}
		l.text = string(s.parts.text)
		s.parts.reset()
	}
	from := origin{source: l.source() + sourceOf(prefix), stamp: prefix}
	if l.origin != nil {
		from.stamp += " " + l.origin.stamp
	}
	l.origin = &from
	if l.mayJoin = strings.Contains(prefix, "]") && syslogPrefix.MatchString(prefix); l.mayJoin && s.out.isLog() {
		s.out.summary.Format = Syslog
	}
	s.next.take(l)
}

func (c *collector) isLog() bool { return c.summary.Format == "" || c.summary.Format == Stderr }
