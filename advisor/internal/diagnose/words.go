package diagnose

import (
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

func count(n float64) string { return humanize.Comma(int64(math.Round(min(n, mostRows)))) }

func some(n float64, noun string) string {
	if math.Round(n) == 1 {
		return "1 " + noun
	}
	return count(n) + " " + noun + "s"
}

func rows(n float64) string { return some(n, "row") }

// against goes on from an estimate to the true size. A size that is only supposed is never shown.
func (c rowCount) against() string {
	switch {
	case !c.Known:
		return ""
	case c.Learned:
		return " where there are about " + count(c.Rows)
	case c.AtLeast:
		return " where there are at least " + count(c.Rows)
	case math.Round(c.Rows) == 0:
		return " where there are none"
	case math.Round(c.Rows) == 1:
		return " where there is 1"
	default:
		return " where there are " + count(c.Rows)
	}
}

// because is the sentence that most evidence starts with: the cause, and then the numbers.
func because(cause, expected string) string {
	return cause + ", so the planner expects " + expected + "."
}

// expected is the planner's estimate for a term, against its true size.
func (t *term) expected(actual rowCount) string {
	if len(t.Source.Terms) > 1 {
		return rows(t.Estimate) + " for that condition alone" + actual.against()
	}
	return rows(t.Estimate) + actual.against()
}

// expectedAt is the planner's estimate for one loop of a node, against its count.
func expectedAt(c plan.Count) string {
	if c.Loops > 1 {
		return rows(c.Planner/c.Loops) + " a loop" + rowCountOf(c).against()
	}
	return rows(c.Planner) + rowCountOf(c).against()
}

func (t *table) subject(names ...string) string { return remedy.Subject(t.Table, names...) }

func (c column) subject() string { return c.Source.Table.subject(c.Name) }

// writtenSince is a sentence, after a space, on so many changed rows.
func (t *table) writtenSince(changed float64) string {
	since := "the last ANALYZE"
	if !t.Analyzed.IsZero() && !t.Children {
		since += t.Analyzed.UTC().Format(" (" + time.DateOnly + " 15:04 UTC)")
	}
	if changed < 1 {
		return " The server's counters show no change since " + since + ", but they can lag."
	}
	return fmt.Sprintf(" About %s changed since %s.", rows(changed), since)
}

// nameOf tells a join from the others of its plan by its tables.
func nameOf(n *plan.Node) string {
	const mostNamed = 4
	var aliases []string
	for below := range n.All() {
		if below.Alias != "" && n.IsJoin() {
			aliases = append(aliases, below.Alias)
		}
	}
	switch {
	case len(aliases) == 0:
		return n.Label()
	case len(aliases) > mostNamed:
		return fmt.Sprintf("%s of %s and %d more", n.Label(), strings.Join(aliases[:mostNamed-1], ", "), len(aliases)-mostNamed+1)
	default:
		return n.Label() + " of " + strings.Join(aliases, ", ")
	}
}
