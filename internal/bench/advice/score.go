package main

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor"
)

// tally counts the cases of one kind of fault, or of all.
type tally struct {
	planted, diagnosed, tried, verified, held int
	worst                                     float64
}

func (c *plantedCase) right(f *advisor.Finding) bool { return f != nil && f.Cause == c.fault.cause }

func count(n *int, holds bool) {
	if holds {
		*n++
	}
}

func (t *tally) add(c *plantedCase) {
	t.planted++
	count(&t.diagnosed, c.right(c.diagnosed))
	count(&t.tried, c.right(c.tried))
	count(&t.verified, c.verified())
	count(&t.held, c.verified() && c.after <= 2)
	t.worst = max(t.worst, c.after)
}

func (t tally) row(name string) string {
	return fmt.Sprintf("| %s | %d | %d | %d | %d | %d | %.2f |\n", name, t.planted, t.diagnosed, t.tried, t.verified, t.held, t.worst)
}

// score prints the figures, and returns the targets that were missed. A planted case
// that is not flagged counts as a wrong cause.
func (b *bench) score(out io.Writer) error {
	var text strings.Builder
	var all tally
	text.WriteString("| fault | planted | right cause | after verification | verified | held | worst q-error after |\n|---|---|---|---|---|---|---|\n")
	for i := range faults {
		var own tally
		for _, c := range b.cases {
			if c.fault == &faults[i] {
				own.add(c)
				all.add(c)
			}
		}
		text.WriteString(own.row(faults[i].name))
	}
	text.WriteString(all.row("all") + "\n")
	alarms := 0
	for _, c := range b.cases {
		if c.fault == nil && c.diagnosed != nil {
			alarms++
		}
		text.WriteString(c.describe(b.verbose))
	}
	fmt.Fprintf(&text, "\nPostgreSQL %d, seed %d: %d findings on %d healthy normalized queries; %d normalized queries observed; verifying took %.1f s.\n",
		b.server.Major(), b.seed, alarms, b.healthy, b.shapes, b.verifying.Seconds())
	_, err := io.WriteString(out, text.String())
	missed := func(is bool, target string) {
		if is {
			err = errors.Join(err, errors.New("missed: "+target))
		}
	}
	missed(100*min(all.diagnosed, all.tried) < 95*all.planted, "the right cause in 95%")
	missed(all.held < all.verified, "every verified fix reaches q-error 2")
	missed(alarms > 0, "no finding on a healthy normalized query")
	missed(b.shapes != len(b.cases), "every statement is observed as a normalized query of its own")
	return err
}

// describe tells of a case that fell short in any way, or of any that is planted.
func (c *plantedCase) describe(always bool) string {
	switch {
	case c.fault == nil && c.diagnosed == nil:
		return ""
	case c.fault == nil:
		return fmt.Sprintf("- False alarm at q-error %.1f: `%s`\n", c.before, c.spelled())
	case c.diagnosed == nil || c.tried == nil:
		return fmt.Sprintf("- Not flagged at q-error %.1f with %.0f rows (%s): `%s`\n", c.before, c.rows, c.fault.name, c.spelled())
	case !always && c.right(c.diagnosed) && c.right(c.tried) && ((c.verified() && c.after <= 2) || c.fault.cause == advisor.JoinSkew):
		return ""
	}
	fix := c.tried.Fix
	return fmt.Sprintf("- %s, `%s`: %s, then %s, q-error %.1f. %s %s. %s\n", c.fault.name, c.tried.Query, c.diagnosed.Cause, c.tried.Cause,
		c.before, c.diagnosed.Evidence, fix.Summary, fix.Unverified)
}
