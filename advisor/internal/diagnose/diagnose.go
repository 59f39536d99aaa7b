// Package diagnose finds the lowest node of a plan that adds error, and why the planner
// misestimates it. The node is stated as a small query of its own, which is studied with the
// catalog, plain EXPLAINs of its parts, and what the model has learned. Only CountNodes reads
// table data, and no text that the package writes holds a statement's values.
package diagnose

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/observe"
)

// Cause is one of the advisor's causes.
type Cause string

// The causes.
const (
	Stale       Cause = "stale_statistics"
	Missing     Cause = "missing_statistics"
	Correlated  Cause = "correlated_columns"
	Skewed      Cause = "skewed_values"
	Distinct    Cause = "distinct_count"
	Expression  Cause = "expression"
	JoinSkew    Cause = "join_skew"
	Generic     Cause = "generic_plan"
	OrderedScan Cause = "ordered_scan"
	FixedGuess  Cause = "fixed_guess"
	Unknown     Cause = "unknown"
)

// strength is how far the evidence for a Fault goes.
type strength uint8

const (
	// possible faults are worth a trial, and are never reported without one.
	possible strength = iota
	// likely faults fit the evidence; the first is reported if none is established.
	likely
	// established faults are there, whatever else is.
	established
)

// Fault is one reason for a misestimate.
type Fault struct {
	Cause           Cause
	Blame, Evidence string
	// Fixes are what may fix it, the least invasive first.
	Fixes []remedy.Fix
	// Instead, if set, is the advice as long as no trial has shown one of the Fixes to help.
	Instead string
	// Teachable says that statistics written from feedback can do what ANALYZE cannot.
	Teachable bool
	// Bounds are the smallest and the largest size of a skewed join.
	Bounds *[2]float64

	strength strength
	// weight orders faults of equal strength: the factor that it explains, or a rank below.
	weight float64
	// guess is the fix that is likeliest to do, if that is not the first.
	guess remedy.Fix
}

// The weights of faults that outrank any factor.
const (
	guessWeight = 1e9 * (iota + 1)
	staleWeight
	missingWeight
	genericWeight
)

// Suspected reports whether there is evidence for the fault even without a trial.
func (f *Fault) Suspected() bool { return f.strength > possible }

// advice is the fix to give without a trial, if any.
func (f *Fault) advice() remedy.Fix {
	switch {
	case f.Instead != "" || len(f.Fixes) == 0:
		return nil
	case f.guess != nil:
		return f.guess
	default:
		return f.Fixes[0]
	}
}

// Candidate is a fix with the fault that it would prove.
type Candidate struct {
	Fault *Fault
	Fix   remedy.Fix
}

// Diagnosis is what was found for one normalized query.
type Diagnosis struct {
	// Advised is the likeliest fault, with a fix for all that are established. The fix may be empty.
	Advised Candidate
	// Candidates are for a trial, in order.
	Candidates []Candidate
	// Cases are the blamed nodes as executions to try them on. A node that SQL cannot state has none.
	Cases []*observe.Observation
	// Tables are the OIDs of those whose statistics it rests on.
	Tables []uint32
	// Fixed says that the planner no longer misestimates any of the cases.
	Fixed bool

	faults []*Fault
}

// Beside returns the advised fault with a word of another, whose fix it needs as well.
func (d *Diagnosis) Beside(other *Fault) *Fault {
	first := *d.Advised.Fault
	if first.strength != established || first.Cause == other.Cause {
		return other
	}
	first.Evidence += fmt.Sprintf(" A trial shows a second cause behind it: %s in %s.", other.Cause.words(), other.Blame)
	return &first
}

func (c Cause) words() string { return strings.ReplaceAll(string(c), "_", " ") }

// Without returns the likeliest fault once a trial has ruled some causes out.
func (d *Diagnosis) Without(refuted map[Cause]bool) *Fault {
	if i := slices.IndexFunc(d.faults, func(f *Fault) bool { return f.Suspected() && !refuted[f.Cause] }); i >= 0 {
		return d.faults[i]
	}
	return &Fault{Cause: Unknown, Evidence: "The catalog pointed to " + d.faults[0].Cause.words() + ", but a trial on a copy of the table ruled that out."}
}

// Examiner diagnoses plans against one reading of the catalog. Without an upstream it goes by the plans alone.
type Examiner struct {
	Observer  *observe.Observer
	Facts     *facts.Reader
	Threshold judge.Threshold
	// Since is how recent the catalog must be.
	Since time.Time

	structures map[*catalog.Table]structure
}

// Diagnose explains a normalized query's misestimated executions, worst first, of which it
// needs the Execution, Plan and Counts. The witnesses are its well-estimated ones.
func (e *Examiner) Diagnose(ctx context.Context, cases []*Assessment, witnesses []*observe.Observation) (*Diagnosis, error) {
	siblings := slices.Clone(witnesses)
	for _, a := range cases {
		siblings = append(siblings, a.Execution)
	}
	var accounts []*account
	var faults []*Fault
	for _, a := range cases {
		found, err := e.read(ctx, a).explain(ctx, siblings)
		if err != nil {
			return nil, err
		}
		accounts = append(accounts, found)
		faults = gather(faults, found.faults)
	}
	d := &Diagnosis{Advised: Candidate{Fault: accounts[0].fixed}, Fixed: true}
	if len(faults) > 0 {
		d = conclude(faults)
	}
	for _, a := range accounts {
		for _, table := range a.tables {
			if !slices.Contains(d.Tables, table.OID) {
				d.Tables = append(d.Tables, table.OID)
			}
		}
		// Other values may go wrong at another node, which the advised fix is not about.
		advised := len(a.faults) == 0 || a.faults[0].Blame == faults[0].Blame
		if a.testable != nil && (advised || (len(d.Cases) > 0 && a.testable.Query == d.Cases[0].Query)) {
			d.Cases = append(d.Cases, a.testable)
		}
	}
	return d, nil
}

// gather adds a case's faults to those of the worse cases. Where only a milder case
// has anything to say, that goes first.
func gather(faults, more []*Fault) []*Fault {
	if len(faults) > 0 && len(more) > 0 && faults[0].Cause == Unknown && more[0].strength == established {
		faults, more = more, faults
	}
	for _, f := range more {
		i := slices.IndexFunc(faults, func(g *Fault) bool { return g.Cause == f.Cause && g.Blame == f.Blame })
		if i < 0 {
			faults = append(faults, f)
			continue
		}
		faults[i].strength = max(faults[i].strength, f.strength)
		faults[i].Fixes = append(faults[i].Fixes, f.Fixes...)
	}
	return faults
}

// maxCandidates bounds the trials for one normalized query.
const maxCandidates = 24

func conclude(faults []*Fault) *Diagnosis {
	d := &Diagnosis{Advised: Candidate{faults[0], withEstablished(faults[0].advice(), faults[0], faults)}, faults: faults}
	tried := map[string]bool{}
	offer := func(fault *Fault, fix remedy.Fix) {
		if key := strings.Join(fix.SQL(remedy.Real{}), ";"); !tried[key] && len(tried) < maxCandidates {
			tried[key], d.Candidates = true, append(d.Candidates, Candidate{fault, fix})
		}
	}
	// ANALYZE alone is the least that can be done, so it goes first whatever is suspected.
	for _, f := range faults {
		if len(f.Fixes) > 0 && f.Fixes[0].Refreshes() {
			offer(f, f.Fixes[0])
		}
	}
	for _, f := range faults {
		for _, fix := range f.Fixes {
			offer(f, fix)
			if whole := withEstablished(fix, f, faults); faults[0].strength == established {
				offer(faults[0], whole)
			} else {
				offer(f, whole)
			}
		}
	}
	return d
}

func withEstablished(fix remedy.Fix, own *Fault, faults []*Fault) remedy.Fix {
	for _, f := range faults {
		if f != own && f.strength == established {
			fix = fix.With(f.advice()...)
		}
	}
	return fix
}

// ladder makes a fix of each step that would change anything.
func ladder(steps ...remedy.Step) (fixes []remedy.Fix) {
	for _, step := range steps {
		if !remedy.InPlace(step) {
			fixes = append(fixes, remedy.Fix{step})
		}
	}
	return fixes
}
