package diagnose

import (
	"cmp"
	"slices"
)

// support is how well the evidence bears a fault out.
type support uint8

const (
	// conceivable faults are worth a trial, and are never reported without one.
	conceivable support = iota
	// remaining is what is left when nothing else explains the error.
	remaining
	// weak evidence is also found where the cause is another.
	weak
	// fitting evidence points to this cause.
	fitting
	// shown faults are there, whatever else is. Their fixes are all advised together.
	shown
)

// supportIf is the support given a condition; without it a fault is only conceivable.
func supportIf(condition bool, s support) support {
	if condition {
		return s
	}
	return conceivable
}

// doubts are what a fault's finder cannot see.
type doubts struct {
	// uncounted: the rows that it goes by are the model's.
	uncounted bool
	// indirect: the error is in something else than the rows that it goes by.
	indirect bool
	// rightForValues: only the generic plan is wrong.
	rightForValues bool
}

// rank orders faults, the likeliest first. It alone weighs one against another.
//
// Doubts first limit a fault's support. The better supported goes first. Among equals a cause
// goes before those that it would mask: a generic plan looks at no statistics of the values,
// missing or stale statistics make all else about a column meaningless, and a constant stands
// in for statistics. Then the fault that explains more of the error wins, and last the one
// that was found first, so that a column goes before its table.
func rank(faults []*Fault) {
	for _, f := range faults {
		// That statistics are lacking is a fact of the catalog, and needs no count.
		if f.doubts.uncounted && f.Cause != Missing {
			f.support = min(f.support, fitting)
		}
		if f.doubts.rightForValues || (f.doubts.indirect && f.Cause != Missing && f.Cause != Expression) {
			f.support = conceivable
		}
	}
	// A constant is the planner's last resort, so it is certain only if nothing else is wrong.
	mendable := func(f *Fault) bool {
		return f.Cause != FixedGuess && (f.support == shown || (f.Cause == Missing && f.Suspected()))
	}
	for _, f := range faults {
		if f.Cause == FixedGuess && slices.ContainsFunc(faults, mendable) {
			f.support = min(f.support, fitting)
		}
	}
	precedence := func(f *Fault) int {
		if f.support == weak {
			// Nearly every table has some writes and every two filters some correlation.
			return slices.Index([]Cause{Skewed, FixedGuess}, f.Cause)
		}
		return slices.Index([]Cause{Expression, FixedGuess, Stale, Missing, Generic}, f.Cause)
	}
	slices.SortStableFunc(faults, func(a, b *Fault) int {
		order := cmp.Or(cmp.Compare(b.support, a.support), cmp.Compare(precedence(b), precedence(a)))
		if a.support == weak {
			return order
		}
		return cmp.Or(order, cmp.Compare(b.factor, a.factor))
	})
}

// merged adds an execution's faults to those of the worse executions. Where only a milder
// one has anything to say, that goes first.
func merged(faults, more []*Fault) []*Fault {
	if len(faults) > 0 && faults[0].Cause == Unknown && more[0].support == shown {
		faults, more = slices.Clone(more), faults
	}
	for _, f := range more {
		i := slices.IndexFunc(faults, func(g *Fault) bool { return g.Cause == f.Cause && g.Blame == f.Blame })
		if i < 0 {
			faults = append(faults, f)
			continue
		}
		faults[i].support = max(faults[i].support, f.support)
		faults[i].proposed.fixes = append(faults[i].proposed.fixes, f.proposed.fixes...)
	}
	return faults
}
