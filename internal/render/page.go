package render

import (
	"strings"

	"golang.org/x/text/width"

	"github.com/pgfeedback/pgfeedback/internal/safetext"
)

// page is wrapped text. All that is written to it is made safe for a terminal.
type page struct {
	strings.Builder
	width int
}

func (p *page) gap() { p.WriteByte('\n') }

// paragraph wraps text after a label, under whose end the later lines hang.
func (p *page) paragraph(label, text string) {
	p.wrap(label, strings.Repeat(" ", columns(label)), strings.Fields(safetext.Line(text)), true)
}

// statement wraps SQL only between its tokens, so that it can be pasted.
func (p *page) statement(indent, sql string) {
	p.wrap(indent, indent+"  ", sqlWords(sql+";"), false)
}

func (p *page) wrap(first, rest string, words []string, splitLong bool) {
	room := max(p.width-columns(rest), 20)
	line, empty := first, true
	for _, word := range words {
		for _, piece := range pieces(word, room, splitLong) {
			if !empty && columns(line)+1+columns(piece) > p.width {
				p.WriteString(line + "\n")
				line, empty = rest, true
			}
			if !empty {
				line += " "
			}
			line, empty = line+piece, false
		}
	}
	if !empty {
		p.WriteString(line + "\n")
	}
}

func pieces(word string, room int, split bool) (parts []string) {
	start, used := 0, 0
	for i, r := range word {
		if used += runeColumns(r); split && used > room {
			parts, start, used = append(parts, word[start:i]), i, runeColumns(r)
		}
	}
	return append(parts, word[start:])
}

func columns(text string) (n int) {
	for _, r := range text {
		n += runeColumns(r)
	}
	return n
}

func runeColumns(r rune) int {
	if kind := width.LookupRune(r).Kind(); kind == width.EastAsianWide || kind == width.EastAsianFullwidth {
		return 2
	}
	return 1
}

// Abridge keeps a long query's start and its end, where the predicates are.
func Abridge(query string, most int) string {
	runes := []rune(query)
	if len(runes) <= most {
		return query
	}
	return string(runes[:most/4]) + " … " + string(runes[len(runes)-(most-most/4-3):])
}
