package diagnose

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

// This file has the faults that a plan shows by itself.

// guessWording is what the planner guesses, with the construct's name for %s, and what helps.
type guessWording struct{ what, instead string }

var guessWordings = map[plan.DefaultKind]guessWording{
	plan.Subplan: {
		"how many rows pass %s, a subquery that it could not make a join",
		"write the subquery as an ANDed EXISTS or IN, or as a UNION in place of OR, so that it is planned as a join",
	},
	plan.LateValue: {
		"how many rows pass %s, whose value is computed only when the query runs",
		"compute the value first and pass it as a parameter",
	},
	plan.Having: {
		"how many groups pass HAVING %s",
		"put the groups in a temporary table and analyze it, or keep the aggregate in a column",
	},
	plan.Function: {
		"how many rows the set-returning function %s yields",
		"declare a function's usual size with ALTER FUNCTION … ROWS, or pass its result as an array",
	},
	plan.Derived: {
		"how the values that come out of %s are distributed",
		"join and filter on the tables' own columns, or put that result in a temporary table and analyze it",
	},
	plan.Recursion: {
		"how many rows the recursion of %s yields",
		"run the recursion first and pass its keys, or from PostgreSQL 15 adjust recursive_worktable_factor",
	},
	plan.SetOperation:    {"how many rows %s leaves", "write it with EXISTS or NOT EXISTS"},
	plan.WindowCondition: {"how many rows pass %s, a condition on a window function", "pick the rows with DISTINCT ON, or in a temporary table"},
	plan.Inequality:      {"how many pairs of rows pass %s, which is no equality of keys", "add an equality that narrows the join, or put its result in a temporary table"},
	plan.Unmatched:       {"how many rows of an outer join pass %s, as if it had added no NULLs", "write a test for a missing match as NOT EXISTS"},
	plan.UnknownLimit:    {"that a %s which it cannot evaluate keeps a tenth of the rows", "write the limit as a constant"},
	plan.OneTime:         {"that %s holds, which is decided only when the query runs", "decide the condition in the application"},
	plan.Foreign:         {"how many rows the foreign scan of %s yields", "run ANALYZE on the foreign table, or turn use_remote_estimate on"},
}

func guessWords(d plan.Default) string { return fmt.Sprintf(guessWordings[d.Kind].what, d.Name) }

// fixedGuess is the fault of a construct that no statistics describe.
func (r *reading) fixedGuess(d plan.Default, c *culprit) *Fault {
	f := &Fault{
		Cause: FixedGuess, Blame: nameOf(d.Node), strength: likely, weight: guessWeight,
		Evidence: "The planner can only guess " + guessWords(d) + ". ",
		Instead:  "No statistic helps: " + guessWordings[d.Kind].instead,
	}
	if own, known := r.Counts[d.Node]; known && (d.Node == c.Node || own.QError() >= r.Threshold.QError) {
		f.Evidence += r.misestimate(d.Node)
	} else {
		f.Evidence += r.misestimate(r.nearestCounted(c))
	}
	return f
}

func (r *reading) nearestCounted(c *culprit) *plan.Node {
	if _, known := r.Counts[c.Node]; known {
		return c.Node
	}
	return c.Evident
}

// guesses lists the defaults that may have caused a node's error: its own, and those of the
// nodes below it that were not counted.
func (r *reading) guesses(c *culprit) (faults []*Fault) {
	// A condition whose default is near a half is seldom far off, so any other evidence goes first.
	const mildWeight = 1.3
	open := r.tree.Uncounted(c.Node, r.Counts)
	for _, n := range slices.Concat([]*plan.Node{c.Node}, open) {
		d, ok := r.tree.DefaultAt(n)
		if !ok || (n != c.Node && !d.Evident()) {
			continue
		}
		// It must be able to account for the greater part of the error.
		if reach := d.Reach(c.Added > 1); reach*reach < max(c.Added, 1/c.Added) {
			continue
		}
		f := r.fixedGuess(d, c)
		switch {
		case len(open) == 0 && r.Counts[n].Measure != plan.Estimated:
			f.strength = established
		case d.Least > 0 || d.Kind == plan.Inequality:
			f.weight = mildWeight
		}
		faults = append(faults, f)
	}
	return faults
}

// misestimate is a sentence on a node's rows.
func (r *reading) misestimate(n *plan.Node) string {
	c := r.Counts[n]
	each := ""
	if c.Loops > 1 {
		each = fmt.Sprintf(" in each of %s loops", count(c.Loops))
	}
	return fmt.Sprintf("For the %s it expects %s%s where there are %s.", nameOf(n), rows(c.Planner/max(c.Loops, 1)), each, claimOf(c).spoken())
}

func (r *reading) orderedScan(s *plan.OrderedScan) *Fault {
	f := &Fault{
		Cause: OrderedScan, Blame: s.Scan.Label(), strength: likely, weight: 1,
		Evidence: fmt.Sprintf("The planner takes the matching rows to be spread evenly over the order of %s, so that the LIMIT stops the scan after at most %s. It read %s.",
			cmp.Or(s.Scan.Index, "the table"), rows(s.Planner), count(s.Rows)),
		Instead: "No statistic says where in the order the matching rows lie: index the filter's columns followed by those of ORDER BY, or keep the planner from this index",
	}
	if s.Scan.Index == "" {
		f.Instead = "No statistic says where in the table the matching rows lie: index the filter's columns, or keep the planner from a sequential scan"
	}
	if d, ok := r.tree.DefaultAt(s.Scan); ok {
		f.Evidence += " It also has to guess " + guessWords(d) + "."
	}
	return f
}

// withoutValues is the fault of a generic plan whose values are not at hand, as in a log from before PostgreSQL 16.
func (r *reading) withoutValues(c *culprit) *Fault {
	return &Fault{
		Cause: Generic, Blame: "the prepared statement's generic plan", strength: likely, weight: 1,
		Evidence: "The server planned the " + nameOf(c.Node) + " without the statement's values. Whether it would do better with them could not be tried.",
		Instead:  "Try plan_cache_mode = force_custom_plan for the application's role",
	}
}

// consequences are sentences on what a misestimate has led to.
func (r *reading) consequences(c *culprit, f *Fault) (sentences string) {
	// noticeableJIT is the fraction of the time from which compiling is worth a word.
	const noticeableJIT = 0.2
	if c.ordered != nil && f.Cause != OrderedScan {
		sentences += fmt.Sprintf(" So the %s, which a LIMIT was to stop after %s, read %s.", c.ordered.Scan.Label(), rows(c.ordered.Planner), count(c.ordered.Rows))
	}
	if c.reads != nil {
		sentences += fmt.Sprintf(" The %s was planned to read at most %s, and read %s.", c.Node.Label(), rows(c.reads.Planner), count(c.reads.Rows))
	}
	jit := r.Plan.JIT
	if jit == nil || (c.Added > 1 && f.Cause != FixedGuess) {
		return sentences
	}
	total := max(r.Plan.ExecutionMS, r.Plan.Root.TotalMS, jit.Timing.TotalMS)
	switch {
	case !r.Plan.Analyzed():
		sentences += " The estimated cost is high enough to set off JIT compilation."
	case jit.Timing.TotalMS > noticeableJIT*total:
		sentences += fmt.Sprintf(" The estimated cost set off JIT compilation, which took %s of its %s ms.", count(jit.Timing.TotalMS), count(total))
	}
	return sentences
}

// nameOf tells a join from the others of its plan by its tables.
func nameOf(n *plan.Node) string {
	const mostNamed = 4
	var aliases []string
	for below := range n.All() {
		if below.Alias != "" && n.IsJoin() {
			aliases = append(aliases, below.Alias)
		}
	}
	switch {
	case len(aliases) == 0:
		return n.Label()
	case len(aliases) > mostNamed:
		return fmt.Sprintf("%s of %s and %d more", n.Label(), strings.Join(aliases[:mostNamed-1], ", "), len(aliases)-mostNamed+1)
	default:
		return n.Label() + " of " + strings.Join(aliases, ", ")
	}
}

// mayStartBelow reports that a run of the plan could move the blame further down.
func (r *reading) mayStartBelow(c *culprit) bool {
	return !r.Plan.Analyzed() && len(r.tree.Uncounted(c.Node, r.Counts)) > 0
}

// doubt is a sentence for a cause that is only the likeliest of several.
func (r *reading) doubt(c *culprit, f *Fault) string {
	if f.strength == established || f.Cause == Unknown || !r.mayStartBelow(c) {
		return ""
	}
	return " The nodes below were not counted, so this is only the likeliest cause; report --replay counts them."
}

// unknown says where the error starts, and why no more can be said.
func (r *reading) unknown(c *culprit, why string) *Fault {
	f := &Fault{Cause: Unknown, Blame: nameOf(c.Node), strength: likely, Instead: "No statistic is known to help"}
	f.Evidence = "The planner's error starts at the " + f.Blame + ". "
	if r.mayStartBelow(c) {
		f.Evidence = "The planner's error starts at or below the " + f.Blame + ". "
		f.Instead += ": report --replay counts each node"
	}
	if r.statement == nil {
		f.Instead = "Name the database with --upstream to look for one"
	}
	if c.reads == nil {
		f.Evidence += r.misestimate(r.nearestCounted(c)) + " "
	}
	f.Evidence += why
	return f
}
