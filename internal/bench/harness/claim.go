package harness

import (
	"fmt"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/parser"
)

// Normalize spells a statement as a report names its query.
func Normalize(sql string) (string, error) {
	normalized, err := parser.Normalize(sql, parser.Options{MergeLists: true})
	if err != nil {
		return "", err
	}
	return normalized.Text, nil
}

// Claim is what a report says of one query. The zero value says nothing.
type Claim struct {
	Cause advisor.Cause
	advisor.Fix
}

// Claims has the findings and the slow queries, by normalized query.
func Claims(report *advisor.Report) map[string]Claim {
	claims := map[string]Claim{}
	for _, f := range report.Findings {
		claims[f.Query] = Claim{f.Cause, f.Fix}
	}
	for _, q := range report.Slow {
		claims[q.Query] = Claim{q.Cause, q.Fix}
	}
	return claims
}

// Faster reports whether a gain is promised, as measured or as projected.
func (c Claim) Faster() bool { return c.Speedup != nil || c.Projected != nil }

// Scripted reports whether the script alone carries out the whole fix.
func (c Claim) Scripted() bool {
	return len(c.SQL) > 0 && c.Withheld == "" && c.Rewrite == nil && len(c.Settings) == 0
}

// Promise words the gain for a table's cell.
func (c Claim) Promise() string {
	var promise string
	switch {
	case c.Speedup != nil:
		promise = phrase.Change(c.Speedup.BeforeMS, c.Speedup.AfterMS)
	case c.Projected != nil:
		promise = phrase.Change(c.Projected.BeforeMS, c.Projected.AfterMS) + ", projected"
	default:
		return ""
	}
	switch {
	case c.Withheld != "":
		return promise + ", withheld"
	case c.Rewrite != nil:
		return promise + ", by a rewrite"
	case len(c.Settings) > 0:
		return promise + ", by settings"
	}
	return promise
}

// Tally counts the promises of each kind, and those that held.
type Tally struct {
	Measured, MeasuredHeld   int
	Projected, ProjectedHeld int
}

// Add counts a claim that was applied.
func (t *Tally) Add(c Claim, held bool) {
	kept := 0
	if held {
		kept = 1
	}
	switch {
	case c.Speedup != nil:
		t.Measured++
		t.MeasuredHeld += kept
	case c.Projected != nil:
		t.Projected++
		t.ProjectedHeld += kept
	}
}

// Broken counts the promises that did not hold.
func (t Tally) Broken() int { return t.Measured - t.MeasuredHeld + t.Projected - t.ProjectedHeld }

func (t Tally) String() string {
	return fmt.Sprintf("%d of %d measured speed-ups and %d of %d projected ones held", t.MeasuredHeld, t.Measured, t.ProjectedHeld, t.Projected)
}
