// Package slow says where the time of a plan goes. It touches no database.
package slow

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

// Cause is a reason for which a plan takes its time.
type Cause string

// The causes. Work is the plan's costliest step, where nothing else explains that.
const (
	JIT      Cause = "jit"
	Spill    Cause = "spill"
	DeadRows Cause = "dead_rows"
	Planning Cause = "planning"
	Work     Cause = "work"
)

const (
	// A cause other than Work is named if it bears on leastShare of the time.
	leastShare = 0.15
	// Fewer than leastDead dead rows or heap fetches are not worth a VACUUM.
	leastDead = 1000
)

// Finding is a cause, and how much of the time it bears on.
type Finding struct {
	Cause Cause
	// Share is of planning and execution together. For Spill and DeadRows it is that of the steps
	// concerned, which a cure shortens but does not remove.
	Share float64
	// Sentence has no value of the statement.
	Sentence string
	// Node is the costliest step concerned; nil for JIT and Planning.
	Node *plan.Node
	// WorkMemMB is the work_mem that should end a Spill.
	WorkMemMB int
	// Table is the one to VACUUM for DeadRows; nil without a catalog.
	Table *facts.Table
}

// Explain returns the causes of a plan that was run, the largest first, or nothing for one that
// was not. Table gives the table of a scan; it may be nil, or return nil.
func Explain(p *plan.Plan, table func(scan *plan.Node) *facts.Table) []Finding {
	if p == nil || p.Root == nil || !p.Analyzed() {
		return nil
	}
	if table == nil {
		table = func(*plan.Node) *facts.Table { return nil }
	}
	execution := max(p.ExecutionMS, p.Root.TotalMS, math.SmallestNonzeroFloat64)
	total, compiling := execution+p.PlanningMS, min(compilingMS(p), execution)
	tree := plan.Link(p)
	e := explainer{profile: Measure(tree, nil), actuals: tree.Actuals(), table: table, running: (execution - compiling) / total}
	e.nodes = slices.SortedStableFunc(p.Root.All(), func(a, b *plan.Node) int { return cmp.Compare(e.profile[b].Own, e.profile[a].Own) })

	found := append(e.deadRows(), e.spill(), finding(Planning, p.PlanningMS/total, nil, "planning"))
	if p.JIT != nil {
		found = append(found, finding(JIT, compiling/total, nil, fmt.Sprintf("JIT compilation, of %s functions", Count(float64(p.JIT.Functions)))))
	}
	found = slices.DeleteFunc(found, func(f Finding) bool { return f.Share < leastShare })
	top := e.nodes[0]
	explains := func(f Finding) bool { return f.Node == top || (f.Cause == DeadRows && tree.Within(top, f.Node)) }
	if !slices.ContainsFunc(found, explains) {
		found = append(found, finding(Work, e.profile[top].Own*e.running, top, e.describe(top)))
	}
	slices.SortStableFunc(found, func(a, b Finding) int { return cmp.Compare(b.Share, a.Share) })
	return found
}

func finding(cause Cause, share float64, n *plan.Node, what string) Finding {
	return Finding{Cause: cause, Share: share, Node: n, Sentence: fmt.Sprintf("%.0f%% of its time is %s.", 100*share, what)}
}

// compilingMS is the time that the client waits for JIT. The plan adds up that of all processes.
func compilingMS(p *plan.Plan) float64 {
	if p.JIT == nil {
		return 0
	}
	workers := 0
	for n := range p.Root.All() {
		workers = max(workers, n.WorkersLaunched)
	}
	return p.JIT.Timing.TotalMS / float64(workers+1)
}

type explainer struct {
	profile Profile
	actuals plan.Counts
	table   func(*plan.Node) *facts.Table
	// nodes are by their own time, the costliest first.
	nodes []*plan.Node
	// running is the share of the time that is neither planning nor compilation.
	running float64
}

// spill is one finding for all the steps that wrote to disk, since one setting ends it for all.
func (e explainer) spill() Finding {
	const megabyte = 1 << 20
	var worst *plan.Node
	var share, bytes float64
	for _, n := range e.nodes {
		if needed := e.memoryFor(n); needed > 0 {
			worst, bytes = cmp.Or(worst, n), max(bytes, needed)
			share += e.profile[n].Own
			if n.Type == "Hash Join" {
				share += e.profile[n.Inputs()[1]].Own
			}
		}
	}
	if worst == nil {
		return Finding{}
	}
	f := finding(Spill, share*e.running, worst, e.describe(worst)+", which outgrows work_mem and spills to disk")
	f.WorkMemMB = int(math.Exp2(math.Ceil(math.Log2(min(max(bytes/megabyte, 1), math.MaxInt32)))))
	return f
}

// memoryFor estimates the bytes with which a step would not have spilled, or is 0 if it did not.
// It errs on the high side, and does not count on hash_mem_multiplier.
func (e explainer) memoryFor(n *plan.Node) float64 {
	// In memory a row has a header and a pointer, and before PostgreSQL 15 its size is rounded up to a power of two.
	const kilobyte, perSorted, rounding, perGroup, perAggregate = 1024, 48, 1.5, 96, 48
	switch inputs := n.Inputs(); {
	case n.SortSpaceType == "Disk" && len(inputs) == 1:
		return rounding*n.SortSpaceKB*kilobyte + perSorted*inputs[0].ActualRows
	case n.Type == "Hash Join" && n.IsJoin() && inputs[1].HashBatches > 1:
		return inputs[1].PeakMemoryKB * kilobyte * inputs[1].HashBatches
	case n.Type == "Aggregate" && n.DiskKB > 0:
		groups := (n.ActualRows + n.Removed) * (perGroup + n.Width + perAggregate*float64(max(len(n.Output)-len(n.GroupKey), 1)))
		return max(groups, 2*n.PeakMemoryKB*kilobyte)
	default:
		return 0
	}
}

// deadRows has a finding for each table whose scans VACUUM would shorten.
func (e explainer) deadRows() (found []Finding) {
	var what []string
	for _, n := range e.nodes {
		if !n.IsScan() || n.Loops == nil || *n.Loops == 0 {
			continue
		}
		table := e.table(n)
		sign := e.signOfDeadRows(n, table)
		if sign == "" {
			continue
		}
		share := e.profile[n].Total * e.running
		i := slices.IndexFunc(found, func(f Finding) bool { return f.Node.Relation == n.Relation || (table != nil && f.Table == table) })
		if i < 0 {
			i, found, what = len(found), append(found, Finding{Node: n}), append(what, e.describe(n)+", "+sign)
		}
		found[i] = finding(DeadRows, found[i].Share+share, found[i].Node, what[i])
		found[i].Table = table
	}
	return found
}

// signOfDeadRows is the end of a sentence, or "".
func (e explainer) signOfDeadRows(n *plan.Node, table *facts.Table) string {
	// A live row takes a page or two to reach, and a descent of an index a few more.
	const pagesPerRow, pagesPerRun, leastPages, leastFetched = 2, 5, 100, 0.3
	read := e.profile[n].Rows + (n.Removed+n.RemovedRecheck)**n.Loops
	var dead, live float64
	if table != nil {
		dead, live = table.Sum(func(m *facts.Member) float64 { return m.Dead }), table.Sum(func(m *facts.Member) float64 { return m.Live })
	}
	pages := n.SharedHit + n.SharedRead + n.LocalHit + n.LocalRead
	needless := pages - pagesPerRow*read - pagesPerRun**n.Loops
	switch {
	case n.HeapFetches >= max(leastDead, leastFetched*read):
		return fmt.Sprintf("which goes to the table %s times, for pages that VACUUM has not marked all-visible", Count(n.HeapFetches))
	case n.DeadEntries() >= max(leastDead, read) && e.actuals[n].Measure == plan.Exact:
		return fmt.Sprintf("whose index also leads to %s dead rows", Count(n.DeadEntries()))
	case dead < leastDead:
		return ""
	case n.Type == "Seq Scan" && dead >= live, n.Index != "" && len(n.Children) == 0 && needless >= leastPages && seeks(n, table):
		return fmt.Sprintf("in a table with about %s dead rows", Count(dead))
	default:
		return ""
	}
}

// seeks reports an index scan that has no condition, or one on its first key. Any other reads
// many pages for few rows even if none is dead.
func seeks(n *plan.Node, table *facts.Table) bool {
	for _, member := range table.Members {
		for _, index := range member.Indexes {
			if index.Name == n.Index && len(index.Keys) > 0 {
				return n.IndexCond == "" || strings.Contains(n.IndexCond, index.Keys[0].Column)
			}
		}
	}
	return false
}

// describe names a step and its size: "a hash aggregate over 3.1 million rows".
func (e explainer) describe(n *plan.Node) string {
	load, name := e.profile[n], stepName(n)
	if !n.IsScan() {
		rows := 0.0
		for _, input := range n.Inputs() {
			rows += e.profile[input].Rows
		}
		return name + " over " + Rows(max(rows, load.Rows))
	}
	read := load.Rows
	if n.Loops != nil {
		read += n.Removed * *n.Loops
	}
	text := fmt.Sprintf("%s of %s", name, n.Relation)
	if load.Runs > 1 {
		text += fmt.Sprintf(", run %s times,", Count(load.Runs))
	}
	if text += " that reads " + Rows(read); read > load.Rows {
		text += " and keeps " + Count(load.Rows)
	}
	return text
}

var stepNames = map[string]string{
	"Seq Scan": "sequential scan", "Index Only Scan": "index-only scan", "Aggregate Hashed": "hash aggregate", "Aggregate Mixed": "hash aggregate",
	"Hash": "hash table", "WindowAgg": "window function", "ModifyTable": "write", "LockRows": "row locking step", "CTE Scan": "scan of a CTE",
	"Gather": "gathering from parallel workers", "Gather Merge": "merge from parallel workers", "Materialize": "rereading of stored rows",
	"Result": "computation", "ProjectSet": "set-returning function", "SetOp": "set operation", "Unique": "removal of duplicates",
}

func stepName(n *plan.Node) string {
	name := cmp.Or(stepNames[n.Type+" "+n.Strategy], stepNames[n.Type], strings.ToLower(n.Type))
	if strings.IndexAny(name, "aeiou") == 0 {
		return "an " + name
	}
	return "a " + name
}
