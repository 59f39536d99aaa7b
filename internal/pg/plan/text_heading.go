package plan

import (
	"cmp"
	"errors"
	"regexp"
	"slices"
	"strings"
)

// The parts in brackets after a node's name. Each must end the line or be followed by the next.
var (
	figuresPattern = regexp.MustCompile(`^\(cost=([\d.]+?)\.\.([\d.]+) rows=(\d+) width=(\d+)\)` +
		`(?: +\((?:(never executed)|actual(?: time=([\d.]+?)\.\.([\d.]+))? rows=([\d.]+) loops=(\d+))\))?$`)
	bareActualsPattern = regexp.MustCompile(`^[A-Z].* \((never executed|actual (time=[\d.]+ )?rows=[\d.]+ loops=\d+)\)$`)
	joinPattern        = regexp.MustCompile(`^(Nested Loop|Hash|Merge)(?: (Left|Full|Right|Semi|Anti|Right Semi|Right Anti))? Join$`)
)

const costMark = " (cost="

// nodeName is every name that ExplainNode gives a node. An extension's is a Custom Scan.
const nodeName = `(?:(?:Partial|Finalize) )?(?:Parallel )?(?:Async )?(?:` +
	`(?:Nested Loop|Hash|Merge)(?: (?:Left|Full|Right|Semi|Anti|Right Semi|Right Anti))? Join|Nested Loop|` +
	`(?:Hash)?SetOp (?:Intersect|Except)(?: All)?|(?:Group|Hash|Mixed)?Aggregate|Custom Scan(?: \([^()]+\))?|` +
	`(?:Foreign )?(?:Insert|Update|Delete)|(?:Gather )?Merge(?: Append)?|(?:Incremental )?Sort|Recursive Union|` +
	`Result|ProjectSet|Append|BitmapAnd|BitmapOr|Gather|Materialize|Memoize|Group|WindowAgg|Unique|LockRows|Limit|Hash|` +
	`(?:Seq|Sample|Index|Index Only|Bitmap Index|Bitmap Heap|Tid|Tid Range|Subquery|Function|Table Function|Values|CTE|` +
	`Named Tuplestore|WorkTable|Foreign) Scan(?: Backward)?)`

var (
	namePattern = regexp.MustCompile(`^` + nodeName + `$`)
	// plainNamePattern also takes the nodes that forks of PostgreSQL add, which an arrow vouches for.
	plainNamePattern = regexp.MustCompile(`^[A-Z][A-Za-z ]*(?: \([^()]+\))?$`)
	// startPattern asks for no more of a node's line than a wrapped one is sure to have.
	startPattern = regexp.MustCompile(`^(?:-> +` + nodeName + `\b|` + nodeName + `(?: (?:on|using) .*)? +\(cost=\d)`)
)

// IsHeading reports whether a line of the text format, without its indentation, is a top node's.
func IsHeading(line string) bool {
	if line == "" || line[0] < 'A' || line[0] > 'Z' || !strings.HasSuffix(line, ")") {
		return false
	}
	at := strings.LastIndex(line, costMark)
	switch {
	case at >= 0 && figuresPattern.MatchString(line[at+1:]):
	case at < 0 && bareActualsPattern.MatchString(line):
		at = strings.LastIndex(line, " (")
	default:
		return false
	}
	name, _ := cutTarget(strings.TrimSpace(line[:at]))
	return namePattern.MatchString(name)
}

// FindNode returns where a node, or the arrow before it, starts in a line that may have other text around it; or -1.
func FindNode(line string) int {
	const maxBeforeFigures = 2048
	line = line[:min(len(line), maxBeforeFigures)]
	if !strings.Contains(line, "(cost=") && !strings.Contains(line, "-> ") {
		return -1
	}
	// An anchored pattern at each capital and arrow is much faster than a search.
	for at := range len(line) {
		if c := line[at]; (c == '-' && strings.HasPrefix(line[at:], "-> ")) || (c >= 'A' && c <= 'Z') {
			if startPattern.MatchString(line[at:]) {
				return at
			}
		}
	}
	return -1
}

// parseHeading reads a node's first line.
func parseHeading(line string) (*Node, error) {
	at := strings.LastIndex(line, costMark)
	if at < 0 {
		if bareActualsPattern.MatchString(line) {
			return nil, ErrNoEstimates
		}
		return nil, ErrIncomplete
	}
	figures := figuresPattern.FindStringSubmatch(line[at+1:])
	if figures == nil {
		return nil, ErrIncomplete
	}
	n := &Node{
		StartupCost: leadingNumber(figures[1]), Cost: leadingNumber(figures[2]), Rows: leadingNumber(figures[3]),
		Width:     leadingNumber(figures[4]),
		StartupMS: leadingNumber(figures[6]), TotalMS: leadingNumber(figures[7]), ActualRows: leadingNumber(figures[8]),
	}
	if figures[5] != "" || figures[9] != "" {
		n.Loops = new(leadingNumber(figures[9]))
	}
	name, target := cutTarget(strings.TrimSpace(line[:at]))
	if !plainNamePattern.MatchString(name) {
		return nil, ErrIncomplete
	}
	n.setType(name)
	return n, n.setTarget(target)
}

// cutTarget parts "Index Scan" from " using i on t".
func cutTarget(heading string) (name, target string) {
	end := len(heading)
	for _, word := range []string{" using ", " on "} {
		if at := strings.Index(heading, word); at >= 0 {
			end = min(end, at)
		}
	}
	return heading[:end], heading[end:]
}

var aggregateStrategies = map[string]string{
	"Aggregate": "Plain", "GroupAggregate": "Sorted", "HashAggregate": "Hashed", "MixedAggregate": "Mixed",
}

// setType takes apart what the text format folds into a node's name.
func (n *Node) setType(name string) {
	first, rest, _ := strings.Cut(name, " ")
	if first == "Partial" || first == "Finalize" {
		n.PartialMode = first
		name = rest
	}
	name, n.ParallelAware = strings.CutPrefix(name, "Parallel ")
	name = strings.TrimPrefix(name, "Async ")
	name, backward := strings.CutSuffix(name, " Backward")
	n.Type = name
	join := joinPattern.FindStringSubmatch(name)
	switch {
	case name == "Nested Loop":
		n.JoinType = "Inner"
	case join != nil:
		n.Type = strings.Replace(join[1]+" Join", "Loop Join", "Loop", 1)
		n.JoinType = cmp.Or(join[2], "Inner")
	case aggregateStrategies[name] != "":
		n.Type = "Aggregate"
		n.Strategy = aggregateStrategies[name]
		n.PartialMode = cmp.Or(n.PartialMode, "Simple")
	case strings.HasPrefix(name, "SetOp "):
		n.Type = "SetOp"
		n.Strategy = "Sorted"
		n.Command = strings.TrimPrefix(name, "SetOp ")
	case strings.HasPrefix(name, "HashSetOp "):
		n.Type = "SetOp"
		n.Strategy = "Hashed"
		n.Command = strings.TrimPrefix(name, "HashSetOp ")
	case slices.Contains([]string{"Insert", "Update", "Delete", "Merge"}, name):
		n.Type = "ModifyTable"
		n.Operation = name
	case strings.HasPrefix(name, "Foreign "):
		n.Type = "Foreign Scan"
		n.Operation = strings.Replace(strings.TrimPrefix(name, "Foreign "), "Scan", "Select", 1)
	case strings.HasPrefix(name, "Custom Scan"):
		n.Type = "Custom Scan"
	case backward:
		n.ScanDirection = "Backward"
	case name == "Index Scan" || name == "Index Only Scan":
		n.ScanDirection = "Forward"
	}
}

var errTarget = errors.New("a node's table or index cannot be made out")

// setTarget reads " using index on schema.table alias".
func (n *Node) setTarget(target string) error {
	if rest, found := strings.CutPrefix(target, " using "); found {
		n.Index, target = cutName(rest)
	}
	if target == "" {
		return nil
	}
	rest, found := strings.CutPrefix(target, " on ")
	if !found {
		return errTarget
	}
	name, rest := cutName(rest)
	if qualified, found := strings.CutPrefix(rest, "."); found {
		n.Schema = name
		name, rest = cutName(qualified)
	}
	alias, rest := cutName(strings.TrimPrefix(rest, " "))
	if name == "" || rest != "" {
		return errTarget
	}
	n.Alias = cmp.Or(alias, name)
	switch n.Type {
	case "Bitmap Index Scan":
		n.Index = name
		n.Alias = ""
	case "CTE Scan", "WorkTable Scan":
		n.CTE = name
	case "Function Scan":
		n.Function = name
	case "Subquery Scan", "Values Scan", "Table Function Scan", "Named Tuplestore Scan":
	default:
		n.Relation = name
	}
	return nil
}

// cutName reads an identifier as quote_identifier writes it.
func cutName(text string) (name, rest string) {
	if !strings.HasPrefix(text, `"`) {
		end := strings.IndexAny(text+" ", ". ")
		return text[:end], text[end:]
	}
	for i := 1; i < len(text); i++ {
		switch {
		case strings.HasPrefix(text[i:], `""`):
			i++
		case text[i] == '"':
			return strings.ReplaceAll(text[1:i], `""`, `"`), text[i+1:]
		}
	}
	return "", text
}
