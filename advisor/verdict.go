package advisor

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/advisor/internal/verify"
	"github.com/pgfeedback/pgfeedback/parser"
)

// verdict is a finding's diagnosis, and the verification if there was one. It is stored with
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
	// Fixed says that the planner has since come to judge all cases well.
	Fixed bool `json:"mended,omitempty"`
	// Failed says that the Evidence only tells why there is no diagnosis.
	Failed bool `json:"failed,omitempty"`
	// Tried says that it comes from a Report with Verify.
	Tried bool `json:"tried,omitempty"`
	// Timing is set if it comes from a Report with Replay.
	Timing *timed `json:"timing,omitempty"`
	Basis  basis  `json:"basis"`
}

// timed is what a replay adds to a verdict, besides the figures in its Fix.
type timed struct {
	Time      time.Time `json:"time"`
	SavedMS   float64   `json:"saved_ms,omitempty"`
	QueryID   int64     `json:"query_id,omitempty"`
	PlanAfter *PlanNode `json:"plan_after,omitempty"`
	// IndexedOutline is that of the plan with the advised index, as in check.
	IndexedOutline uint64 `json:"indexed_outline,omitempty"`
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

const notTried = "it has not been tried: report --verify does that"

func undiagnosed(reason string) *verdict {
	return &verdict{Cause: Unknown, Failed: true, Evidence: "It has not been diagnosed " + reason + ".", Fix: Fix{Summary: "None without a diagnosis"}}
}

const refusedSummary = "No statistic helps: the server refuses the one that would"

// verdictOf words a fault and its untried fix.
func verdictOf(c diagnose.Candidate, database string) *verdict {
	if !c.Fix.Doubtful() {
		return wordVerdict(c, database)
	}
	v := wordVerdict(diagnose.Candidate{Fault: c.Fault}, database)
	v.Fix.Summary = "None that the server is sure to accept: report --verify tries what there is"
	return v
}

func wordVerdict(c diagnose.Candidate, database string) *verdict {
	v := &verdict{Cause: Cause(c.Fault.Cause), Blame: c.Fault.Blame, Evidence: c.Fault.Evidence, Fix: Fix{Summary: c.Fault.Instead}}
	if bounds := c.Fault.Bounds; bounds != nil {
		v.Bounds = &JoinBounds{Smallest: bounds[0], Largest: bounds[1]}
	}
	words := c.Fix.Words()
	notes := words.Notes
	if len(c.Fix) > 0 {
		v.Fix = Fix{Summary: words.Summary, Warnings: words.Warnings, SQL: c.Fix.SQL(remedy.Real{}), Undo: c.Fix.Undo(), Unverified: notTried}
		for _, step := range c.Fix {
			v.Family += xxhash.Sum64String(database + "\x00" + step.Traits().Key)
			v.Strength += step.Traits().Strength
		}
		v.HasValues = c.Fix.HasValues()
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

// verdictAfter words the outcome of a verification.
func verdictAfter(outcome verify.Outcome, database string) *verdict {
	var v *verdict
	switch {
	case outcome.Figures != nil || outcome.Accepted:
		v = wordVerdict(outcome.Candidate, database)
	case slices.ContainsFunc(outcome.Refused, outcome.Fix.Includes):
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
		v.Fix.Note = strings.TrimSpace("It makes the estimates of other recorded queries worse, and no fix without that was found. " + v.Fix.Note)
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
	// A measured speed-up outlasts a change of the catalog for a while: the change may be the
	// fix itself, and then the speed-up is what the traffic is held against.
	stillTimed := old.Timing != nil && !old.Fixed && (sameGround || (old.Fix.Speedup != nil && time.Since(old.Timing.Time) < sampleLifetime))
	if v.Timing == nil && (v.Fixed || stillTimed || (stillVerified && !verifiedAnew)) {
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
	hidden.Family = 0
	hidden.Basis.Suspicion = 0
	hidden.Tried = false
	hidden.Timing = nil
	hidden.Fix = Fix{Summary: v.Fix.Summary, Note: "Its SQL has constants of the statement, which are withheld: write it with the expression as the application has it."}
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
		v := cmp.Or(r.Verdict, undiagnosed("yet"))
		f := &findings[i]
		f.Cause = v.Cause
		f.Blame = v.Blame
		f.Evidence = v.Evidence
		f.Fix = v.Fix
		switch {
		case v.Fixed && r.Life.Active():
			f.Fix = Fix{Summary: "Nothing more: the planner now estimates it well, and the finding resolves when the statement runs again"}
		case r.usesAdvisedIndex():
			f.Fix = Fix{Summary: "Nothing more: its plan uses the advised index, and the finding resolves when the statement is seen to be faster"}
		case r.advises() && v.Proof == nil && v.Timing == nil:
			// Guesses at one setting become one piece of advice; a verification is of its own SQL only.
			shared := strongest[v.Family].Fix
			f.Fix.Summary = shared.Summary
			f.Fix.SQL = shared.SQL
			f.Fix.Undo = shared.Undo
		}
		f.Fix = f.Fix.clone()
		if v.Timing != nil {
			f.PlanAfter = v.Timing.PlanAfter
		}
		if v.Timing != nil && v.Timing.QueryID != 0 {
			f.QueryID = strconv.FormatInt(v.Timing.QueryID, 10)
		}
		if v.Bounds != nil {
			f.JoinBounds = new(*v.Bounds)
		}
		if v.Proof != nil {
			f.Proof = new(*v.Proof)
			f.Proof.Worse = slices.Clone(v.Proof.Worse)
		}
	}
}

// clone lets a caller change its report without changing the ledger.
func (f Fix) clone() Fix {
	f.SQL = append([]string{}, f.SQL...)
	f.Undo = slices.Clone(f.Undo)
	f.Warnings = slices.Clone(f.Warnings)
	f.Settings = maps.Clone(f.Settings)
	if f.Speedup != nil {
		f.Speedup = new(*f.Speedup)
	}
	return f
}

func (r *record) advises() bool {
	return r.Verdict != nil && !r.Verdict.Fixed && len(r.Verdict.Fix.SQL) > 0 && r.state().Active()
}
