package density

import (
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/synopsis"
	"github.com/pgfeedback/pgfeedback/synopsis/kinds"
)

// Compaction says what a fitted distribution is stored in.
type Compaction struct {
	Kind kinds.Kind
	// Budget is in numbers. Up to a fifth goes to the ticks of the axis.
	Budget int
}

// slots is how many equal parts the synopsis sees of the interval between ticks.
//
// Synopses take a bucket's values to be evenly spaced, and minimise absolute
// error. On the column's own axis they would spend nothing on a long thin tail,
// where relative errors are made; so they get an axis that is fine where the
// density changes, and slots on it for values.
const slots = 3

func (f *fit) compact(into Compaction) *Distribution {
	p := f.prior
	d := &Distribution{
		scale: p.scale, rows: p.rows, nulls: f.fraction[len(f.fraction)-1], heavyBelow: []float64{0},
		spacing: p.spacing, low: p.low, high: p.high, usual: p.usual, bias: 1, shownLow: f.shownLow, shownHigh: f.shownHigh,
	}
	for i, c := range f.cells[:len(f.cells)-1] {
		if c.single {
			d.heavy = append(d.heavy, f.edges[i])
			d.heavyBelow = append(d.heavyBelow, d.heavyBelow[len(d.heavyBelow)-1]+f.fraction[i])
		} else {
			d.rest += f.fraction[i]
		}
	}
	d.others = max(p.others-float64(len(d.heavy)-len(p.heavy)), d.rest/max(p.usual, 1e-12)/4, 1)
	if p.scale != Nominal {
		d.ticks, d.restBelow = f.curve(d)
		d.summarise(into)
		d.countOthers()
	}
	return d
}

// curve returns the rest's distribution function on d's squeezed axis.
func (f *fit) curve(d *Distribution) (ticks, below []float64) {
	last := len(f.cells) - 2
	start, _ := d.squeeze(f.edges[1])
	ticks, below = []float64{start - f.reach(0, 1, f.edges[1]-f.floor), start}, []float64{0, f.fraction[0]}
	for i := 1; i <= last; i++ {
		if f.cells[i].single {
			continue
		}
		n := len(ticks) - 1
		at, _ := d.squeeze(f.edges[i+1])
		if i == last {
			at = ticks[n] + f.reach(last, -1, f.ceiling-f.edges[last])
		}
		if at > ticks[n] {
			ticks, below = append(ticks, at), append(below, below[n]+f.fraction[i])
		} else {
			below[n] += f.fraction[i]
		}
	}
	return ticks, below
}

// summarise replaces the exact curve by ticks and a synopsis.
func (d *Distribution) summarise(into Compaction) {
	ticks := chooseTicks(d.ticks, d.restBelow, into.Budget/5, 1/d.rows)
	points, before := make([]synopsis.Point, 0, slots*len(ticks)), 0.0
	for i := 1; i < len(ticks); i++ {
		for slot := 1.0; slot <= slots; slot++ {
			after := d.restUpTo(ticks[i-1] + (ticks[i]-ticks[i-1])*slot/slots)
			rows := max(after-before, 0) * d.rows
			points = append(points, synopsis.Point{Value: float64(len(points)), Frequency: rows, Weight: 1 / (rows + 1)})
			before = after
		}
	}
	// Neither step fails on validated options; the exact curve would then stay.
	data, err := synopsis.NewDistribution(points)
	if err != nil {
		return
	}
	compact, err := kinds.Build(into.Kind, data, into.Budget-len(ticks), kinds.Options{})
	if err != nil {
		return
	}
	d.ticks, d.restBelow, d.compact = ticks, nil, compact
	d.rest = d.restUpTo(math.Inf(1))
}

// chooseTicks picks at most limit of xs, by splitting again and again where the
// curve ys is farthest from straight for the rows involved. row is one row's share.
func chooseTicks(xs, ys []float64, limit int, row float64) []float64 {
	type piece struct {
		from, to, split int
		gain            float64
	}
	measure := func(from, to int) piece {
		p := piece{from: from, to: to}
		slope := (ys[to] - ys[from]) / (xs[to] - xs[from])
		for i := from + 1; i < to; i++ {
			off := ys[i] - ys[from] - slope*(xs[i]-xs[from])
			if gain := off * off / (min(ys[i]-ys[from], ys[to]-ys[i]) + math.Abs(off) + row); gain > p.gain {
				p.split, p.gain = i, gain
			}
		}
		return p
	}
	pieces := []piece{measure(0, len(xs)-1)}
	for len(pieces) < limit-1 {
		best := 0
		for i := range pieces {
			if pieces[i].gain > pieces[best].gain {
				best = i
			}
		}
		p := pieces[best]
		if p.gain < row/100 {
			break
		}
		pieces[best] = measure(p.from, p.split)
		pieces = append(pieces, measure(p.split, p.to))
	}
	ticks := append(make([]float64, 0, len(pieces)+1), xs[0])
	for _, p := range pieces {
		ticks = append(ticks, xs[p.to])
	}
	slices.Sort(ticks)
	return ticks
}
