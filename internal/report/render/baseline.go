package render

import (
	"fmt"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
)

// Without details, a comparison keeps to these, so that it fits a pull request's comment.
const (
	worseWithPlans = 3
	worseListed    = 20
	othersListed   = 10
)

// comparison writes what has changed since the baseline.
func (d *document) comparison(c *advisor.Comparison) {
	listSome(d, "Regressions", c.Worse, worseListed, func(i int, worse advisor.Difference) {
		d.difference(fmt.Sprintf("%d.", i+1), worse)
		if i >= worseWithPlans && !d.Details {
			return
		}
		d.plan("Plan in the baseline", worse.PlanBefore)
		d.plan("Plan now", worse.PlanAfter)
		if at := slices.IndexFunc(d.Useful, func(a Advice) bool { return slices.Contains(a.IDs(), worse.ID) }); at >= 0 && !d.Details {
			d.field("Fix", phrase.Join(phrase.Sentence(d.Useful[at].Summary), phrase.Gain(d.Useful[at].Fix)))
			d.fix(d.Useful[at])
		}
	})
	difference := func(_ int, one advisor.Difference) { d.difference("-", one) }
	listSome(d, "Not checked, though the baseline ran them", c.Unchecked, othersListed, d.unpaired)
	listSome(d, "More work, with the same plan or a larger result", c.Grown, othersListed, difference)
	listSome(d, "Improved", c.Better, othersListed, difference)
	listSome(d, "New queries", c.New, othersListed, d.unpaired)
	listSome(d, "Vanished queries", c.Vanished, othersListed, d.unpaired)
	listSome(d, "Not run in the baseline", c.Unmeasured, othersListed, d.unpaired)
}

// listSome writes a section with its first few items, or with details all.
func listSome[T any](d *document, title string, items []T, most int, write func(int, T)) {
	for i, item := range items {
		d.heading(i, title)
		if i == most && !d.Details {
			d.paragraph(fmt.Sprintf("--details adds %s more.", phrase.Whole(len(items)-most)))
			return
		}
		write(i, item)
	}
}

func (d *document) difference(marker string, one advisor.Difference) {
	d.item(marker, fmt.Sprintf("%s (%s)", phrase.Work(one), d.name(one.ID, one.Database)))
	d.statement(one.Query)
	d.field("Changed", phrase.Join(one.Changes...))
}

func (d *document) unpaired(_ int, u advisor.Unpaired) {
	title := "Not run"
	if u.Buffers != nil {
		title = phrase.Count(*u.Buffers, "buffer")
	}
	d.item("-", fmt.Sprintf("%s (%s)", title, d.name(u.ID, u.Database)))
	d.statement(u.Query)
	d.field("Why", phrase.Sentence(phrase.UnpairedReason(u)))
}
