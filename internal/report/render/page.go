package render

import (
	"strings"

	"golang.org/x/text/width"

	"github.com/pgfeedback/pgfeedback/internal/report/safetext"
)

// leastRoom is the columns that text gets however far it is indented.
const leastRoom = 20

// page is wrapped text. All that is written to it is made safe for a terminal.
type page struct {
	strings.Builder
	width int
}

// hanging wraps text after a label, under whose end the later lines hang.
func (p *page) hanging(label, text string) {
	p.wrap(label, strings.Repeat(" ", columns(label)), strings.Fields(safetext.Line(text)), true)
}

// codeLine wraps SQL only between its tokens, and keeps a comment one, so that it can be pasted.
func (p *page) codeLine(label, line string) {
	indent := strings.Repeat(" ", columns(label))
	if sql, isComment := strings.CutPrefix(line, commentMark); isComment {
		p.wrap(label+commentMark, indent+commentMark+"  ", sqlWords(sql), false)
	} else {
		p.wrap(label, indent+"  ", sqlWords(line), false)
	}
}

func (p *page) wrap(first, rest string, words []string, splitLong bool) {
	room := max(p.width-columns(rest), leastRoom)
	line := first
	empty := true
	for _, word := range words {
		parts := []string{word}
		if splitLong {
			parts = pieces(word, room)
		}
		for _, piece := range parts {
			switch {
			case empty:
				line += piece
			case columns(line)+1+columns(piece) > p.width:
				p.WriteString(line + "\n")
				line = rest + piece
			default:
				line += " " + piece
			}
			empty = false
		}
	}
	if !empty {
		p.WriteString(line + "\n")
	}
}

// pieces cuts text into parts of at most room columns.
func pieces(text string, room int) (parts []string) {
	var start, used int
	for i, r := range text {
		used += runeColumns(r)
		if used > room {
			parts = append(parts, text[start:i])
			start = i
			used = runeColumns(r)
		}
	}
	return append(parts, text[start:])
}

// clip makes text safe, and cuts it to room columns.
func clip(text string, room int) string {
	text = safetext.Line(text)
	if columns(text) <= room {
		return text
	}
	return pieces(text, room-1)[0] + "…"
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
