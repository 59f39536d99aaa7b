package chart

import (
	"fmt"
	"math"
	"slices"
)

const (
	padding    = 12
	lineHeight = 16
	swatch     = 22
	// manyDots is the number from which dots are drawn small.
	manyDots = 150
)

// frame is the plot's area, with a ruler on two sides.
type frame struct{ x, y ruler }

func (c Chart) draw(out *canvas) {
	width, height := c.size()
	top := c.drawHeader(out, width)
	bottom := height - padding - lineHeight
	if c.X.Label != "" {
		bottom -= lineHeight
	}
	f := c.newFrame(width, top, max(bottom, top+1))
	f.drawAxes(out, width)
	middle := (f.x.from + f.x.to) / 2
	out.text("chart-middle", middle, height-padding, shorten(c.X.Label, f.x.to-f.x.from))
	out.upright(padding+8, (f.y.from+f.y.to)/2, shorten(c.Y.Label, f.y.from-f.y.to))

	slot := c.barSlot()
	bar := 0
	for i, s := range c.Series {
		if s.Mark == Bars {
			f.drawBars(out, s, s.class(i), slot, bar, c.barSeries())
			bar++
			continue
		}
		if s.Mark == Area {
			f.drawArea(out, s, s.class(i))
			continue
		}
		if s.Mark != Dots {
			f.drawLine(out, s, s.class(i))
		}
		if s.Mark == Dots || s.Mark == LineAndDots {
			f.drawDots(out, s, s.class(i))
		}
	}
}

func (s Series) class(index int) string {
	class := fmt.Sprintf("chart-%d", index%Colours+1)
	if s.Colour > 0 {
		class = fmt.Sprintf("chart-%d", (s.Colour-1)%Colours+1)
	} else if s.Colour == Muted {
		class = "chart-muted"
	}
	if s.Faint {
		class += " chart-faint"
	}
	return class
}

func (s Series) lineClass() string {
	if s.Dashed {
		return "chart-line chart-dashed "
	}
	return "chart-line "
}

// drawHeader writes the titles and the legend, and returns where the plot may start.
func (c Chart) drawHeader(out *canvas, width float64) float64 {
	y := 4.0
	room := width - 2*padding
	if c.Title != "" && !c.HideTitle {
		y += lineHeight + 2
		out.text("chart-title", padding, y, shorten(c.Title, room/1.2))
	}
	if c.Subtitle != "" {
		y += lineHeight
		out.text("chart-subtitle", padding, y, shorten(c.Subtitle, room))
	}
	x := math.Inf(1)
	for i, s := range c.Series {
		if s.Name == "" {
			continue
		}
		name := shorten(s.Name, room-swatch)
		if x+swatch+textWidth(name) > width-padding {
			x = padding
			y = y + lineHeight + 1
		}
		s.drawSwatch(out, s.class(i), x, y-4)
		out.text("chart-legend", x+swatch, y, name)
		x += swatch + textWidth(name) + padding
	}
	return y + padding + 2
}

func (s Series) drawSwatch(out *canvas, class string, x, y float64) {
	var p path
	switch s.Mark {
	case Bars, Area:
		out.rect("chart-bars "+class, x+5, y-5, 10, 10)
	case Dots:
		p.dot(x+10, y)
		out.path("chart-dots "+class, &p)
	default:
		p.segment(x, y, x+swatch-6, y)
		out.path(s.lineClass()+class, &p)
	}
}

func (c Chart) shows(p Point) bool { return c.X.shows(p.X) && c.Y.shows(p.Y) }

func (c Chart) newFrame(width, top, bottom float64) frame {
	var xs, ys []float64
	slot := c.barSlot()
	for _, s := range c.Series {
		for _, p := range s.Points {
			if !c.shows(p) {
				continue
			}
			xs = append(xs, p.X)
			ys = append(ys, p.Y)
			if s.Mark == Bars { // a bar needs room around it and a floor to stand on
				xs = append(xs, p.X-slot/2, p.X+slot/2)
				ys = append(ys, 0, p.Y/2)
			}
		}
	}
	y := newRuler(c.Y, ys, int((bottom-top)/28), true)
	y.from, y.to = bottom, top
	var labels float64
	for _, t := range y.ticks {
		labels = max(labels, textWidth(t.label))
	}
	left := padding + min(labels, width/3) + 6
	if c.Y.Label != "" {
		left += lineHeight
	}
	right := max(width-padding-6, left+1)
	x := newRuler(c.X, xs, int((right-left)/64), false)
	x.from, x.to = left, right
	return frame{x, y}
}

func (f *frame) drawAxes(out *canvas, width float64) {
	var grid, axis path
	for _, t := range f.y.ticks {
		y := f.y.pixel(t.at)
		grid.segment(f.x.from, y, f.x.to, y)
		out.text("chart-end", f.x.from-6, y+4, shorten(t.label, width/3))
	}
	axis.segment(f.x.from, f.y.from, f.x.to, f.y.from)
	taken := math.Inf(-1) // labels that would overlap are left out
	for _, t := range f.x.ticks {
		x := f.x.pixel(t.at)
		label := t.label
		axis.segment(x, f.y.from, x, f.y.from+4)
		if n := len(f.x.Categories); n > 0 {
			label = shorten(label, max((f.x.to-f.x.from)/float64(n)-4, 8*characterWidth))
		}
		half := textWidth(label) / 2
		x = max(min(x, width-half-2), half+2)
		if x-half >= taken {
			out.text("chart-middle", x, f.y.from+lineHeight, label)
			taken = x + half + 4
		}
	}
	out.path("chart-grid", &grid)
	out.path("chart-axis", &axis)
}

func (f *frame) place(p Point) (x, y float64, shown bool) {
	return round(f.x.pixel(p.X)), round(f.y.pixel(p.Y)), f.x.shows(p.X) && f.y.shows(p.Y)
}

func (f *frame) drawLine(out *canvas, s Series, class string) {
	var line path
	var run []Point // in pixels
	for _, p := range append(slices.Clip(s.Points), Point{X: math.NaN()}) {
		x, y, shown := f.place(p)
		if !shown {
			line.polyline(run)
			run = run[:0]
			continue
		}
		if s.Mark == Steps && len(run) > 0 {
			run = append(run, Point{x, run[len(run)-1].Y})
		}
		run = append(run, Point{x, y})
	}
	out.path(s.lineClass()+class, &line)
}

// drawArea stands on the floor wherever a point's height cannot be shown.
func (f *frame) drawArea(out *canvas, s Series, class string) {
	var outline []Point
	level := f.y.from
	for _, p := range s.Points {
		x, y, shown := f.place(p)
		if !shown {
			y = f.y.from
		}
		if f.x.shows(p.X) {
			outline = append(outline, Point{x, level}, Point{x, y})
			level = y
		}
	}
	if len(outline) > 0 {
		var area path
		area.polyline(append(outline, Point{outline[len(outline)-1].X, f.y.from}))
		out.path("chart-bars "+class, &area)
	}
}

// polyline leaves out points that lie on the way between their neighbours.
func (p *path) polyline(points []Point) {
	if len(points) == 0 {
		return
	}
	p.dot(points[0].X, points[0].Y)
	for from := 0; from < len(points)-1; {
		to := from + 1
		for to+1 < len(points) && to-from < 200 && straight(points[from:to+2]) {
			to++
		}
		p.to('L', points[to].X, points[to].Y)
		from = to
	}
}

// straight reports whether all points are within a fifth of a pixel of the
// segment from the first to the last.
func straight(points []Point) bool {
	a, b := points[0], points[len(points)-1]
	dx, dy := b.X-a.X, b.Y-a.Y
	for _, p := range points {
		along := min(max(((p.X-a.X)*dx+(p.Y-a.Y)*dy)/max(dx*dx+dy*dy, 1e-9), 0), 1)
		if math.Hypot(a.X+along*dx-p.X, a.Y+along*dy-p.Y) > 0.2 {
			return false
		}
	}
	return true
}

// drawDots draws one dot to a patch of pixels, which bounds the markup's size.
func (f *frame) drawDots(out *canvas, s Series, class string) {
	var dots path
	drawn := map[[2]int]bool{}
	for _, p := range s.Points {
		x, y, shown := f.place(p)
		if patch := [2]int{int(x / 1.5), int(y / 1.5)}; shown && !drawn[patch] {
			drawn[patch] = true
			dots.dot(x, y)
		}
	}
	if len(s.Points) >= manyDots {
		class += " chart-many"
	}
	out.path("chart-dots "+class, &dots)
}

func (c Chart) barSeries() (n int) {
	for _, s := range c.Series {
		if s.Mark == Bars {
			n++
		}
	}
	return n
}

// barSlot is the least distance along X between bars, or 1 if there is none.
func (c Chart) barSlot() float64 {
	var xs []float64
	for _, s := range c.Series {
		for _, p := range s.Points {
			if s.Mark == Bars && c.shows(p) {
				xs = append(xs, p.X)
			}
		}
	}
	slices.Sort(xs)
	xs = slices.Compact(xs)
	if len(xs) < 2 || len(c.X.Categories) > 0 {
		return 1
	}
	slot := math.Inf(1)
	for i := 1; i < len(xs); i++ {
		slot = min(slot, xs[i]-xs[i-1])
	}
	return slot
}

// drawBars draws the index-th of count series that share each slot.
func (f *frame) drawBars(out *canvas, s Series, class string, slot float64, index, count int) {
	floor := f.y.pixel(max(f.y.low, 0))
	for _, p := range s.Points {
		if x, y, shown := f.place(p); shown {
			group := min(1.6*(f.x.pixel(p.X+slot/2)-x), 56*float64(count))
			width := group / float64(count)
			out.rect("chart-bars "+class, x-group/2+width*float64(index), min(y, floor), max(width, 1), math.Abs(floor-y))
		}
	}
}
