package advisor

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/proof"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/parser"
)

// verdict is a finding's diagnosis, and the proof if there was one. It is stored with
// the record and never changed in place.
type verdict struct {
	Cause    Cause       `json:"cause"`
	Blame    string      `json:"blame,omitempty"`
	Evidence string      `json:"evidence"`
	Bounds   *JoinBounds `json:"bounds,omitempty"`
	Fix      Fix         `json:"fix"`
	Proof    *Proof      `json:"proof,omitempty"`

	// Family is equal for fixes that differ only in Strength, such as in a target.
	Family   uint64  `json:"family,omitempty"`
	Strength float64 `json:"strength,omitempty"`
	// Refreshes says that the fix does no more for the planner than ANALYZE.
	Refreshes bool `json:"refreshes,omitempty"`
	// HasValues says that the SQL holds constants of the statement.
	HasValues bool `json:"has_values,omitempty"`
	// Mended says that the planner has since come to judge all cases well.
	Mended bool `json:"mended,omitempty"`
	// Failed says that the Evidence only tells why there is no diagnosis.
	Failed bool `json:"failed,omitempty"`
	// Tried says that it comes from a Report with Verify.
	Tried bool  `json:"tried,omitempty"`
	Basis basis `json:"basis"`
}

// basis is what a verdict was drawn from.
type basis struct {
	Time     time.Time `json:"time"`
	Revision revision  `json:"revision"`
	Tables   []uint32  `json:"tables"`
	stamp
	// Suspicion hashes what the diagnosis said before any trial.
	Suspicion uint64 `json:"suspicion"`
}

const notTried = "it has not been tried: report --verify does that"

func undiagnosed(reason string) *verdict {
	return &verdict{Cause: Unknown, Failed: true, Evidence: "It has not been diagnosed " + reason + ".", Fix: Fix{Summary: "None without a diagnosis"}}
}

// verdictOf words a fault and its fix.
func verdictOf(c diagnose.Candidate, database string) *verdict {
	v := &verdict{Cause: Cause(c.Fault.Cause), Blame: c.Fault.Blame, Evidence: c.Fault.Evidence, Fix: Fix{Summary: c.Fault.Instead}}
	if bounds := c.Fault.Bounds; bounds != nil {
		v.Bounds = &JoinBounds{Smallest: bounds[0], Largest: bounds[1]}
	}
	notes := c.Fix.Notes()
	if len(c.Fix) > 0 {
		v.Fix = Fix{Summary: c.Fix.Summary(), SQL: c.Fix.SQL(remedy.Real{}), Unverified: notTried}
		v.Family, v.Strength, v.HasValues = xxhash.Sum64String(database+"\x00"+c.Fix.Family()), c.Fix.Strength(), c.Fix.HasValues()
		v.Refreshes = c.Fix.Refreshes()
	}
	if c.Fault.Teachable {
		notes = append(notes, fmt.Sprintf("Where ANALYZE does not help or does not last, `pgfeedback teach --database %s` gives the planner what was learned of the column.", shellWord(database)))
	}
	v.Fix.Note = strings.Join(notes, " ")
	return v
}

func shellWord(word string) string {
	if parser.QuoteIdentifier(word) == word && !strings.Contains(word, "$") {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}

// verdictAfter words the outcome of a proof.
func verdictAfter(outcome proof.Outcome, database string) *verdict {
	v := verdictOf(outcome.Candidate, database)
	v.Tried = true
	if v.Fix.Verified = outcome.Verified; len(v.Fix.SQL) > 0 {
		v.Fix.Unverified = outcome.Reason
	}
	figures := outcome.Figures
	if figures == nil {
		return v
	}
	v.Proof = &Proof{
		Time: time.Now(), Method: figures.Method, QErrorBefore: rounded(figures.Before, 1), QErrorAfter: rounded(figures.After, 1),
		Others: figures.Others, Worse: []Regression{},
	}
	for _, r := range figures.Worse {
		v.Proof.Worse = append(v.Proof.Worse, Regression{Query: r.Query, QErrorBefore: rounded(r.Before, 1), QErrorAfter: rounded(r.After, 1)})
	}
	switch {
	case len(v.Fix.SQL) == 0:
		v.Fix.Summary = cmp.Or(v.Fix.Summary, "No statistic helps: those that were tried did not mend the estimate, or spoiled others")
	case len(figures.Worse) > 0:
		v.Fix.Note = strings.TrimSpace("It makes the estimates of other recorded queries worse, and no fix without that was found. " + v.Fix.Note)
	}
	return v
}

// over returns the verdict to keep, of a new one and that on record.
func (v *verdict) over(old *verdict) *verdict {
	if old == nil || old.Failed {
		return v
	}
	sameGround := old.Basis.Catalog == v.Basis.Catalog && old.Basis.Revision.Worst == v.Basis.Revision.Worst && old.Basis.Suspicion == v.Basis.Suspicion
	kept := *old
	switch {
	case v.Failed && v.Tried && len(old.Fix.SQL) > 0 && !old.Fix.Verified:
		kept.Fix.Unverified = v.Fix.Unverified
		return &kept
	case v.Failed:
		return old
	case v.Mended, old.Tried && sameGround && !old.Mended && (!v.Tried || v.Proof == nil && old.Proof != nil):
		kept.Basis, kept.Mended = v.Basis, v.Mended
		return &kept
	}
	return v
}

// withoutValues is the verdict as it may be stored when values are hidden.
func (v *verdict) withoutValues() *verdict {
	if v == nil || !v.HasValues {
		return v
	}
	hidden := *v
	hidden.Family, hidden.Basis.Suspicion, hidden.Tried = 0, 0, false
	hidden.Fix = Fix{Summary: v.Fix.Summary, Note: "The SQL holds constants of the statement, which are not stored; it is back when the statement has run again."}
	return &hidden
}

// describeVerdicts fills in the findings, which parallel the records.
func describeVerdicts(records []*record, findings []Finding) {
	strongest := map[uint64]*verdict{}
	for _, r := range records {
		if v := r.Verdict; r.advises() && (strongest[v.Family] == nil || v.Strength > strongest[v.Family].Strength) {
			strongest[v.Family] = v
		}
	}
	for i, r := range records {
		v, f := cmp.Or(r.Verdict, undiagnosed("yet")), &findings[i]
		f.Cause, f.Blame, f.Evidence, f.Fix = v.Cause, v.Blame, v.Evidence, v.Fix
		switch {
		case v.Mended && r.Life.Active():
			f.Fix = Fix{Summary: "Nothing more: the planner now judges it well, and the finding resolves when the statement runs again"}
		case r.advises() && v.Proof == nil:
			// Guesses at one setting become one piece of advice; a proof is of its own SQL only.
			shared := strongest[v.Family].Fix
			f.Fix.Summary, f.Fix.SQL = shared.Summary, shared.SQL
		}
		f.Fix.SQL = append([]string{}, f.Fix.SQL...)
		if v.Bounds != nil {
			f.JoinBounds = new(*v.Bounds)
		}
		if v.Proof != nil {
			f.Proof = new(*v.Proof)
			f.Proof.Worse = slices.Clone(v.Proof.Worse)
		}
	}
}

func (r *record) advises() bool {
	return r.Verdict != nil && !r.Verdict.Mended && len(r.Verdict.Fix.SQL) > 0 && r.state().Active()
}
