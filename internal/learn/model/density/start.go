package density

import (
	"math"
	"slices"
)

// This file picks where the search starts. On the log scale a cell with next to
// no rows has next to no slope, and a jump is first taken for a gentle trend, so
// the search would not find the largest corrections by itself.

// start sets x. The counts' residuals must be those of the prior.
func (f *fit) start() {
	f.startOutside()
	n, counted := len(f.cells), make([]bool, len(f.cells))
	for i := range f.counts {
		c := &f.counts[i]
		switch {
		case !c.exact():
		case c.Filter.Point() || c.Filter.Op == IsNull:
			cell := c.spans[0].from
			if counted[cell] = true; math.Abs(c.residual) > 3 {
				f.x[n+int(cell)] = math.Log((c.Rows + traceRows) / c.Size / f.cells[cell].fraction)
			}
		case c.Filter.Op == Range && c.Rows == 0 && c.residual > 2:
			for cell := c.spans[0].from; cell < c.spans[0].to; cell++ {
				f.x[cell] = -c.residual
			}
		}
	}
	for i := range f.counts {
		if c := &f.counts[i]; c.Filter.Op == In && !c.Indirect {
			f.startListed(c, counted)
		}
	}
}

// startOutside puts rows beyond the ends past which they are sought.
func (f *fit) startOutside() {
	if !f.prior.Ranged() {
		return
	}
	for i, c := range f.cells {
		if !c.single && f.sought(i) {
			f.x[i] = max(math.Log(f.prior.rows), 0)
		}
	}
}

// startListed gives the rows that a list's known values cannot explain to its others.
func (f *fit) startListed(c *count, counted []bool) {
	n, left := len(f.cells), c.Rows/c.Size
	unknown := slices.DeleteFunc(slices.Clone(c.spans), func(s span) bool {
		known := counted[s.from] || f.cells[s.from].common
		if known {
			left -= f.cells[s.from].fraction * math.Exp(f.x[n+int(s.from)])
		}
		return known
	})
	for _, s := range unknown {
		if factor := left / float64(len(unknown)) / f.cells[s.from].fraction; factor > 20 && left > c.Rows/c.Size/4 {
			f.x[n+int(s.from)] = math.Log(factor)
		}
	}
}
