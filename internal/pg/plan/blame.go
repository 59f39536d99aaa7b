package plan

import (
	"cmp"
	"math"
	"slices"
)

// Blame is where a plan's misestimate starts.
type Blame struct {
	// Node is the lowest that adds the error, and Added the factor by which it does:
	// above 1 for more rows than its inputs' counts would have led the planner to expect.
	Node  *Node
	Added float64
	// Evident is the first node from there upwards that is far enough off to matter.
	Evident *Node
	// Harm is the work of the nodes that were planned for the wrong numbers: milliseconds,
	// or rows if the plan was not timed, or cost if it was not run.
	Harm float64
}

// noticeable is the factor below which an input's error explains nothing.
const noticeable = 1.5

// tracer follows errors down a plan. It works with the logarithms of Count.Factor.
type tracer struct {
	*Tree
	counts Counts
	// enough is the error with which a node takes the blame from all above it.
	enough  float64
	errors  map[*Node]float64
	origins map[*Node]origin
}

// origin is a node with the error that it adds; no node is an error that is nobody's fault.
type origin struct {
	node  *Node
	added float64
	// weight is how much of the traced error that accounts for.
	weight float64
}

// Blames traces each misestimated node to its origin, and returns the origins, the most harmful
// first. A node that adds an error of qError takes the blame from those above it.
func (t *Tree) Blames(counts Counts, qError float64, misestimated func(*Node) bool) []Blame {
	tr := &tracer{Tree: t, counts: counts, enough: math.Log(qError), errors: map[*Node]float64{}, origins: map[*Node]origin{}}
	var blames []Blame
	index := map[*Node]int{}
	affected := map[*Node][]*Node{}
	for _, n := range slices.Backward(slices.Collect(t.Root.All())) {
		if _, counted := counts[n]; !counted || !misestimated(n) {
			continue
		}
		from := tr.origin(n)
		if from.node == nil {
			continue
		}
		blamed := t.answerable(from.node, misestimated)
		found := Blame{Node: blamed, Added: math.Exp(from.added), Evident: n}
		switch i, known := index[blamed]; {
		case !known:
			index[blamed] = len(blames)
			blames = append(blames, found)
		case n == blamed:
			blames[i] = found
		}
		affected[blamed] = append(affected[blamed], n)
	}
	for i, b := range blames {
		blames[i].Harm = t.harm(affected[b.Node])
	}
	slices.SortStableFunc(blames, func(a, b Blame) int {
		return cmp.Or(cmp.Compare(b.Harm, a.Harm), cmp.Compare(max(b.Added, 1/b.Added), max(a.Added, 1/a.Added)))
	})
	return blames
}

// answerable moves the blame from a part to the whole that the planner estimated: from a
// bitmap or a partition to its table, and from a parameterized node to its join. A partition
// that is far off while its table is not keeps the blame.
func (t *Tree) answerable(n *Node, misestimated func(*Node) bool) *Node {
	if n.is("Bitmap Index Scan") && t.heapScan(n) != nil && t.Parameterized(n) {
		n = t.heapScan(n)
	}
	for above := n; t.parents[above] != nil && !above.IsSubplan(); {
		above = t.parents[above]
		if t.partitioned[above] != "" && (misestimated(above) || !misestimated(n) || t.Parameterized(n)) {
			n = above
		}
		if !above.passesOn() {
			break
		}
	}
	for above := n; t.Parameterized(above); {
		parent := t.parents[above]
		if parent == nil || above.IsSubplan() || (!parent.passesOn() && !parent.IsJoin()) {
			return n
		}
		above = parent
		if !t.Parameterized(above) {
			return above
		}
	}
	return n
}

// harm is the work that depends on misestimated nodes: their own, that of the nodes that consume
// their rows, and what those do for each row.
func (t *Tree) harm(misestimated []*Node) (work float64) {
	var misled []*Node
	consumers := map[*Node]bool{}
	for _, n := range misestimated {
		misled = append(misled, n)
		for n = t.parents[n]; n != nil; n = t.parents[n] {
			misled = append(misled, n)
			if !n.passesOn() {
				consumers[n] = true
				break
			}
		}
	}
	counted := map[*Node]bool{}
	for _, n := range misled {
		repeater := t.places[n].repeater
		for repeater != nil && !consumers[repeater] {
			repeater = t.places[repeater].repeater
		}
		if counted[n] || repeater != nil {
			continue
		}
		counted[n] = true
		work += t.places[n].ownWork
		if consumers[n] {
			work += t.places[n].repeatedWork
		}
	}
	return work
}

// Rescanned is the number of rows that a nested loop went through because it ran its inner side
// for each of a node's rows.
func (t *Tree) Rescanned(n *Node) float64 {
	for t.parents[n] != nil && t.parents[n].passesOn() && !n.IsSubplan() {
		n = t.parents[n]
	}
	join := t.parents[n]
	if join == nil || !join.is("Nested Loop") || !join.IsJoin() || join.Inputs()[0] != n {
		return 0
	}
	return t.Handled(join.Inputs()[1])
}

// Work is that of a node and all below it, in the unit of Blame.Harm.
func (t *Tree) Work(top *Node) float64 { return t.places[top].work }

func (t *Tree) ownWork(n *Node) float64 {
	inclusive := func(n *Node) float64 { return n.TotalMS * n.loops() }
	switch {
	case !t.Analyzed():
		inclusive = func(n *Node) float64 { return n.Cost }
	case t.Root.TotalMS == 0:
		return (n.ActualRows + n.Removed + n.RemovedByJoin + 1) * n.loops()
	}
	work := inclusive(n)
	for _, child := range n.Children {
		work -= inclusive(child)
	}
	return max(work, 0)
}

// share is the part of a node's error that comes from one input.
type share struct {
	input *Node
	part  float64
}

// errorOf is the error of a node's rows: counted, or else what its inputs hand on.
func (tr *tracer) errorOf(n *Node) float64 {
	if known, ok := tr.errors[n]; ok {
		return known
	}
	var total float64
	c, counted := tr.counts[n]
	switch {
	case n.passesOn() && (!counted || c.Measure == AtLeast):
		total = tr.errorOf(n.Inputs()[0])
		if counted && total >= 0 {
			total = max(total, math.Log(c.Factor()))
		}
	case counted:
		total = math.Log(c.Factor())
	case tr.pruned(n):
		total = math.Log(max(n.ActualRows, 1) / max(n.Rows, 1))
	default:
		for _, input := range tr.sources(n) {
			if !tr.Parameterized(input) || tr.Parameterized(n) {
				total += tr.errorOf(input)
			}
		}
		switch {
		case !n.IsJoin() && !tr.SplitsGroups(n) && !n.is("CTE Scan"):
			total = 0
		case n.isAppend():
			total /= float64(len(n.Inputs()))
		}
	}
	tr.errors[n] = total
	return total
}

// sources are the nodes whose rows go into a node.
func (t *Tree) sources(n *Node) []*Node {
	switch {
	case n.is("CTE Scan") && t.places[n].cte != nil:
		return []*Node{t.places[n].cte}
	case n.IsScan():
		return nil
	default:
		return n.Inputs()
	}
}

// upTo is as much of an input's error as goes the way of the total and does not exceed it.
func upTo(input, total float64) float64 {
	return max(min(input, max(total, 0)), min(total, 0))
}

func (tr *tracer) shares(n *Node, total float64) []share {
	inputs := tr.sources(n)
	switch {
	case n.IsJoin():
		return tr.joinShares(n, total)
	case n.isAppend() && len(inputs) > 0:
		gap := func(n *Node) float64 { return math.Copysign(1, total) * n.Rows * math.Expm1(tr.errorOf(n)) }
		widest := slices.MaxFunc(inputs, func(a, b *Node) int { return cmp.Compare(gap(a), gap(b)) })
		return []share{{widest, upTo(tr.errorOf(widest), total)}}
	case len(inputs) == 0:
		return nil
	case n.passesOn():
		return []share{{inputs[0], total}}
	case n.IsGrouping() && total > 0 && n.Rows < inputs[0].Rows/2:
		// The number of groups was not capped by that of the rows, so more rows need not explain it.
		_, counted := tr.counts[inputs[0].Producer()]
		if counted && tr.errorOf(inputs[0]) < tr.enough {
			return nil
		}
	}
	return []share{{inputs[0], upTo(tr.errorOf(inputs[0]), total)}}
}

func (tr *tracer) joinShares(n *Node, total float64) []share {
	driving, other := n.Inputs()[0], n.Inputs()[1]
	kind := n.joinType()
	if kind == rightJoin || kind == rightSemiJoin || kind == rightAntiJoin {
		driving, other = other, driving
	}
	for _, input := range []*Node{driving, other} {
		c, counted := tr.counts[input.Producer()]
		emptiesJoin := input == driving || kind == innerJoin || kind == semiJoin
		if counted && c.Rows == 0 && c.Measure == Exact && emptiesJoin && !tr.Parameterized(input) && c.QError() > noticeable {
			return []share{{input, total}}
		}
	}
	shares := []share{{driving, tr.errorOf(driving)}}
	rest, theirs := total-shares[0].part, tr.errorOf(other)
	switch {
	case kind == antiJoin || kind == rightAntiJoin:
		theirs = upTo(-theirs, rest)
	case kind != innerJoin || tr.Parameterized(other):
		theirs = upTo(theirs, rest)
	}
	return append(shares, share{other, theirs})
}

func (tr *tracer) origin(n *Node) origin {
	if known, ok := tr.origins[n]; ok {
		return known
	}
	total := tr.errorOf(n)
	found := origin{weight: math.Abs(total)}
	if !tr.pruned(n) {
		found = tr.lowest(n, total)
	}
	tr.origins[n] = found
	return found
}

func (tr *tracer) lowest(n *Node, total float64) origin {
	var below origin
	own := total
	for _, s := range tr.shares(n, total) {
		own -= s.part
		if s.part*total <= 0 || math.Abs(s.part) < math.Log(noticeable) {
			continue
		}
		if math.Abs(tr.errorOf(s.input)) < math.Log(noticeable) {
			// Only a node that passes rows on can show an error that its input does not.
			return origin{n.Producer(), total, math.Abs(total)}
		}
		from := tr.origin(s.input)
		if s.part != total || !n.passesOn() && !n.IsJoin() {
			from.weight = min(from.weight, math.Abs(s.part))
		}
		if from.weight > below.weight {
			below = from
		}
	}
	if below.weight >= tr.enough || (below.weight > 0 && below.weight >= own*math.Copysign(1, total)) {
		return below
	}
	return origin{n, own, math.Abs(own)}
}
