package indexes

import (
	"cmp"
	"iter"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/slow"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/parser"
)

// Work is counted in narrow rows read in sequence. These only have to tell which index is worth a trial.
const (
	fetchWork = 4   // a row fetched through an index
	entryWork = 0.4 // an entry of an index
	probeWork = 10  // a descent of an index
	sortWork  = 2   // a row sorted or hashed
	// A row of wideRow bytes takes twice as long to read as a narrow one.
	wideRow = 400
)

// maxScans bounds the scans of a plan that are studied, the costliest first.
const maxScans = 32

// query is a plan, with what is known of it.
type query struct {
	Input
	tree    *plan.Tree
	work    slow.Profile
	actuals plan.Counts
	scans   []*scan
}

// scan is how a plan reads a table. Of several partitions the costliest stands for all.
type scan struct {
	scope
	q    *query
	node *plan.Node
	// top is the node itself, or the Append of the partitions, of which there are copies.
	top    *plan.Node
	copies float64
	member *facts.Member
	// used is the index that it reads, if the catalog has it.
	used       Index
	conditions []*condition

	// size is the rows of the table. In each of its runs the scan reads some, which are the
	// fraction done of all that it would read if nothing stopped it.
	size, runs, read, done float64
	order                  order
	links                  []link
}

func newQuery(in Input) *query {
	q := &query{Input: in, tree: plan.Link(in.Plan)}
	q.work, q.actuals = slow.Measure(q.tree, in.Counts), q.tree.Actuals()
	nodes := those(slices.Collect(in.Plan.Root.All()), func(n *plan.Node) bool { return n.IsScan() && q.work[n].Runs > 0 })
	slices.SortStableFunc(nodes, func(a, b *plan.Node) int { return cmp.Compare(q.work[b].Total, q.work[a].Total) })
	for _, n := range nodes {
		if len(q.scans) == maxScans {
			break
		}
		s := q.locate(n)
		if i := slices.IndexFunc(q.scans, func(known *scan) bool { return known.top == s.top }); i >= 0 {
			q.scans[i].copies++
			continue
		}
		s.measure()
		s.order = s.wantedOrder()
		q.scans = append(q.scans, s)
	}
	for _, s := range q.scans {
		s.links = s.findLinks()
	}
	return q
}

// locate finds a scan's table, and its place in the plan.
func (q *query) locate(n *plan.Node) *scan {
	s := &scan{q: q, node: n, top: n, copies: 1, scope: scope{aliases: q.tree.Aliases(n), fixed: q.Fixed, varying: q.Varying}}
	for above := range q.above(n) {
		if q.tree.IsTable(above) {
			s.top = above
		}
	}
	if q.Table != nil {
		s.table = q.Table(n)
	}
	if s.table != nil {
		i := slices.IndexFunc(s.table.Members, func(m *facts.Member) bool { return m.Name == n.Relation })
		s.member = s.table.Members[max(i, 0)]
	}
	return s
}

// above yields the nodes that a node's rows flow into, each with the input by which they come.
func (q *query) above(n *plan.Node) iter.Seq2[*plan.Node, *plan.Node] {
	return func(yield func(above, input *plan.Node) bool) {
		for input := n; !input.IsSubplan() && q.tree.Parent(input) != nil && yield(q.tree.Parent(input), input); {
			input = q.tree.Parent(input)
		}
	}
}

func (s *scan) relation() parser.Name {
	if s.table != nil {
		return nameOf(s.table)
	}
	return parser.Name{Schema: s.node.Schema, Name: s.node.Relation}
}

// have lists the indexes of the table or partition.
func (s *scan) have() (all []facts.Index) {
	if s.member == nil {
		return nil
	}
	for name, ix := range s.q.Made {
		if sameTable(ix.Table, s.table) {
			all = append(all, facts.Index{Name: name, Method: ix.Method, Keys: ix.Keys, Include: ix.Include, Predicate: ix.Predicate()})
		}
	}
	return append(all, s.member.Indexes...)
}

// measure reads the scan's conditions, and how many rows each lets through.
func (s *scan) measure() {
	n, own := s.node, s.q.work[s.node]
	sought, filter := s.conditionsIn(n.IndexCond, n.RecheckCond), s.conditionsIn(n.Filter)
	for _, have := range those(s.have(), func(have facts.Index) bool { return have.Name == s.indexName() }) {
		s.used = existing(s.table, have)
		sought = s.withPredicate(sought, have.Predicate)
	}
	s.conditions, s.runs, s.done = slices.Concat(sought, filter), own.Runs, 1
	if s.member != nil {
		s.size = s.member.Rows()
	}

	s.takeRangesFromPlanner()

	kept, whole := own.Rows/s.runs, s.size*together(sought)
	switch {
	case n.Loops != nil:
		s.read = kept + n.Removed**n.Loops/s.runs
		if s.q.actuals[n].Measure == plan.Exact {
			whole = s.read
		}
		whole = max(whole, s.read)
		s.done = max(s.read, 1) / max(whole, 1)
	case n.Filter == "":
		whole, s.read = kept, kept
	default:
		if s.size == 0 {
			whole = s.rowsByCost()
		}
		whole = max(whole, kept)
		s.read = whole
	}
	if s.size == 0 {
		s.size = whole / together(sought)
	}
	s.size = max(s.size, whole, 1)
	calibrate(sought, max(whole, 0.5)/s.size)
	calibrate(filter, max(kept, 0.5)/max(s.read, 1))
	if n.Loops == nil && !s.q.TimedOut {
		s.done = s.q.plannedFraction(n)
		s.read *= s.done
	}
}

// takeRangesFromPlanner settles the ranges if nothing else is guessed: the planner has read their histograms.
func (s *scan) takeRangesFromPlanner() {
	guessed := those(s.conditions, func(c *condition) bool { return c.guessed })
	if s.size == 0 || !every(guessed, func(c *condition) bool { return c.test == bound && s.stats(c.key) != nil }) {
		return
	}
	bend(guessed, min(max(s.q.tree.Planned(s.node), 1)/s.size/together(without(s.conditions, guessed)), mostGuessed))
	for _, c := range guessed {
		c.guessed = false
	}
}

// indexName is that of the one index which the scan reads, or "".
func (s *scan) indexName() string {
	if inputs := s.node.Inputs(); len(inputs) == 1 {
		return inputs[0].Index
	}
	return s.node.Index
}

// withPredicate adds that of a partial index: the query has it, though the plan need not check it.
func (s *scan) withPredicate(sought []*condition, predicate string) []*condition {
	for _, c := range s.conditionsIn(predicate) {
		c.fixed = c.sql != ""
		alike := func(shown *condition) bool {
			return shown.test == c.test && slices.Equal(shown.columns, c.columns) && slices.Equal(shown.values, c.values)
		}
		sought = append(slices.DeleteFunc(sought, alike), c)
	}
	return sought
}

// rowsByCost guesses what a scan reads from its cost alone, at the default settings.
func (s *scan) rowsByCost() float64 {
	const sequential, indexed = 0.03, 1
	if s.node.Type == "Seq Scan" {
		return s.node.Cost / sequential
	}
	return s.node.Cost / indexed
}

// presentWork is what the scan does now, over all its runs.
func (s *scan) presentWork() float64 {
	perRow, besides := float64(fetchWork), float64(probeWork)
	switch s.node.Type {
	case "Seq Scan":
		perRow, besides = 1, 0
		if s.member != nil {
			perRow += s.member.Pages * pageBytes / s.size / wideRow
		}
	case "Index Only Scan":
		perRow = s.visitWork()
	}
	if s.used.Method == BTree {
		entries, _ := narrowed(s.used, s.conditions)
		besides += max(s.size*entries*s.done, s.read) * entryWork
	}
	total := s.runs * (s.read*perRow + besides)
	for n := range s.node.All() {
		if n.Type == "Bitmap Index Scan" && s.used.Method != BTree {
			total += s.q.work[n].Rows * entryWork
		}
	}
	if s.node.Loops != nil {
		total += s.node.RemovedRecheck * *s.node.Loops
	}
	return total
}

const pageBytes = 8192

// visitWork is what an index-only scan spends on the table for a row.
func (s *scan) visitWork() float64 {
	if s.member == nil || s.member.Pages == 0 {
		return 0
	}
	return fetchWork * max(1-s.member.AllVisible/s.member.Pages, 0)
}

// returned are the columns that the rest of the plan takes from the scan; "" stands for unknown ones.
// Below another node a scan's Output may list all that the table has, to save a projection.
func (s *scan) returned() (columns []string) {
	texts := []string{"*"}
	if parent := s.q.tree.Parent(s.top); parent != nil && !s.top.IsSubplan() && len(parent.Output) > 0 && parent.Type != "Subquery Scan" {
		texts = nil
	} else if len(s.node.Output) > 0 {
		texts = s.node.Output
	}
	for above := range s.q.above(s.top) {
		for n := range above.All() {
			if n == above || (s.q.tree.Parameterized(n) && !s.q.tree.Within(n, s.top)) {
				texts = union(texts, slices.Concat(n.Output, []string{n.IndexCond, n.RecheckCond, n.Filter, n.HashCond, n.MergeCond, n.JoinFilter}))
			}
		}
	}
	for _, sql := range without(texts, []string{""}) {
		e := parse(sql)
		if e == nil {
			return []string{""}
		}
		columns = union(columns, s.columns(e))
	}
	return columns
}
