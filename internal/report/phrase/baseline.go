package phrase

import (
	"fmt"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor"
)

// Compared sums a comparison with a baseline up. It never calls fine what was not compared.
func Compared(c *advisor.Comparison) string {
	against := "the baseline"
	if !c.Time.IsZero() {
		against += " of " + Moment(c.Time)
	}
	var verdict string
	switch {
	case c.Compared == 0:
		verdict = "No query could be compared with " + against + "."
	case len(c.Worse) > 0:
		verdict = fmt.Sprintf("%s in %s compared with %s.", Count(len(c.Worse), "regression"), Count(c.Compared, "query"), against)
	default:
		verdict = fmt.Sprintf("No regression in %s compared with %s.", Count(c.Compared, "query"), against)
	}
	var others []string
	add := func(n int, what string) {
		if n > 0 {
			others = append(others, Whole(n)+" "+what)
		}
	}
	add(len(c.Unchecked)+len(c.Unmeasured), "not compared")
	add(len(c.Grown), "with more work for another reason")
	add(len(c.Better), "improved")
	add(len(c.New), "new")
	add(len(c.Vanished), "vanished")
	if others == nil {
		return verdict
	}
	return verdict + " Queries: " + strings.Join(others, ", ") + "."
}

// Work is what a query read in the baseline, and now.
func Work(d advisor.Difference) string {
	before, after := d.Before, d.After
	switch {
	case after.Stopped:
		return fmt.Sprintf("%s → stopped after %s", Count(before.Buffers, "buffer"), Millis(after.MS))
	case before.Stopped:
		return fmt.Sprintf("stopped after %s → %s", Millis(before.MS), Count(after.Buffers, "buffer"))
	}
	return fmt.Sprintf("%s → %s, %s → %s handled", Whole(before.Buffers), Count(after.Buffers, "buffer"), Whole(before.RowsHandled), Count(after.RowsHandled, "row"))
}

// UnpairedReason says why a query did not run.
func UnpairedReason(u advisor.Unpaired) string { return QueryReason(advisor.Query{Reason: u.Reason}) }
