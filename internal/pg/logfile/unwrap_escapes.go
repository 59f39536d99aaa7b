package logfile

import (
	"bytes"
	"html"
	"io"
	"mime/quotedprintable"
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
	typography       = strings.NewReplacer("→", "->", "–>", "->", "—>", "->", "‘", "'", "’", "'", "“", `"`, "”", `"`)
	backslashEscapes = strings.NewReplacer(`\n`, "\n", `\t`, "\t", `\r`, "", `\"`, `"`, `\'`, `'`, `\\`, `\`,
		`\u003e`, ">", `\u003c`, "<", `\u0026`, "&", `\u0027`, "'")

	octalBreak     = regexp.MustCompile(`^[^'"]*(?:[\]:] #011|\]:? .*#012#011| ms  plan:#012)`)
	backslashBreak = regexp.MustCompile(`^duration: [\d.]+ ms  plan:(?:\\r)?\\n`)
	escapedNodeEnd = regexp.MustCompile(`(?:loops|width)=\d+\)(?:\\r)?\\n`)
	quotedString   = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'`)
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
			return rewriting(name, stringsLike(text))
		case strings.Contains(text, "(cost=3D"):
			return &wrapping{"as quoted-printable mail", func(_ *collector, next lineReader) lineReader { return &mailDecoder{passOn: passOn{next}} }}
		case strings.Contains(text, "(cost=") && hasAnyPrefix(strings.TrimLeft(text, " "+noBreakSpace), "→", "–>", "—>"):
			return rewriting("with typographic marks", typography.Replace)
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

// stringLabel is logfmt's key, before the string that a message starts in.
var stringLabel = regexp.MustCompile(`[\w.]+="[^"]*$`)

// stringsLike returns what takes from a line the string that holds a message or a plan, as logfmt and debuggers write it.
func stringsLike(example string) func(string) string {
	prefix, _, _ := cutSeverity(example)
	label, _, labelled := strings.Cut(stringLabel.FindString(prefix), `"`)
	return func(text string) string {
		start := plan.FindNode(text)
		if at := strings.Index(text, label+`"`); labelled && at >= 0 {
			start = at + len(label) + 1
		} else if prefix, _, found := cutSeverity(text); found {
			start = len(prefix)
		}
		for _, span := range quotedString.FindAllStringIndex(text, -1) {
			if span[0] < start && start < span[1] {
				return backslashEscapes.Replace(text[span[0]+1 : span[1]-1])
			}
		}
		return backslashEscapes.Replace(text)
	}
}

// mailDecoder undoes quoted-printable, in which a line that ends in = goes on.
type mailDecoder struct {
	passOn
	parts entryText
}

func (d *mailDecoder) take(l line) {
	part, goesOn := strings.CutSuffix(l.text, "=")
	if d.parts.add(part); goesOn {
		return
	}
	text, err := io.ReadAll(quotedprintable.NewReader(bytes.NewReader(d.parts.text)))
	if err != nil {
		text = d.parts.text
	}
	d.next.take(l.with(string(text)))
	d.parts.reset()
}
