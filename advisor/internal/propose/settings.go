package propose

import (
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
)

const (
	// defaultCollapseLimit is the server's join_collapse_limit, beyond which it joins in the order written.
	defaultCollapseLimit = 8
	// mostWorkMemMB bounds what a trial asks of the server's memory, for each sort or hash.
	mostWorkMemMB = 256
)

var writtenOrder = probe.Setting{Name: "join_collapse_limit", Value: "1"}

func off(name string) probe.Setting { return probe.Setting{Name: name, Value: "off"} }

// switches name the setting that keeps the planner from a kind of node, those that most often go wrong first.
var switches = []struct{ node, setting string }{
	{"Nested Loop", "enable_nestloop"},
	{"Index Scan", "enable_indexscan"},
	{"Index Only Scan", "enable_indexscan"},
	{"Seq Scan", "enable_seqscan"},
	{"Bitmap Heap Scan", "enable_bitmapscan"},
	{"Merge Join", "enable_mergejoin"},
	{"Hash Join", "enable_hashjoin"},
	{"Incremental Sort", "enable_incremental_sort"},
	{"Sort", "enable_sort"},
	{"Materialize", "enable_material"},
	{"Memoize", "enable_memoize"},
}

// Settings are those that would each take something out of a plan.
func Settings(p *plan.Plan, generic bool) (settings []probe.Setting) {
	offer := func(applies bool, setting probe.Setting) {
		if applies && !slices.Contains(settings, setting) {
			settings = append(settings, setting)
		}
	}
	nodes := slices.Collect(p.Root.All())
	has := func(is func(*plan.Node) bool) bool { return slices.ContainsFunc(nodes, is) }
	offer(generic, remedy.CustomPlans)
	offer(p.JIT != nil, remedy.NoJIT)
	for _, s := range switches {
		offer(has(func(n *plan.Node) bool { return n.Type == s.node }), off(s.setting))
	}
	offer(has(func(n *plan.Node) bool { return n.Type == "Aggregate" && n.Strategy == "Hashed" }), off("enable_hashagg"))
	offer(has(func(n *plan.Node) bool { return n.WorkersPlanned > 0 }), probe.Setting{Name: "max_parallel_workers_per_gather", Value: "0"})
	// NOT IN hashes its subquery only if the estimate fits into work_mem.
	offer(has(func(n *plan.Node) bool { return n.Type == "Materialize" && n.Relationship == "SubPlan" }), probe.Setting{Name: "work_mem", Value: "64MB"})
	joins := len(slices.DeleteFunc(slices.Clone(nodes), func(n *plan.Node) bool { return !n.IsJoin() }))
	offer(joins >= defaultCollapseLimit, probe.Setting{Name: "join_collapse_limit", Value: "12"})
	offer(joins > 1, writtenOrder)
	return settings
}
