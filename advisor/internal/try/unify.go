package try

import (
	"context"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
)

// maxRivals bounds the different fixes of one table that are compared with each other.
const maxRivals = 16

// byTables groups the verified subjects whose fixes are on the same tables.
func byTables(subjects []*Finding) (groups [][]*Finding) {
	for _, s := range subjects {
		if !s.Verification.Verified || len(s.Verification.Fix.Tables()) == 0 {
			continue
		}
		if i := slices.IndexFunc(groups, func(g []*Finding) bool { return sameTables(g[0].Verification.Fix, s.Verification.Fix) }); i >= 0 {
			groups[i] = append(groups[i], s)
		} else {
			groups = append(groups, []*Finding{s})
		}
	}
	return groups
}

func distinctFixes(group []*Finding) (firsts []*Finding) {
	for _, s := range group {
		if !slices.ContainsFunc(firsts, func(other *Finding) bool { return other.Verification.Fix.Same(s.Verification.Fix) }) {
			firsts = append(firsts, s)
		}
	}
	return firsts
}

// unify drops a fix wherever another, for the same cause, fixes all of its findings too.
func (v *verifier) unify(ctx context.Context, subjects []*Finding) {
	for _, group := range byTables(subjects) {
		if v.late(ctx) || v.enter(ctx, group[0]) != nil {
			continue
		}
		rivals := distinctFixes(group)
		for _, rival := range rivals[:min(len(rivals), maxRivals)] {
			kept := rival.Verification.Candidate
			for _, other := range distinctFixes(group) {
				if !v.late(ctx) && other.Verification.Fault.Cause == kept.Fault.Cause && !other.Verification.Fix.Same(kept.Fix) {
					v.replace(ctx, group, other.Verification.Fix, kept.Fix)
				}
			}
		}
	}
}

func (v *verifier) replace(ctx context.Context, group []*Finding, old, kept remedy.Fix) {
	outcomes := map[*Finding]Verification{}
	for _, s := range group {
		if !s.Verification.Fix.Same(old) {
			continue
		}
		a, err := v.attempt(ctx, s, diagnose.Candidate{Fault: s.Verification.Fault, Fix: kept})
		if err != nil || !a.holds || len(a.worse) > len(s.Verification.Figures.Worse) {
			return
		}
		outcomes[s] = a.outcome()
	}
	for s, outcome := range outcomes {
		s.Verification = outcome
	}
}

// tryTogether withdraws the verification of a fix that the table's other fixes would undo,
// as an MCV list can undo dependencies.
func (v *verifier) tryTogether(ctx context.Context, subjects []*Finding) {
	for _, group := range byTables(subjects) {
		var all remedy.Fix
		changing := 0
		for _, s := range distinctFixes(group) {
			all = all.With(s.Verification.Fix...)
			if !s.Verification.Fix.Refreshes() {
				changing++
			}
		}
		if changing == 0 || len(distinctFixes(group)) == 1 || v.late(ctx) || v.enter(ctx, group[0]) != nil {
			continue
		}
		v.Progress("trying the fixes for " + all.Tables()[0].String() + " together")
		for _, s := range group {
			if g, err := v.estimate(ctx, all, s.cases).grade(s.cases, s.Verification.Fix.Any(changesRole)); err == nil && !g.holds {
				s.Verification.Verified = false
				s.Verification.Reason = "it works alone, but not together with the other fixes for this table"
			}
		}
	}
}
