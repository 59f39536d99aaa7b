package logfile

import (
	"html"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

// rewriter undoes a wrapping that each line has by itself. A line may turn into several.
type rewriter struct {
	passOn
	rewrite func(string) string
}

func (r rewriter) take(l line) { takeAll(r.next, l, r.rewrite(l.text)) }

func rewriting(name string, rewrite func(string) string) *wrapping {
	return &wrapping{name, func(_ *collector, next lineReader) lineReader { return rewriter{passOn{next}, rewrite} }}
}

var (
	// octalEscapes are how rsyslog writes a newline, a tab and a CR.
	octalEscapes     = strings.NewReplacer("#012", "\n", "#011", "\t", "#015", "")
	backslashEscapes = strings.NewReplacer(`\n`, "\n", `\t`, "\t", `\r`, "", `\"`, `"`, `\'`, `'`, `\\`, `\`,
		`\u003e`, ">", `\u003c`, "<", `\u0026`, "&", `\u0027`, "'")

	octalBreak     = regexp.MustCompile(`^[^'"]*(?:[\]:] #011|\]:? .*#012#011| ms  plan:#012)`)
	backslashBreak = regexp.MustCompile(`^duration: [\d.]+ ms  plan:(?:\\r)?\\n`)
	escapedNodeEnd = regexp.MustCompile(`(?:loops|width)=\d+\)(?:\\r)?\\n`)
	quotedString   = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'`)
	// listedNode is a node's line that the next follows within a list of strings.
	listedNode = regexp.MustCompile(`(?:loops|width)=\d+\)['"][,)\]]+ ?[(\[]?['"]`)
	// entity is one that stands outside SQL's quotes, where EXPLAIN writes none.
	entity  = regexp.MustCompile(`^[^']*(?:-&gt;|&nbsp;|(?:Filter|Cond): [^']*&(?:gt|lt|quot|apos|#39|#x27);)|=\d+\)<(?:br|/)`)
	htmlTag = regexp.MustCompile(`(?i)</?(?:pre|code|span|div|p|td|tr|b|font)(?: [^<>]*)?>`)
	htmlEnd = regexp.MustCompile(`(?i)<br ?/?>`)
)

// findEscapes finds newlines, tabs and marks that were written as rsyslog, programming languages or HTML do.
func findEscapes(head []line) *wrapping {
	const name = "with escapes"
	isPlain := sync.OnceValue(func() bool { return isPlainText(head) })
	isHTMLLog := sync.OnceValue(func() bool { return anyHas(head, planMark) && !anyHas(head, "->  ") })
	for _, l := range head {
		switch text := l.text; {
		case strings.HasPrefix(text, "\t"):
			if strings.Contains(text, "-&gt;  ") && isHTMLLog() {
				return rewriting("as HTML", unescapeHTML)
			}
		case strings.Contains(text, "#011") && octalBreak.MatchString(text) && !isPlain():
			return rewriting(name, octalEscapes.Replace)
		case isEscapedString(text) && !isPlain():
			return rewriting(name, unescapeString)
		case strings.Contains(text, "(cost=") && listedNode.MatchString(text) && !isPlain():
			return rewriting("in quotes", unquoteList)
		case (strings.Contains(text, "&") || strings.Contains(text, ")<")) && !isMessage(text) && entity.MatchString(text):
			return rewriting("as HTML", unescapeHTML)
		}
	}
	return nil
}

// isEscapedString reports a message or a plan within a string. A statement's own backslashes say nothing.
func isEscapedString(text string) bool {
	if !strings.Contains(text, `\n`) && !strings.Contains(text, `="`) {
		return false
	}
	if prefix, said, found := cutSeverity(text); found {
		return backslashBreak.MatchString(said) || (isOfUse(said) && strings.Contains(prefix, `="`) && opensString(strings.ReplaceAll(prefix, "'", "")))
	}
	return escapedNodeEnd.MatchString(text)
}

func anyHas(head []line, part string) bool {
	return slices.ContainsFunc(head, func(l line) bool { return strings.Contains(l.text, part) })
}

func unescapeHTML(text string) string {
	text = htmlEnd.ReplaceAllString(htmlTag.ReplaceAllString(text, ""), "\n")
	return strings.ReplaceAll(html.UnescapeString(text), noBreakSpace, " ")
}

// isPlainText reports lines that have kept their breaks, so that a backslash in them is the client's own.
func isPlainText(head []line) bool {
	return anyShowsPlan(head) || slices.ContainsFunc(head, func(l line) bool { return strings.HasPrefix(l.text, "\t") })
}

// unescapeString returns the string in a line that holds a message or a plan, as logfmt and debuggers write it.
func unescapeString(text string) string {
	start := plan.FindNode(text)
	if prefix, _, isMessage := cutSeverity(text); isMessage {
		start = len(prefix)
	}
	for _, span := range quotedString.FindAllStringIndex(text, -1) {
		if span[0] < start && start < span[1] {
			text = text[span[0]+1 : span[1]-1]
			break
		}
	}
	return backslashEscapes.Replace(text)
}

// unquoteList takes a driver's rows, printed on one line.
func unquoteList(text string) string {
	if !listedNode.MatchString(text) {
		return text
	}
	var rows []string
	for _, row := range quotedString.FindAllString(text, -1) {
		rows = append(rows, backslashEscapes.Replace(row[1:len(row)-1]))
	}
	return strings.Join(rows, "\n")
}

var (
	// openingQuote may follow a row's number or its column's name.
	openingQuote = regexp.MustCompile("^(?:.*QUERY PLAN['\"`]?\\]?\\s*(?::|=>?)\\s*|[\\s\\[({\\d,;:]*)(['\"`])")
	closingQuote = regexp.MustCompile("(['\"`])[\\s,;+)\\]}]*$")
	quotedNode   = regexp.MustCompile("(?:(?:loops|width)=\\d+|never executed)\\)['\"`][\\s,;+)\\]}]*$")
)

// findQuotes finds a plan with each line in quotes, as GUIs copy rows and drivers print them.
func findQuotes(head []line) *wrapping {
	for _, l := range head {
		if !strings.Contains(l.text, "(cost=") || l.text[0] == '\t' || !quotedNode.MatchString(l.text[strings.LastIndex(l.text, "(cost="):]) {
			continue
		}
		at := plan.FindNode(l.text)
		if opening := openingQuote.FindString(l.text); at >= 0 && strings.TrimSpace(l.text[min(at, len(opening)):at]) == "" {
			return rewriting("in quotes", unquoteLine)
		}
	}
	return nil
}

// unquoteLine allows for a selection that missed the first quote or the last.
func unquoteLine(text string) string {
	opening := openingQuote.FindStringSubmatch(text)
	if opening == nil {
		if quotedNode.MatchString(text) {
			return closingQuote.ReplaceAllString(text, "")
		}
		return text
	}
	quote := opening[1]
	inner := text[len(opening[0]):]
	closing := closingQuote.FindStringSubmatch(inner)
	switch {
	case closing != nil && closing[1] == quote && !strings.HasPrefix(inner, quote):
		inner = inner[:len(inner)-len(closing[0])]
	case strings.Contains(inner, quote):
		return text
	}
	switch {
	case strings.Contains(inner, `\u00`):
		return backslashEscapes.Replace(inner)
	case !strings.Contains(strings.ReplaceAll(inner, quote+quote, ""), quote):
		return strings.ReplaceAll(inner, quote+quote, quote)
	case !strings.Contains(strings.ReplaceAll(inner, `\`+quote, ""), quote):
		return backslashEscapes.Replace(inner)
	}
	return inner
}

// findGrid finds a log in a client's borders. Those around a saved plan are left to its
// reader, which needs them to tell the plan from what was typed.
func findGrid(head []line) *wrapping {
	for _, l := range head {
		if _, after, found := strings.Cut(l.text, planMark); found && after != "" && !strings.HasPrefix(l.text, "\t") &&
			strings.TrimSpace(after) != "" && strings.Trim(after, " "+verticals+newlineMarks) == "" {
			return rewriting("in a grid", func(text string) string { return strings.TrimPrefix(unframe(text), " ") })
		}
	}
	return nil
}
