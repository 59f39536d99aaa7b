// Package chart draws small SVG charts.
//
// The markup has no style attribute, script, id or colour: everything is styled
// through classes that start with "chart". A page that shows charts inline
// serves [CSS] in its style sheet, which suits a strict content security policy.
// [Document] makes a file that carries its own styles. Both follow the reader's
// light or dark scheme. All text is escaped. Drawing changes nothing, so a chart
// may be drawn concurrently.
package chart

import (
	_ "embed"
	"fmt"
	"math"
	"strings"
)

// CSS styles inline charts. A page can override its --chart-* variables.
//
//go:embed chart.css
var CSS string

// Mark is how a series is drawn.
type Mark int

const (
	// Line joins the points.
	Line Mark = iota
	// Steps holds each point's height until the next point.
	Steps
	// Dots draws each point alone.
	Dots
	// Bars draws a bar up to each point. Several series stand side by side.
	Bars
	// LineAndDots joins the points and shows each.
	LineAndDots
	// Area fills the space under Steps.
	Area
)

// Colour is one of the palette's, from 1 to Colours.
type Colour int

const (
	// Auto takes the colour from the series' place in its chart.
	Auto Colour = 0
	// Muted is grey, for data in the background and for guide lines.
	Muted Colour = -1
	// Colours is the size of the palette.
	Colours = 8
)

// Point is a place on a chart. One that its axes cannot show (NaN, infinite,
// beyond ±1e150, or not positive on a log axis) is left out, and breaks a line.
type Point struct{ X, Y float64 }

// Series is points that are drawn alike.
type Series struct {
	// Name is the legend's entry. A series without one has none.
	Name   string
	Mark   Mark
	Colour Colour
	Dashed bool
	// Faint lets what lies beneath show through.
	Faint  bool
	Points []Point
}

// Chart is a plot with two axes.
type Chart struct {
	// Title is drawn above the plot, and names the image for screen readers.
	Title string
	// HideTitle leaves the title to screen readers, for a page with its own heading.
	HideTitle bool
	// Subtitle is a smaller line under the title.
	Subtitle string
	// Description tells a screen reader what the chart shows.
	Description string
	// Width and Height are in pixels. Zero means 640 by 320.
	Width, Height int
	X, Y          Axis
	Series        []Series
}

// SVG returns an svg element to put in a page that has [CSS].
func (c Chart) SVG() string {
	var out canvas
	width, height := c.size()
	out.open("", c.Title, c.Description, width, height)
	c.draw(&out)
	out.WriteString("</svg>")
	return out.String()
}

// Document returns an SVG file with the charts in a grid, under a heading. If
// title is empty there is no heading, and the first chart names the image.
func Document(title string, columns int, charts ...Chart) []byte {
	columns = max(min(columns, len(charts)), 1)
	var cellWidth, cellHeight, top float64
	var descriptions []string
	for _, c := range charts {
		width, height := c.size()
		cellWidth = max(cellWidth, width)
		cellHeight = max(cellHeight, height)
		descriptions = append(descriptions, strings.TrimSpace(c.Title+". "+c.Description))
	}
	name := title
	if title != "" {
		top = 40
	} else if len(charts) > 0 {
		name = charts[0].Title
	}
	width := cellWidth * float64(columns)
	height := top + cellHeight*math.Ceil(float64(len(charts))/float64(columns))

	var out canvas
	out.open(` xmlns="http://www.w3.org/2000/svg"`, name, strings.Join(descriptions, " "), width, height)
	fmt.Fprintf(&out, "<style>\n%s</style>\n", CSS)
	out.rect("chart-paper", 0, 0, width, height)
	out.text("chart-heading", padding, 27, shorten(title, (width-2*padding)/1.4))
	for i, c := range charts {
		fmt.Fprintf(&out, `<g transform="translate(%g %g)">`, cellWidth*float64(i%columns), top+cellHeight*float64(i/columns))
		c.draw(&out)
		out.WriteString("</g>\n")
	}
	out.WriteString("</svg>\n")
	return []byte(out.String())
}

func (c Chart) size() (width, height float64) {
	width, height = 640, 320
	if c.Width > 0 {
		width = float64(c.Width)
	}
	if c.Height > 0 {
		height = float64(c.Height)
	}
	return width, height
}
