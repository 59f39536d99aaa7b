package verify

import (
	"context"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
)

// maxRivals bounds the different fixes of one table that are compared with each other.
const maxRivals = 16

// byTables groups the verified subjects whose fixes are on the same tables.
func byTables(subjects []*Subject) (groups [][]*Subject) {
	for _, s := range subjects {
		if !s.Outcome.Verified || len(s.Outcome.Fix.Tables()) == 0 {
			continue
		}
		if i := slices.IndexFunc(groups, func(g []*Subject) bool { return sameTables(g[0].Outcome.Fix, s.Outcome.Fix) }); i >= 0 {
			groups[i] = append(groups[i], s)
		} else {
			groups = append(groups, []*Subject{s})
		}
	}
	return groups
}

func distinctFixes(group []*Subject) (firsts []*Subject) {
	for _, s := range group {
		if !slices.ContainsFunc(firsts, func(other *Subject) bool { return other.Outcome.Fix.Same(s.Outcome.Fix) }) {
			firsts = append(firsts, s)
		}
	}
	return firsts
}

// unify drops a fix wherever another, for the same cause, fixes all of its findings too.
func (l *lab) unify(ctx context.Context, subjects []*Subject) {
	for _, group := range byTables(subjects) {
		rivals := distinctFixes(group)
		for _, rival := range rivals[:min(len(rivals), maxRivals)] {
			kept := rival.Outcome.Candidate
			for _, other := range distinctFixes(group) {
				if ctx.Err() == nil && other.Outcome.Fault.Cause == kept.Fault.Cause && !other.Outcome.Fix.Same(kept.Fix) {
					l.replace(ctx, group, other.Outcome.Fix, kept.Fix)
				}
			}
		}
		l.copies.Tidy(ctx)
	}
}

func (l *lab) replace(ctx context.Context, group []*Subject, old, kept remedy.Fix) {
	outcomes := map[*Subject]Outcome{}
	for _, s := range group {
		if !s.Outcome.Fix.Same(old) {
			continue
		}
		a, err := l.attempt(ctx, s, diagnose.Candidate{Fault: s.Outcome.Fault, Fix: kept})
		if err != nil || !a.holds || len(a.worse) > len(s.Outcome.Figures.Worse) {
			return
		}
		outcomes[s] = a.outcome()
	}
	for s, outcome := range outcomes {
		s.Outcome = outcome
	}
}

// tryTogether withdraws the verification of a fix that the table's other fixes would undo,
// as an MCV list can undo dependencies.
func (l *lab) tryTogether(ctx context.Context, subjects []*Subject) {
	for _, group := range byTables(subjects) {
		var all remedy.Fix
		changing := 0
		for _, s := range distinctFixes(group) {
			all = all.With(s.Outcome.Fix...)
			if !s.Outcome.Fix.Refreshes() {
				changing++
			}
		}
		if changing == 0 || len(distinctFixes(group)) == 1 || ctx.Err() != nil {
			continue
		}
		l.Progress("trying the fixes for " + all.Tables()[0].String() + " together")
		for _, s := range group {
			if g, err := l.try(ctx, all, s.cases).grade(s.cases, s.Outcome.Fix.Any(func(t remedy.Traits) bool { return t.Role != "" })); err == nil && !g.holds {
				s.Outcome.Verified = false
				s.Outcome.Reason = "it works alone, but not together with the other fixes for this table"
			}
		}
		l.copies.Tidy(ctx)
	}
}
