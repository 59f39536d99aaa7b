package diagnose

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

// faults lists what may be wrong, the likeliest first, each with its fixes.
func (e *evidence) faults() []*Fault {
	o := e.origin()
	var faults []*Fault
	if o != nil && o.kind == inRows {
		faults = e.guesses(o)
	}
	if e.Query != nil {
		faults = append(faults, e.queryFaults(o != nil && o.kind == inOrder)...)
	}
	if o != nil {
		faults = append(faults, e.planFaults(o)...)
	}
	faults = present(faults...)
	rank(faults)
	if len(faults) == 0 || !faults[0].Suspected() {
		faults = slices.Insert(faults, 0, e.unknown(o))
	}
	for _, f := range faults {
		f.propose(e)
		if o != nil {
			f.Evidence += e.consequences(o, f) + e.caveats(o, f)
		}
	}
	return faults
}

// present leaves out the finders that had nothing to report.
func present(faults ...*Fault) []*Fault {
	return where(faults, func(f *Fault) bool { return f != nil })
}

// testable reports whether a trial on the execution's rows says anything. For an ordered scan it does
// only if its filter is at fault.
func (e *evidence) testable(faults []*Fault) bool {
	ofFilter := func(f *Fault) bool { return f.doubts.indirect && f.Suspected() }
	o := e.origin()
	return e.execution != nil && (o == nil || o.kind != inOrder || slices.ContainsFunc(faults, ofFilter))
}

func (q *query) genericIsOff() bool {
	return q.GenericRows > 0 && q.Threshold.Misestimated(q.GenericRows, q.Actual.Truth)
}

// queryFaults looks at the statistics. They bear only indirectly on an ordered scan: fewer rows
// may match than were planned, or they may lie late in the order.
func (e *evidence) queryFaults(indirect bool) (faults []*Fault) {
	q := e.Query
	generic, forValues := q.genericIsOff(), q.Actual.QError(q.Estimate)
	switch {
	case generic && forValues <= off:
	case q.Grouped:
		faults = q.groupFaults()
	default:
		faults = q.rowFaults(q.Estimate, q.Actual)
	}
	for _, t := range q.Tables {
		// Counters lag, are reset and stay still on a standby.
		faults = append(faults, &Fault{
			Cause: Stale, Blame: t.String(), flaw: outdated{table: t, teachable: true},
			Evidence: fmt.Sprintf("The statistics of %s are out of date: fresh ones give a better estimate.", t.Name),
		})
	}
	faults = present(faults...)
	for _, f := range faults {
		f.doubts.uncounted = f.doubts.uncounted || q.Actual.Learned
		f.doubts.indirect = f.doubts.indirect || indirect
		f.doubts.rightForValues = generic && q.Actual.Known && q.Threshold.Right(q.Estimate, q.Actual.Truth)
	}
	if !generic {
		return faults
	}
	// Where the plan for the values is as wrong, the statistics are the first thing to fix.
	return append(faults, genericFault(supportIf(forValues*off <= q.Actual.QError(q.GenericRows), shown), customPlans{},
		fmt.Sprintf("The server ran its generic plan, which expects %s whatever the values. For these values it would expect %s.", rows(q.GenericRows), count(q.Estimate))))
}

func genericFault(s support, fix flaw, evidence string) *Fault {
	return &Fault{Cause: Generic, Blame: "the prepared statement's generic plan", support: s, flaw: fix, Evidence: evidence}
}

// planFaults are those that need no query.
func (e *evidence) planFaults(o *origin) (faults []*Fault) {
	if e.Obstacle != "" {
		for _, t := range e.Tables {
			if f := t.neglected(); f != nil {
				f.support = conceivable
				faults = append(faults, f)
			}
		}
	}
	if o.kind == inIndexCond && e.tree.Parameterized(o.Node) {
		faults = append(faults, &Fault{
			Cause: JoinSkew, Blame: o.Node.Label(), support: remaining, flaw: indexKeyAndFilter,
			Evidence: "The keys that the join looks up have far more rows than the average key.",
		})
	}
	if o.ordered != nil {
		faults = append(faults, e.orderedScan(o.ordered))
	}
	switch {
	case e.Query != nil && e.Query.genericIsOff():
	case e.OtherPlanForValues && (o.kind == inOrder || e.Query == nil):
		faults = append(faults, genericFault(fitting, customPlans{}, "The server ran its generic plan, which ignores the values. For these values it would choose another."))
	case e.Query == nil && o.kind != inOrder && (e.NoCatalog || e.Obstacle != "") && e.generic(o):
		// A log from before PostgreSQL 16 lacks the values.
		faults = append(faults, genericFault(weak, tryCustomPlans,
			"The server planned the "+nameOf(o.Node)+" without the statement's values. Whether it would do better with them could not be tried."))
	}
	return faults
}

// guessed is what the planner has to guess for each construct, with its name for %s.
var guessed = map[plan.DefaultKind]string{
	plan.Subplan:         "how many rows pass %s, a subquery that it could not make a join",
	plan.LateValue:       "how many rows pass %s, whose value is computed only when the query runs",
	plan.Having:          "how many groups pass HAVING %s",
	plan.Function:        "how many rows the set-returning function %s yields",
	plan.Derived:         "which values come out of %s",
	plan.Recursion:       "how many rows the recursion of %s yields",
	plan.SetOperation:    "how many rows %s leaves",
	plan.WindowCondition: "how many rows pass %s, a condition on a window function",
	plan.Inequality:      "how many pairs of rows pass %s, which is no equality of keys",
	plan.Unmatched:       "how many rows of an outer join pass %s",
	plan.UnknownLimit:    "how many rows a computed %s keeps",
	plan.OneTime:         "whether %s holds, which is decided only when the query runs",
	plan.Foreign:         "how many rows the foreign scan of %s yields",
}

// guesses lists the defaults that may have caused a node's error: its own, and those of the
// nodes below it that were not counted.
func (e *evidence) guesses(o *origin) (faults []*Fault) {
	open := e.tree.Uncounted(o.Node, e.counts)
	for _, n := range slices.Concat([]*plan.Node{o.Node}, open) {
		// It must be able to account for the greater part of the error.
		d, ok := e.tree.DefaultAt(n)
		if !ok || (n != o.Node && !d.Evident()) || d.Reach(o.Added > 1)*d.Reach(o.Added > 1) < max(o.Added, 1/o.Added) {
			continue
		}
		f := &Fault{Cause: FixedGuess, Blame: nameOf(n), support: fitting, flaw: guess(d)}
		switch {
		case e.NoCatalog && d.Kind == plan.Derived && n.IsJoin():
			f.support = conceivable // The statistics of the other side may make up for it.
		case len(open) == 0 && e.counts[n].Measure != plan.Estimated:
			f.support = shown
		case d.Least > 0 || d.Kind == plan.Inequality:
			f.support = weak // A default near a half is seldom far off.
		}
		if own, known := e.counts[n]; !known || own.QError() < e.threshold.QError {
			n = e.nearestCounted(o)
		}
		f.Evidence = fmt.Sprintf("The planner can only guess "+guessed[d.Kind]+". At the %s it expects %s.", d.Name, nameOf(n), expectedAt(e.counts[n]))
		if faults = append(faults, f); len(faults) == maxTerms {
			break
		}
	}
	return faults
}

func (e *evidence) nearestCounted(o *origin) *plan.Node {
	if _, known := e.counts[o.Node]; known {
		return o.Node
	}
	return o.Evident
}

func (e *evidence) orderedScan(s *plan.OrderedScan) *Fault {
	f := &Fault{
		Cause: OrderedScan, Blame: s.Scan.Label(), support: weak, flaw: indexFilterAndOrder,
		Evidence: fmt.Sprintf("The planner expects the LIMIT to stop the scan of %s within %s, but it read %s. It takes the matching rows to be spread evenly.",
			cmp.Or(s.Scan.Index, s.Scan.Relation), rows(s.Planner), count(s.Rows)),
	}
	if s.Scan.Index == "" {
		f.flaw = indexFilter
	}
	if d, ok := e.tree.DefaultAt(s.Scan); ok {
		f.Evidence += fmt.Sprintf(" It also has to guess "+guessed[d.Kind]+".", d.Name)
	}
	return f
}

// unknown says where the error starts, and why no more can be said.
func (e *evidence) unknown(o *origin) *Fault {
	f := &Fault{Cause: Unknown, support: remaining, flaw: countEachNode}
	if o == nil {
		f.Evidence = "No condition, set of columns or join accounts for the error in the size of its result."
		return f
	}
	f.Blame = nameOf(o.Node)
	f.Evidence = "The planner's error starts at or below the " + f.Blame
	if !e.mayStartBelow(o) {
		f.Evidence, f.flaw = "The planner's error starts at the "+f.Blame, noneKnown
	}
	if c, known := e.counts[o.Node]; known && o.kind == inRows {
		f.Evidence += ": it expects " + expectedAt(c)
	}
	switch {
	case e.NoCatalog:
		f.Evidence, f.flaw = f.Evidence+". The cause cannot be told without the database's catalog.", nameUpstream
	case e.Obstacle != "":
		f.Evidence += ". Its conditions could not be looked at, because " + e.Obstacle + "."
	default:
		f.Evidence += ". No condition, set of columns or join accounts for it."
	}
	due := func(t *table) bool { return t.Changed >= max(churned*t.Sum((*facts.Member).Rows), e.threshold.Rows) }
	if t := first(e.Tables, due); t != nil {
		f.Evidence += fmt.Sprintf(" ANALYZE may help: about %s of %s changed since the last.", rows(t.Changed), t)
	}
	return f
}

// consequences are sentences on what a misestimate has led to.
func (e *evidence) consequences(o *origin, f *Fault) (sentences string) {
	// noticeableJIT is the fraction of the time from which compiling is worth a word.
	const noticeableJIT = 0.2
	if o.ordered != nil && f.Cause != OrderedScan {
		sentences += fmt.Sprintf(" A LIMIT was to stop the %s within %s, but it read %s.", o.ordered.Scan.Label(), rows(o.ordered.Planner), count(o.ordered.Rows))
	}
	if o.kind == inIndexCond {
		sentences += fmt.Sprintf(" The %s was planned to read at most %s, and read %s.", o.Node.Label(), rows(o.count.Planner), count(o.count.Rows))
	}
	jit := e.tree.JIT
	if jit == nil || (o.Added > 1 && f.Cause != FixedGuess) {
		return sentences
	}
	switch total := max(e.tree.ExecutionMS, e.tree.Root.TotalMS, jit.Timing.TotalMS); {
	case !e.tree.Analyzed():
		sentences += " The estimated cost is high enough to set off JIT compilation."
	case jit.Timing.TotalMS > noticeableJIT*total:
		sentences += fmt.Sprintf(" The estimated cost set off JIT compilation, which took %s of its %s ms.", count(jit.Timing.TotalMS), count(total))
	}
	return sentences
}

// mayStartBelow reports that a run of the plan could move the blame further down.
func (e *evidence) mayStartBelow(o *origin) bool {
	return !e.tree.Analyzed() && len(e.tree.Uncounted(o.Node, e.counts)) > 0
}

// caveats are sentences on what a fault takes for granted.
func (e *evidence) caveats(o *origin, f *Fault) (sentences string) {
	if e.OtherPlanForValues && f.Cause != Generic {
		sentences += " The server ran its generic plan; for these values it would choose another."
	}
	if f.support != shown && f.Cause != Unknown && e.mayStartBelow(o) {
		sentences += " This is only the likeliest cause until --replay has counted the nodes below."
	}
	if e.Assumed != "" {
		sentences += " The plan names no schema, so " + e.Assumed + " is assumed, though another schema has such a table: --search-path says which is meant."
	}
	return sentences
}
