package plan

import "math"

// This file is about the rows that a scan reads, of which EXPLAIN shows no estimate.

// OrderedScan is a scan in the order of an index or of the table, which a Limit was planned to stop early.
type OrderedScan struct {
	Limit, Scan *Node
	// Count is of the rows read: those returned and those that the filter removed. Its
	// Planner is the most that the planner can have expected.
	Count
}

// These are the least that a scan costs for each row, at the default cpu_tuple_cost and cpu_index_tuple_cost.
const (
	tableRowCost = 0.01
	indexRowCost = tableRowCost + 0.005
)

// IndexReads is the rows that an index scan's Index Cond let through to its filter, beside the
// most that the planner can have expected. It is false for any other node.
func (t *Tree) IndexReads(scan *Node, returned Count) (Count, bool) {
	if !scan.is("Index Scan", "Index Only Scan") || scan.IndexCond == "" || scan.Filter == "" || returned.Measure == "" {
		return Count{}, false
	}
	c := returned
	c.Rows = scan.rowsRead()
	c.Planner = max(math.Round(t.rowsToRead(scan, 0)), 1) * c.Loops
	return c, true
}

// rowsRead is the number of rows that a node returned or its filter removed, over all loops.
func (n *Node) rowsRead() float64 { return (n.ActualRows + n.Removed) * n.loops() }

// Handled is the number of rows that a node and all below it have returned or removed.
func (n *Node) Handled() (rows float64) {
	for below := range n.All() {
		rows += below.rowsRead()
	}
	return rows
}

// Handled is Node.Handled without the walk.
func (t *Tree) Handled(n *Node) float64 { return t.places[n].handled }

// entries is the least number of index entries that a node's bitmap held, over all loops.
func (n *Node) entries() (most float64) {
	if n.evidence() == indexEntries {
		return n.ActualRows * n.loops()
	}
	if n.is("Bitmap Heap Scan", "BitmapOr") {
		for _, input := range n.Inputs() {
			most = max(most, input.entries())
		}
	}
	return most
}

// DeadEntries is the least number of a bitmap heap scan's index entries that led to no visible row,
// if the scan ran to its end. VACUUM removes them. It is 0 for any other node.
func (n *Node) DeadEntries() float64 {
	if !n.is("Bitmap Heap Scan") || n.LossyBlocks > 0 {
		return 0
	}
	return max(n.entries()-n.rowsRead()-n.RemovedRecheck*n.loops(), 0)
}

// OrderedScans finds them in an analyzed plan. Size gives the rows of a scan's table as
// the planner takes them, or 0 if that is unknown.
func (t *Tree) OrderedScans(size func(scan *Node) float64) (found []OrderedScan) {
	for limit := range t.Root.All() {
		if !limit.is("Limit") || len(limit.Inputs()) != 1 || limit.loops() == 0 {
			continue
		}
		input := limit.Inputs()[0]
		// The Limit's cost covers its OFFSET, which its rows do not.
		fraction := limit.Rows / max(input.Rows, 1)
		if running := input.Cost - input.StartupCost; running > 0 {
			fraction = max(fraction, (limit.Cost-input.StartupCost)/running)
		}
		for _, scan := range drivingScans(input) {
			c := Count{Rows: scan.rowsRead(), Loops: limit.loops(), Measure: Exact}
			c.Planner = max(math.Round(min(fraction, 1)*t.rowsToRead(scan, size(scan))), 1) * c.Loops
			if fraction < 1 && c.Rows > c.Planner {
				found = append(found, OrderedScan{limit, scan, c})
			}
		}
	}
	return found
}

// rowsToRead bounds the rows that the planner expects a whole scan to read, which EXPLAIN
// shows only if there is no filter.
func (t *Tree) rowsToRead(scan *Node, size float64) float64 {
	if scan.Filter == "" {
		return t.Planned(scan)
	}
	rowCost := indexRowCost
	if scan.is("Seq Scan") {
		rowCost = tableRowCost
	}
	rows := (scan.Cost - scan.StartupCost) / rowCost * t.Planned(scan) / max(scan.Rows, 1)
	if size > 0 {
		rows = min(rows, size)
	}
	return max(rows, t.Planned(scan))
}

// drivingScans are the scans that advance as a node yields rows.
func drivingScans(n *Node) (scans []*Node) {
	inputs := n.Inputs()
	switch {
	case n.is("Index Scan", "Index Only Scan", "Seq Scan"):
		return []*Node{n}
	case len(inputs) == 0 || n.blocks() || n.is("Limit"):
		return nil
	case !n.is("Merge Append", "Merge Join"):
		inputs = inputs[:1]
	}
	for _, input := range inputs {
		scans = append(scans, drivingScans(input)...)
	}
	return scans
}
