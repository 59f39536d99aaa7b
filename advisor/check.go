package advisor

import (
	"fmt"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

// check sums up a look at a query's plan. It holds for that plan, those statistics and that latency.
type check struct {
	Time time.Time `json:"time"`
	// Ran says that the plan was run, by a replay or by the client whose log has it.
	Ran bool `json:"ran,omitempty"`
	// Clean says that every node was checked and none is far off. If not, Reason says why.
	Clean  bool   `json:"clean,omitempty"`
	Reason string `json:"reason,omitempty"`
	// Unreplayable says that the Reason is why a replay failed, and NeedsLogin that any would.
	Unreplayable bool `json:"unreplayable,omitempty"`
	NeedsLogin   bool `json:"needs_login,omitempty"`
	// Harmless says that a node is still misestimated in the faster plan that a fix gave it.
	Harmless bool `json:"harmless,omitempty"`
	// Outline hashes the plan's nodes. Replanned says that it has changed, and has not yet run as fast as before.
	Outline   uint64 `json:"outline,omitempty"`
	Replanned bool   `json:"replanned,omitempty"`
	// UsualMS is the latency that the check holds for. Only a run of the plan raises it.
	UsualMS float64 `json:"usual_ms,omitempty"`

	// cursor is the ledger's when a Report last had it made; the model may have learned since.
	cursor uint64
}

func (c *check) take(a *diagnose.Assessment) {
	c.Clean, c.Reason = a.Complete && a.Blamed == nil, a.Reason
	c.Outline = outlineOf(a.Plan)
}

func outlineOf(p *plan.Plan) uint64 {
	hash := xxhash.New()
	for node := range p.Root.All() {
		_, _ = fmt.Fprint(hash, node.Type, node.Relation, node.Index, len(node.Children))
	}
	return hash.Sum64()
}

// outranks reports that a run still says more than a later plain EXPLAIN, which may have failed.
func (c check) outranks(later check, analyzed time.Time) bool {
	samePlan := later.Outline == 0 || later.Outline == c.Outline
	return c.Ran && samePlan && !analyzed.After(c.Time) && later.Time.Sub(c.Time) < sampleLifetime
}

// after carries over what a plain EXPLAIN cannot know.
func (c check) after(earlier check) check {
	c.UsualMS = earlier.UsualMS
	c.Replanned = earlier.Replanned || (earlier.Outline != 0 && c.Outline != 0 && c.Outline != earlier.Outline)
	if earlier.Unreplayable && !c.Clean && c.Outline != 0 {
		c.Unreplayable, c.Reason = true, earlier.Reason
	}
	return c
}

// holdAgainst ends a clean check if the query has become slower: right row counts say nothing of
// how many rows a plan reads to find them. With a new plan, one slow execution is enough.
func (c *check) holdAgainst(t *traffic) {
	const factor, marginMS, replannedFactor, replannedMarginMS = 4, 5, 2, 1
	var reason string
	switch {
	case !c.Clean || c.UsualMS == 0:
		return
	case c.Replanned && t.LastMS[0] > replannedFactor*c.UsualMS+replannedMarginMS:
		reason = "its plan has changed and it has become slower; --replay counts the new plan"
	case t.usualMS() > factor*c.UsualMS+marginMS:
		reason = "it has become slower since it was checked; --replay counts its plan"
	default:
		return
	}
	c.Clean, c.Ran, c.Reason = false, false, reason
}
