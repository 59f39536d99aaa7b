package slow

import (
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

// Load is what a node does in the whole of a plan.
type Load struct {
	// Runs is how often it is started; processes that share a run count once. Rows is what all runs yield.
	Runs, Rows float64
	// Own is its share of the plan's time, and Total that with all below it.
	Own, Total float64
}

// Profile has the Load of each node.
type Profile map[*plan.Node]Load

// Measure shares a plan's time out among its nodes. For a plan that was run without timing it goes
// by the rows handled. For one that was not run it goes by cost, and by the counts where they have a node.
func Measure(tree *plan.Tree, counts plan.Counts) Profile {
	m := measurer{tree: tree, counts: counts, profile: Profile{}, ctes: map[string]*plan.Node{}}
	m.spent, m.lent = map[*plan.Node]float64{}, map[*plan.Node]float64{}
	m.descend(tree.Root, 1, 1)
	sum := m.subtract()
	m.share(tree.Root, max(sum, math.SmallestNonzeroFloat64))
	return m.profile
}

type measurer struct {
	tree    *plan.Tree
	counts  plan.Counts
	profile Profile
	// spent is a node's time, rows or cost, with that of its children.
	spent map[*plan.Node]float64
	// lent is the part of that which is an InitPlan's.
	lent map[*plan.Node]float64
	ctes map[string]*plan.Node
}

// descend is given how often the node is expected to run, and in how many processes at once.
func (m measurer) descend(n *plan.Node, runs, processes float64) {
	load := Load{Runs: runs, Rows: m.tree.Planned(n) * runs}
	if c, ok := m.counts[n]; ok {
		load.Rows = c.Rows / max(c.Loops, 1) * runs
	}
	m.spent[n] = n.Cost * runs
	if n.Loops != nil {
		load = Load{Runs: *n.Loops, Rows: n.ActualRows * *n.Loops}
		if load.Runs > 0 && processes > 1 && isPartial(n) {
			load.Runs = runs
		}
		m.spent[n] = n.TotalMS * *n.Loops / processes
	}
	m.profile[n] = load
	if name, ok := strings.CutPrefix(n.SubplanName, "CTE "); ok {
		m.ctes[name] = n
	}
	if strings.HasPrefix(n.Type, "Gather") {
		processes = float64(n.WorkersLaunched + 1)
	}
	for _, child := range n.Children {
		m.descend(child, m.expectedRuns(n, child), processes)
	}
	if strings.HasPrefix(n.Type, "Gather") && n.TotalMS > 0 {
		m.spreadWait(n)
	}
	if n.Loops != nil && m.tree.Root.TotalMS == 0 {
		m.spent[n] = load.Rows + (n.Removed+n.RemovedByJoin)**n.Loops
		for _, child := range n.Children {
			m.spent[n] += m.spent[child]
		}
	}
}

// spreadWait hands a Gather's time to the nodes below it. Unless it passes on many rows, it only
// starts the workers and waits for the slowest.
func (m measurer) spreadWait(gather *plan.Node) {
	const many = 100_000
	inputs := gather.Inputs()
	if len(inputs) != 1 || m.spent[inputs[0]] == 0 || m.profile[gather].Rows >= many {
		return
	}
	stretch := max(m.spent[gather]/m.spent[inputs[0]], 1)
	for below := range inputs[0].All() {
		m.spent[below] *= stretch
	}
}

// isPartial reports a node of which each process yields a part.
func isPartial(n *plan.Node) bool {
	inputs := n.Inputs()
	return n.ParallelAware || (len(inputs) > 0 && isPartial(inputs[0]))
}

func (m measurer) expectedRuns(parent, child *plan.Node) float64 {
	load, inputs := m.profile[parent], parent.Inputs()
	hashed := strings.Contains(parent.Filter+parent.JoinFilter+strings.Join(parent.Output, ""), "hashed "+child.SubplanName+")")
	switch {
	case child.Relationship == "SubPlan" && !hashed:
		return max(load.Rows, load.Runs)
	case parent.Type == "Nested Loop" && len(inputs) == 2 && child == inputs[1]:
		return max(m.profile[inputs[0]].Rows, 1)
	case (parent.Type == "Materialize" || child.IsSubplan()) && !m.tree.Parameterized(child):
		return 1
	default:
		return load.Runs
	}
}

// subtract leaves each node its own part, and returns their sum. The time of a CTE shows in the
// scan that first reads it, though its cost shows in the node that it hangs from.
func (m measurer) subtract() (sum float64) {
	timed := m.tree.Root.TotalMS > 0
	for n := range m.tree.Root.All() {
		own := m.spent[n]
		for _, child := range n.Children {
			if !timed || !strings.HasPrefix(child.SubplanName, "CTE ") {
				own -= m.spent[child]
			}
		}
		if cte := m.ctes[n.CTE]; cte != nil && timed && n.Type == "CTE Scan" {
			own -= m.spent[cte]
		}
		if n.Type == "Materialize" && n.Loops == nil {
			own = rescanCost * m.profile[n].Rows
		}
		if own < 0 && timed {
			m.passDown(n, -own)
		}
		load := m.profile[n]
		load.Own = max(own-m.lent[n], 0)
		m.profile[n] = load
		sum += load.Own
	}
	return sum
}

// passDown is for an InitPlan's time that its host does not show by itself. It shows in the node
// below that first needed the result, which is taken to be the lowest that took so long.
func (m measurer) passDown(host *plan.Node, ms float64) {
	for n := host; ; {
		i := slices.IndexFunc(n.Inputs(), func(input *plan.Node) bool { return m.spent[input] >= ms })
		if i < 0 || host.Children[0].Relationship != "InitPlan" {
			m.lent[n] += ms
			return
		}
		n = n.Inputs()[i]
	}
}

// rescanCost is the default cpu_operator_cost, which the planner charges for a stored row.
const rescanCost = 0.0025

func (m measurer) share(n *plan.Node, sum float64) float64 {
	load := m.profile[n]
	load.Own /= sum
	load.Total = load.Own
	for _, child := range n.Children {
		load.Total += m.share(child, sum)
	}
	m.profile[n] = load
	return load.Total
}

// Count spells a number for a sentence: "25", "31,400" or "2.1 million".
func Count(n float64) string {
	const million, billion = 1e6, 1e9
	scaled := func(unit float64) string { return strconv.FormatFloat(math.Round(n/unit*10)/10, 'f', -1, 64) }
	switch {
	case n >= billion:
		return scaled(billion) + " billion"
	case n >= million:
		return scaled(million) + " million"
	default:
		return humanize.Comma(int64(math.Round(n)))
	}
}

// Rows is Count with its noun.
func Rows(n float64) string {
	if math.Round(n) == 1 {
		return "1 row"
	}
	return Count(n) + " rows"
}
