package indexes

import (
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

// maxChain bounds the joins over which a small table is followed to a large one.
const maxChain = 4

// link is a join at which a table's rows could be looked up for each row of the other side.
type link struct {
	join       *plan.Node
	conditions []*condition
	// probes is the rows of the other side, and retained the fraction of the table's that they match.
	probes, retained float64
	// driver is the scan that the values come from, if it is one.
	driver *scan
}

// drives reports whether an input could be the outer side of a nested loop in place of the join.
func drives(join, input *plan.Node) bool {
	left := (input == join.Inputs()[0]) != strings.HasPrefix(join.JoinType, "Right")
	return join.JoinType == "Inner" || join.JoinType == "" || (join.JoinType != "Full" && left)
}

// findLinks finds the joins that read the table without regard to their other side.
func (s *scan) findLinks() (links []link) {
	if l, ok := s.hashedLink(); ok {
		return []link{l}
	}
	for n, input := range s.q.above(s.top) {
		// A grouping that only makes the keys of a semi-join unique is no barrier.
		if n.Type == "Limit" || n.Type == "WindowAgg" || (n.Type == "Aggregate" && (len(n.GroupKey) == 0 || len(n.Output) > len(n.GroupKey))) {
			break
		}
		if !n.IsJoin() {
			continue
		}
		opposite := without(n.Inputs(), []*plan.Node{input})[0]
		if l, ok := s.linkAt(n, input, opposite); ok && (drives(n, opposite) || strings.HasSuffix(n.JoinType, "Semi")) {
			links = append(links, l)
		}
	}
	return links
}

func (s *scan) linkAt(join, input, opposite *plan.Node) (link, bool) {
	work := s.q.work
	runs := work[join].Runs
	perRun := func(n *plan.Node) float64 { return max(work[n].Rows/max(work[n].Runs, 1), 1) }
	l := link{join: join, probes: perRun(opposite) * runs}
	lines := []string{join.HashCond, join.MergeCond, join.JoinFilter}
	// A nested loop that has the table outside shows its condition on the inner side.
	inner := slices.IndexFunc(s.q.scans, func(o *scan) bool { return o.node == opposite.Producer() && s.q.tree.Parameterized(o.node) })
	if inner >= 0 {
		o := s.q.scans[inner]
		lines = append(lines, o.node.IndexCond)
		l.probes = o.size * together(o.local()) * runs
	}
	l.conditions = those(s.conditionsIn(lines...), func(c *condition) bool { return len(c.others) > 0 && is(equal, list, bound, search)(c) })
	if len(l.conditions) == 0 || runs == 0 {
		return l, false
	}
	matched := work[join].Rows
	if !drives(join, input) && join.JoinType != "Left" && join.JoinType != "Right" {
		matched = l.probes // a semi-join or an anti-join stops at the first match
	}
	l.retained = min(max(matched, 0.5)/(perRun(input)*runs), 1)
	if i := slices.IndexFunc(s.q.scans, func(o *scan) bool { return slices.Contains(o.aliases, l.conditions[0].others[0]) }); i >= 0 && inner < 0 {
		l.driver = s.q.scans[i]
	}
	return l, true
}

// local are the conditions that name no other table.
func (s *scan) local() []*condition {
	return those(s.conditions, func(c *condition) bool { return len(c.others) == 0 })
}

// shortened is the link if its driver were itself reached in the best way: by a lookup from a
// smaller table, or in order under a LIMIT. The path holds the scans that depend on it.
func (l link) shortened(path []*scan) link {
	d := l.driver
	if d == nil || slices.Contains(path, d) || len(path) > maxChain {
		return l
	}
	fraction := 1.0
	if len(d.order.keys) > 0 {
		fraction = d.order.fraction / d.done
	}
	for _, next := range d.links {
		if !slices.Contains(path, next.driver) {
			fraction = min(fraction, next.shortened(append(slices.Clip(path), d)).retained)
		}
	}
	rows := max(d.q.work[d.top].Rows, 1)
	l.probes = min(l.probes, rows)
	shrink := min(max(rows*fraction, 1)/l.probes, 1)
	l.probes, l.retained = l.probes*shrink, l.retained*shrink
	return l
}

// hashedLink is for a subquery that is read whole into a hash table. If it is an EXISTS, the planner
// looks each row up instead, once that is cheaper.
func (s *scan) hashedLink() (link, bool) {
	host := s.q.tree.Parent(s.top)
	if host == nil || !s.top.IsSubplan() || !strings.Contains(host.Filter+strings.Join(host.Output, ""), "hashed "+s.top.SubplanName+")") {
		return link{}, false
	}
	l := link{join: s.top, probes: max(s.q.work[host].Rows, 1)}
	if host.Loops != nil {
		l.probes += host.Removed * *host.Loops
	}
	for _, sql := range s.node.Output {
		c := s.on(parse(sql), equal, nil)
		c.keeps, c.guessed = s.selectivity(c)
		l.conditions = append(l.conditions, c)
	}
	l.retained = min(l.probes/max(s.q.work[s.top].Rows, 1), 1)
	return l, len(l.conditions) > 0
}
