package observe

import (
	"time"

	"github.com/pgfeedback/pgfeedback/parser"
)

const (
	// paceRate is the observations a second that the models take once paceBurst is used up.
	paceRate  = 10_000
	paceBurst = 100_000
	// paceInterval is how often each shape is learned from whatever the others do.
	paceInterval = 100 * time.Millisecond
	paceSlots    = 1 << 12
)

// pace thins what the models learn from when a fleet floods the learner. Learning
// is the largest cost of an execution, and at such rates a hot column's window of
// feedback is overwritten several times between two fits. The observations are
// stored all the same.
type pace struct {
	// debt is how far learning had run ahead of paceRate at the time paid.
	debt float64
	paid time.Time
	// learned is indexed by shape. One that loses its slot is learned from again early.
	learned [paceSlots]struct {
		shape uint64
		at    time.Time
	}
}

func (p *pace) admits(shape uint64, now time.Time) bool {
	p.debt, p.paid = max(0, p.debt-paceRate*now.Sub(p.paid).Seconds()), now
	slot := &p.learned[shape%paceSlots]
	if p.debt < paceBurst {
		p.debt++
	} else if slot.shape == shape && now.Sub(slot.at) < paceInterval {
		return false
	}
	slot.shape, slot.at = shape, now
	return true
}

// worthLearning never thins what has the planner's estimate to be scored against,
// or a DELETE, from which the model learns which rows are gone.
func (d *delivery) worthLearning(c *candidate) bool {
	return d.awaited || c.observation.Explained() || c.statement.Shape.Command == parser.Delete ||
		d.pace.admits(c.query.Shape, d.started)
}
