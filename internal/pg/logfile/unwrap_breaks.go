package logfile

import (
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

const (
	// maxPieces is into how many lines a node's may have been broken, for the breaks to be found.
	maxPieces = 6
	// breakMarks are put at the end of a broken line by psql and by editors.
	breakMarks = wrapMarks + `\↩`
)

// breaks says how long lines were broken.
type breaks struct {
	// width is that of the longest piece, in characters.
	width int
	// withinWords says that a terminal broke them at that width, and not a mail program between words.
	withinWords bool
	marked      bool
}

// findLineBreaks finds nodes whose lines are whole only together with the next.
func findLineBreaks(head []line) *wrapping {
	// The widths of the nodes' lines that are mended with their marks taken off, and of those mended as they are.
	var marked, plain []int
	var withinWords bool
	for i, first := range head {
		if first.mayJoin || !mayStartNode(first.text) {
			continue
		}
		pieces := head[i:min(len(head), i+maxPieces)]
		if width := (breaks{withinWords: true, marked: true}).mends(pieces); width > 0 {
			marked = append(marked, width)
		}
		if width := (breaks{}).mends(pieces); width > 0 {
			plain = append(plain, width)
		} else if width = (breaks{withinWords: true}).mends(pieces); width > 0 {
			plain = append(plain, width)
			withinWords = true
		}
	}
	var found breaks
	switch {
	case len(marked) > 0 && len(marked) >= len(plain):
		found = breaks{width: slices.Max(marked), withinWords: true, marked: true}
	case len(plain) > 0:
		// Three that end in one column, and none elsewhere, were hardly broken between words.
		aligned := len(plain) >= 3 && slices.Min(plain) == slices.Max(plain)
		found = breaks{width: slices.Max(plain), withinWords: withinWords || aligned}
	default:
		return nil
	}
	return &wrapping{"with its lines broken", func(_ *collector, next lineReader) lineReader {
		return &lineMender{next: next, breaks: found}
	}}
}

var nodeStart = regexp.MustCompile(`^\s*(?:-> |[A-Z][\w ]+ (?:on|using) )`)

// exactFigures has EXPLAIN's own number of decimals, which tells its points from the marks of a break.
var exactFigures = regexp.MustCompile(`\(cost=\d+\.\d\d\.\.\d+\.\d\d rows=\d+ width=\d+\)` +
	`(?: +\((?:never executed|actual(?: time=\d+\.\d{3}\.\.\d+\.\d{3})? rows=\d+(?:\.\d\d)? loops=\d+)\))? *$`)

func mayStartNode(text string) bool {
	if strings.Contains(text, " loops=") && strings.HasSuffix(strings.TrimRight(text, " "), ")") {
		return false
	}
	return plan.FindNode(text) >= 0 || (strings.Contains(text, " Scan ") && nodeStart.MatchString(text))
}

// mends returns the width of the longest piece if the lines, joined in this way, start with a node's; or else 0.
func (b breaks) mends(pieces []line) (width int) {
	text := pieces[0].text
	for i, piece := range pieces[1:] {
		if strings.Count(text+piece.text, "(cost=") > 1 || startsAfresh(piece.text) || isPsqlBreak(pieces[i].text, piece.text) {
			break
		}
		if b.marked {
			var marked bool
			if text, marked = cutAny(strings.CutSuffix, text, breakMarks); !marked {
				break
			}
		}
		width = max(width, utf8.RuneCountInString(pieces[i].text))
		text = b.join(text, piece.text)
		if at := plan.FindNode(text); at >= 0 && at < len(pieces[0].text) && exactFigures.MatchString(text) && isNode(strings.TrimSpace(text[at:])) {
			return width
		}
	}
	return 0
}

// isPsqlBreak reports the marks on both sides of a break, which the reader of saved plans mends within psql's borders.
func isPsqlBreak(before, after string) bool {
	_, wrapped := cutWrapped(before)
	_, continued := cutContinued(after)
	return wrapped && continued
}

func (b breaks) join(text, piece string) string {
	if b.withinWords || strings.HasSuffix(text, " ") || strings.HasPrefix(piece, " ") {
		return text + piece
	}
	if strings.HasSuffix(text, " ms") || (strings.HasSuffix(text, ":") && !isMessage(text) && isMessage(text+"  ")) {
		// A log has two spaces there.
		return text + "  " + piece
	}
	return text + " " + piece
}

// freshStart is how the lines of a plan or a log start, and the rest of a broken one hardly does.
var freshStart = regexp.MustCompile(`^(?:\t|\s*$|\s*-> |\s\s+[A-Z"{}\]]|\s*[A-Z][A-Za-z -]+:(?: |$)|\s*(?:CTE|SubPlan|InitPlan) |` + "```" + `)`)

func startsAfresh(text string) bool {
	return freshStart.MatchString(text) || rowCount.MatchString(text) || prompt.MatchString(text) || isRule(text) ||
		plan.FindNode(strings.TrimSpace(text)) == 0 || logLike.MatchString(text)
}

// lineMender joins a line to the one before if it could not have fitted there.
type lineMender struct {
	next lineReader
	breaks
	// held is the line so far, and last the width of its last piece; 0 if none is held.
	held line
	last int
}

func (m *lineMender) take(l line) {
	if m.last > 0 && l.source() == m.held.source() && m.goesOn(l.text) && len(m.held.text) < maxLineBytes {
		way := breaks{withinWords: m.withinWords && m.last == m.width}
		if m.marked {
			m.held.text, _ = cutAny(strings.CutSuffix, m.held.text, breakMarks)
		}
		m.held.text = way.join(m.held.text, l.text)
	} else {
		m.release()
		m.held = l
	}
	m.last = max(1, utf8.RuneCountInString(l.text))
}

// maxLineBytes bounds a mended line, which is copied for each piece.
const maxLineBytes = 256 << 10

func (m *lineMender) goesOn(text string) bool {
	if m.marked {
		_, marked := cutAny(strings.CutSuffix, m.held.text, breakMarks)
		return marked && m.last == m.width
	}
	if startsAfresh(text) || isRule(m.held.text) {
		return false
	}
	// A tab may have counted as eight, and a terminal's copy loses the spaces at the end.
	const slack = 8
	word, _, _ := strings.Cut(strings.TrimLeft(text, " "), " ")
	if m.withinWords {
		word = ""
	}
	return m.last+utf8.RuneCountInString(word)+slack >= m.width
}

func (m *lineMender) release() {
	if m.last > 0 {
		m.next.take(m.held)
	}
	m.last = 0
}

func (m *lineMender) pause() { m.release(); m.next.pause() }
func (m *lineMender) end()   { m.release(); m.next.end() }
