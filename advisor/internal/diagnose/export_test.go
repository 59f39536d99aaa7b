package diagnose

import (
	"fmt"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
)

// Spell lists the causes as they are ranked, the advice, and the fixes in the order of their trials.
func (d *Diagnosis) Spell() string {
	var text strings.Builder
	spell := func(fix remedy.Fix) string { return strings.Join(fix.SQL(remedy.Real{}), "; ") }
	for _, f := range d.faults {
		fmt.Fprintf(&text, "%s: %s in %s\n", [...]string{"possible", "likely", "established"}[f.strength], f.Cause, f.Blame)
	}
	fmt.Fprintf(&text, "why: %s\nadvice: %s%s\n", d.Advised.Fault.Evidence, d.Advised.Fault.Instead, spell(d.Advised.Fix))
	if bounds := d.Advised.Fault.Bounds; bounds != nil {
		fmt.Fprintf(&text, "bounds: %.0f\n", *bounds)
	}
	for _, c := range d.Candidates {
		fmt.Fprintf(&text, "try for %s: %s\n", c.Fault.Cause, spell(c.Fix))
	}
	return text.String()
}
