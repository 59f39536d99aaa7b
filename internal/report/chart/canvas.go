package chart

import (
	"fmt"
	"html"
	"math"
	"strings"
	"unicode"
)

// canvas writes SVG elements. Classes are trusted; text is not.
type canvas struct{ strings.Builder }

func (c *canvas) open(attributes, title, description string, width, height float64) {
	fmt.Fprintf(c, `<svg%s class="chart" role="img" aria-label="%s" width="%g" height="%g" viewBox="0 0 %[3]g %[4]g"><title>%[2]s</title>`,
		attributes, escape(title), width, height)
	if description != "" {
		fmt.Fprintf(c, "<desc>%s</desc>", escape(description))
	}
}

func (c *canvas) text(class string, x, y float64, text string) {
	if text != "" {
		fmt.Fprintf(c, `<text class="%s" x="%g" y="%g">%s</text>`, class, round(x), round(y), escape(text))
	}
}

// upright writes text from the bottom up, centred on x and y.
func (c *canvas) upright(x, y float64, text string) {
	if text != "" {
		fmt.Fprintf(c, `<text class="chart-middle" transform="translate(%g %g) rotate(-90)">%s</text>`, round(x), round(y), escape(text))
	}
}

func (c *canvas) rect(class string, x, y, width, height float64) {
	fmt.Fprintf(c, `<rect class="%s" x="%g" y="%g" width="%g" height="%g"/>`, class, round(x), round(y), round(width), round(height))
}

func (c *canvas) path(class string, p *path) {
	if p.Len() > 0 {
		fmt.Fprintf(c, "<path class=\"%s\" d=\"%s\"/>\n", class, p.String())
	}
}

// path is the data of a path element.
type path struct{ strings.Builder }

// to adds a command, M or L, with its point.
func (p *path) to(command byte, x, y float64) { fmt.Fprintf(p, "%c%g %g", command, round(x), round(y)) }

func (p *path) segment(x1, y1, x2, y2 float64) {
	p.to('M', x1, y1)
	p.to('L', x2, y2)
}

// dot adds a segment of no length, which a round cap turns into a disc.
func (p *path) dot(x, y float64) {
	p.to('M', x, y)
	p.WriteString("h0")
}

func round(pixels float64) float64 { return math.Round(pixels*10) / 10 }

// escape also replaces what XML forbids even as an entity.
func escape(text string) string {
	return html.EscapeString(strings.Map(func(r rune) rune {
		if unicode.IsControl(r) || r == 0xFFFE || r == 0xFFFF {
			return ' '
		}
		return r
	}, text))
}

// characterWidth is a generous mean for the 11-pixel font, as fonts differ.
const characterWidth = 6.4

func textWidth(text string) float64 {
	var width float64
	for _, r := range text {
		width += characterWidth
		if r >= 0x2E80 { // East Asian scripts and emoji
			width += characterWidth
		}
	}
	return width
}

// shorten cuts text down to a width, ending it with an ellipsis.
func shorten(text string, width float64) string {
	if textWidth(text) <= width {
		return text
	}
	used := characterWidth
	for i, r := range text {
		used += textWidth(string(r))
		if used > width {
			return text[:i] + "…"
		}
	}
	return text
}
