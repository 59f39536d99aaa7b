// Package diagnose finds why the planner misjudges a statement. It works from the
// catalog, plain EXPLAINs of the statement's parts, and what feedback has taught the
// model; it reads no table data, and no text that it writes holds a statement's values.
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
	"github.com/pgfeedback/pgfeedback/observe"
)

// Cause is one of the advisor's causes.
type Cause string

// The causes.
const (
	Stale      Cause = "stale_statistics"
	Missing    Cause = "missing_statistics"
	Correlated Cause = "correlated_columns"
	Skewed     Cause = "skewed_values"
	Distinct   Cause = "distinct_count"
	Expression Cause = "expression"
	JoinSkew   Cause = "join_skew"
	Generic    Cause = "generic_plan"
	Unknown    Cause = "unknown"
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
	// Fixes are what may mend it, the least invasive first.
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

// Diagnosis is what was found for one shape.
type Diagnosis struct {
	// Advised is the likeliest fault, with a fix for all that are established. The fix may be empty.
	Advised Candidate
	// Candidates are for a trial, in order.
	Candidates []Candidate
	// Cases are the executions to try them on, with views unfolded.
	Cases []*observe.Observation
	// Tables are the OIDs of those whose statistics it rests on.
	Tables []uint32
	// Mended says that the planner no longer misjudges any of the cases.
	Mended bool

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

// Examiner diagnoses shapes against one reading of the catalog.
type Examiner struct {
	Observer  *observe.Observer
	Facts     *facts.Reader
	Threshold judge.Threshold
	// Since is how recent the catalog must be.
	Since time.Time
}

// Diagnose explains a shape's misjudged executions, worst first; the witnesses are
// its well-judged ones. All must have their values.
func (e *Examiner) Diagnose(ctx context.Context, cases, witnesses []*observe.Observation) (*Diagnosis, error) {
	var faults []*Fault
	var first *study
	siblings, unfolded := slices.Concat(cases, witnesses), make([]*observe.Observation, len(cases))
	for i, o := range cases {
		unfolded[i] = e.unfold(ctx, o)
	}
	for i, o := range unfolded {
		st, err := e.study(ctx, o, siblingsOf(o, cases[i], siblings, unfolded))
		if err != nil {
			return nil, err
		}
		if first == nil {
			first = st
		}
		faults = gather(faults, st.faults())
	}
	d := &Diagnosis{Advised: Candidate{Fault: first.mended()}, Mended: true}
	if len(faults) > 0 {
		d = conclude(faults)
	}
	d.Cases = unfolded
	for _, table := range first.statement.Tables {
		d.Tables = append(d.Tables, table.OID)
	}
	return d, nil
}

// siblingsOf returns the executions whose $n mean what they mean in o.
func siblingsOf(o, recorded *observe.Observation, all, unfolded []*observe.Observation) []*observe.Observation {
	if o == recorded {
		return all
	}
	return slices.DeleteFunc(slices.Clone(unfolded), func(other *observe.Observation) bool { return other.Query != o.Query })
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

// maxCandidates bounds the trials for one shape.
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
			fix = fix.With(f.advice())
		}
	}
	return fix
}

// ladder makes a fix of each step that would change anything.
func ladder(steps ...remedy.Step) (fixes []remedy.Fix) {
	for _, step := range steps {
		if !step.InPlace() {
			fixes = append(fixes, remedy.Fix{step})
		}
	}
	return fixes
}
