package advisor

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/try"
	"github.com/pgfeedback/pgfeedback/parser"
)

// verdict is a finding's diagnosis, and the verification if there was one. It is stored with
// the record and never changed in place.
type verdict struct {
	Cause    Cause       `json:"cause"`
	Blame    string      `json:"blame,omitempty"`
	Evidence string      `json:"evidence"`
	Bounds   *JoinBounds `json:"bounds,omitempty"`
	advised
	Proof *Proof `json:"proof,omitempty"`

	// Fixed says that the planner has since come to judge all cases well.
	Fixed bool `json:"mended,omitempty"`
	// Failed says that the Evidence only tells why there is no diagnosis.
	Failed bool `json:"failed,omitempty"`
	// Tried says that it comes from a Report with Verify.
	Tried bool  `json:"tried,omitempty"`
	Basis basis `json:"basis"`
	// FormerTiming is only read, from a store of format 2.
	FormerTiming *formerTiming `json:"timing,omitempty"`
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

// sameAs reports that nothing has changed by the time of a later basis.
func (b basis) sameAs(later basis) bool {
	if b.Revision.Worst != later.Revision.Worst {
		return false
	}
	if b.Catalog == 0 { // Format 1 hashed otherwise.
		return !later.Analyzed.After(b.Time)
	}
	return b.Catalog == later.Catalog && b.Suspicion == later.Suspicion
}

const (
	notTried       = "report --verify tries it"
	refusedSummary = "No statistic helps: the server refuses the one that would, or it fails on a row of the table"
)

func undiagnosed(reason string) *verdict {
	v := &verdict{Cause: Unknown, Failed: true, Evidence: "It has not been diagnosed " + reason + "."}
	v.Fix.Summary = "No fix is known without a diagnosis"
	return v
}

// verdictOf words a fault and its untried fix.
func verdictOf(c diagnose.Candidate, database string) *verdict {
	if !c.Fix.Doubtful() {
		return wordVerdict(c, database)
	}
	v := wordVerdict(diagnose.Candidate{Fault: c.Fault}, database)
	v.Fix.Summary = "Run report --verify: the statistics that would help may be refused, or fail on some row"
	return v
}

func wordVerdict(c diagnose.Candidate, database string) *verdict {
	v := &verdict{Cause: Cause(c.Fault.Cause), Blame: c.Fault.Blame, Evidence: c.Fault.Evidence}
	if bounds := c.Fault.Bounds; bounds != nil {
		v.Bounds = &JoinBounds{Smallest: bounds[0], Largest: bounds[1]}
	}
	v.Fix.Summary = c.Fault.Instead
	if len(c.Fix) > 0 {
		v.advised = word(c.Fix, database)
		v.Fix.Unverified = notTried
	}
	if c.Fault.Teachable {
		v.Fix.note(fmt.Sprintf("Where ANALYZE does not help or does not last, `pgfeedback teach --database %s` gives the planner what was learned of the column.", shellWord(database)))
	}
	return v
}

func shellWord(word string) string {
	if parser.QuoteIdentifier(word) == word && !strings.Contains(word, "$") {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}

// verdictAfter words the outcome of a verification.
func verdictAfter(outcome try.Verification, database string) *verdict {
	var v *verdict
	switch {
	case outcome.Figures != nil:
		v = wordVerdict(outcome.Candidate, database)
	case len(outcome.Fix) > 0 && slices.ContainsFunc(outcome.Refused, outcome.Fix.Includes):
		v = wordVerdict(diagnose.Candidate{Fault: outcome.Fault}, database)
		v.Fix.Summary = refusedSummary
	default:
		v = verdictOf(outcome.Candidate, database)
	}
	v.Tried = true
	v.Fix.Verified = outcome.Verified
	if len(v.Fix.SQL) > 0 {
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
		v.Fix.Summary = cmp.Or(v.Fix.Summary, "No statistic helps: those that were tried did not fix the estimate, or spoiled others")
	case len(figures.Worse) > 0:
		v.Fix.note("It makes the estimates of other recorded queries worse, and no fix without that was found.")
	}
	return v
}

// merged returns the verdict to keep, of a new one and that on record. A
// verification outlasts later diagnoses that say the same on the same grounds.
func (v *verdict) merged(old *verdict) *verdict {
	if old == nil || old.Failed {
		return v
	}
	kept := *old
	if v.Failed {
		if v.Tried && len(old.Fix.SQL) > 0 && !old.Fix.Verified {
			kept.Fix.Unverified = v.Fix.Unverified
		}
		return &kept
	}
	sameGround := old.Basis.sameAs(v.Basis)
	stillVerified := old.Tried && sameGround && !old.Fixed
	verifiedAnew := v.Tried && (v.Proof != nil || old.Proof == nil)
	if v.Fixed || (stillVerified && !verifiedAnew) {
		kept.Basis = v.Basis
		kept.Fixed = v.Fixed
		return &kept
	}
	return v
}

// withoutValues is the verdict as it may be stored and shown when values are hidden.
func (v *verdict) withoutValues() *verdict {
	if v == nil || !v.HasValues {
		return v
	}
	hidden := *v
	hidden.advised, hidden.Basis.Suspicion, hidden.Tried = v.advised.withoutValues(), 0, false
	return &hidden
}
