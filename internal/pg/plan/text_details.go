package plan

import (
	"strconv"
	"strings"
)

func (r *textReader) setOfNode(n *Node, key, value string) {
	switch key {
	case "Subplans Removed":
		n.SubplansRemoved = int(leadingNumber(value))
	case "Heap Blocks":
		// The workers' lines follow the leader's, which JSON reports.
		if n.LossyBlocks+n.ExactBlocks == 0 {
			n.ExactBlocks, n.LossyBlocks = numberAfter(value, "exact="), numberAfter(value, "lossy=")
		}
	case "Heap Fetches":
		n.HeapFetches = leadingNumber(value)
	case "Presorted Key":
		n.PresortedKey = splitList(value)
	case "Sort Method":
		method, space, _ := strings.Cut(value, "  ")
		n.SortMethod = method
		n.SortSpaceType, _, _ = strings.Cut(space, ":")
		n.SortSpaceKB = numberAfter(space, ": ")
	case "Buckets":
		n.HashBatches, n.PeakMemoryKB = numberAfter(value, "Batches: "), numberAfter(value, "Memory Usage: ")
	case "Batches", "Planned Partitions":
		n.AggregateBatches = numberAfter(key+": "+value, "Batches: ")
		n.PeakMemoryKB, n.DiskKB = numberAfter(value, "Memory Usage: "), numberAfter(value, "Disk Usage: ")
	case "Hits":
		n.PeakMemoryKB = numberAfter(value, "Memory Usage: ")
	case "Buffers":
		n.setBuffers(value)
	case "Group Key", "Hash Key":
		// JSON lists the keys of grouping sets apart, so they are no GroupKey.
		r.groupingSets = r.groupingSets || key == "Hash Key" || value == "()" || n.GroupKey != nil
		n.GroupKey = splitList(value)
		if r.groupingSets {
			n.GroupKey = nil
		}
	case "Sort Key":
		if !r.groupingSets && n.Type != "Aggregate" {
			n.SortKey = splitList(value)
		}
	case "Output":
		n.Output = splitList(value)
	case "Inner Unique":
		n.InnerUnique = value == "true"
	case "Workers Planned":
		n.WorkersPlanned = int(leadingNumber(value))
	case "Workers Launched":
		n.WorkersLaunched = int(leadingNumber(value))
	case "Rows Removed by Filter":
		n.Removed = leadingNumber(value)
	case "Rows Removed by Join Filter":
		n.RemovedByJoin = leadingNumber(value)
	case "Rows Removed by Index Recheck":
		n.RemovedRecheck = leadingNumber(value)
	default:
		for _, c := range n.conditions() {
			if c.name == key {
				*c.sql = value
			}
		}
	}
}

// setBuffers reads "shared hit=1 read=2, temp read=3 written=4".
func (n *Node) setBuffers(value string) {
	for counts := range strings.SplitSeq(value, ", ") {
		hit, read := numberAfter(counts, "hit="), numberAfter(counts, "read=")
		switch kind, _, _ := strings.Cut(counts, " "); kind {
		case "shared":
			n.SharedHit, n.SharedRead = hit, read
		case "local":
			n.LocalHit, n.LocalRead = hit, read
		case "temp":
			n.TempRead, n.TempWritten = read, numberAfter(counts, "written=")
		}
	}
}

// numberAfter reads the 25 of "Memory: 25kB" by its label, or else 0.
func numberAfter(text, label string) float64 {
	_, rest, _ := strings.Cut(text, label)
	rest, _, _ = strings.Cut(rest, "kB")
	return leadingNumber(rest)
}

func (r *textReader) setOfPlan(key, value string) {
	switch key {
	case "Planning Time", "Planning time":
		r.plan.PlanningMS = leadingNumber(value)
	case "Execution Time", "Execution time":
		r.plan.ExecutionMS = leadingNumber(value)
	case "Query Identifier":
		r.plan.QueryID, _ = strconv.ParseInt(value, 10, 64)
	case "Functions":
		// The workers' come first, and the sum over all of them last.
		r.plan.JIT = &JIT{Functions: int(leadingNumber(value))}
	case "Timing":
		if _, total, found := strings.Cut(value, "Total "); found && r.plan.JIT != nil {
			r.plan.JIT.Timing.TotalMS = leadingNumber(total)
		}
	}
}

// leadingNumber reads the 1.5 of "1.5 ms", or else 0.
func leadingNumber(text string) float64 {
	text, _, _ = strings.Cut(text, " ")
	number, _ := strconv.ParseFloat(text, 64)
	return number
}

// splitList splits expressions at the commas outside quotes and brackets.
func splitList(text string) []string {
	var items []string
	var quote byte
	var start, depth int
	for i := range len(text) {
		switch c := text[i]; {
		case c == quote:
			quote = 0
		case quote != 0:
		case c == '\'' || c == '"':
			quote = c
		case c == '(' || c == '[':
			depth++
		case c == ')' || c == ']':
			depth--
		case c == ',' && depth == 0:
			items = append(items, strings.TrimSpace(text[start:i]))
			start = i + 1
		}
	}
	return append(items, strings.TrimSpace(text[start:]))
}
