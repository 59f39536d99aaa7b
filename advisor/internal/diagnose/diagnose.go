// Package diagnose finds the lowest node of a plan that adds error, and why the planner
// misestimates it. No text that it writes holds a statement's values. Data moves one way:
//
//	assess   counts for a plan's nodes                       assess.go, count.go, learn.go
//	gather   the node as a small query, and catalog facts    bind.go, gather*.go
//	find     what may be wrong, and what speaks for it       origin.go, find*.go
//	rank     one order of those faults                       rank.go
//	propose  the fixes for each                              propose*.go
//
// Only the first two touch the database, and only CountNodes reads table data. The rest is
// a function of the evidence (evidence.go), and is tested from the files in testdata.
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

func (c Cause) words() string { return strings.ReplaceAll(string(c), "_", " ") }

// Fault is one reason for a misestimate.
type Fault struct {
	Cause Cause
	// The first sentence of Evidence says why by itself.
	Blame, Evidence string
	// Instead, if set, is the advice as long as no trial has shown a fix to help.
	Instead string
	// Teachable says that statistics written from feedback can do what ANALYZE cannot.
	Teachable bool
	// Bounds are the smallest and the largest size of a skewed join.
	Bounds *[2]float64

	// What rank goes by: factor is the part of the error that it explains, if that is known.
	support support
	factor  float64
	doubts  doubts
	// flaw is what the proposal goes by.
	flaw     flaw
	proposed proposal
}

// Suspected reports whether there is evidence for the fault even without a trial.
func (f *Fault) Suspected() bool { return f.support > conceivable }

// Candidate is a fix with the fault that it would prove.
type Candidate struct {
	Fault *Fault
	Fix   remedy.Fix
}

// Diagnosis is what was found for one normalized query.
type Diagnosis struct {
	// Advised is the likeliest fault, with a fix for all that are shown. The fix may be empty.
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
	if first.support != shown || first.Cause == other.Cause {
		return other
	}
	first.Evidence += fmt.Sprintf(" A trial shows a second cause: %s in %s.", other.Cause.words(), other.Blame)
	return &first
}

// Without returns the likeliest fault once a trial has ruled some causes out.
func (d *Diagnosis) Without(refuted map[Cause]bool) *Fault {
	if i := slices.IndexFunc(d.faults, func(f *Fault) bool { return f.Suspected() && !refuted[f.Cause] }); i >= 0 {
		return d.faults[i]
	}
	return &Fault{Cause: Unknown, Evidence: "The cause is not known. It looked like " + d.faults[0].Cause.words() + ", but a trial ruled that out."}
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
// needs the Execution, Plan and Counts.
func (e *Examiner) Diagnose(ctx context.Context, cases []*Assessment, wellEstimated []*observe.Observation) (*Diagnosis, error) {
	executions := slices.Clone(wellEstimated)
	for _, a := range cases {
		executions = append(executions, a.Execution)
	}
	var all []*evidence
	for _, a := range cases {
		gathered, err := e.bind(ctx, a).gather(ctx, executions)
		if err != nil {
			return nil, err
		}
		all = append(all, gathered)
	}
	return diagnose(all), nil
}

// diagnose needs no database.
func diagnose(cases []*evidence) *Diagnosis {
	var faults []*Fault
	found := make([][]*Fault, len(cases))
	for i, e := range cases {
		if e.fixed == nil {
			found[i] = e.faults()
			faults = merged(faults, found[i])
		}
	}
	d := &Diagnosis{Advised: Candidate{Fault: cases[0].fixed}, Fixed: true}
	if len(faults) > 0 {
		d = &Diagnosis{Advised: Candidate{faults[0], withShown(faults[0].advice(), faults[0], faults)}, Candidates: candidates(faults), faults: faults}
	}
	for i, e := range cases {
		for _, t := range e.allTables() {
			if !slices.Contains(d.Tables, t.OID) {
				d.Tables = append(d.Tables, t.OID)
			}
		}
		// Other values may go wrong at another node, which the advised fix is not about.
		advised := len(found[i]) == 0 || found[i][0].Blame == faults[0].Blame
		if e.testable(found[i]) && (advised || (len(d.Cases) > 0 && e.execution.Query == d.Cases[0].Query)) {
			d.Cases = append(d.Cases, e.execution)
		}
	}
	return d
}
