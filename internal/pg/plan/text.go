package plan

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// ErrNoEstimates is returned for the output of EXPLAIN (COSTS OFF).
var ErrNoEstimates = errors.New("the plan has no estimates: leave COSTS on")

// ErrIndentLost is returned for a plan whose nodes all stand at the margin.
var ErrIndentLost = errors.New("the plan has lost its indentation")

// ParseText reads EXPLAIN's text format, from its first node on. Lines that it does
// not know are passed over. The format is that of ExplainNode in
// https://github.com/postgres/postgres/blob/master/src/backend/commands/explain.c.
//
// Text says less than JSON: without VERBOSE it lacks Inner Unique, and it shows the alias
// of ROWS FROM as if it were a function.
func ParseText(text string) (*Plan, error) {
	r := textReader{plan: &Plan{}}
	for text != "" {
		line, rest, closed := cutLine(text)
		if !closed {
			return nil, fmt.Errorf("read plan: %w", ErrIncomplete)
		}
		text = rest
		if err := r.read(line); err != nil {
			return nil, fmt.Errorf("read plan: %w", err)
		}
	}
	if r.label.name != "" {
		return nil, fmt.Errorf("read plan: %w", ErrIncomplete)
	}
	if err := r.plan.Validate(); err != nil {
		return nil, err
	}
	r.plan.InnerUniqueUnknown = true
	for node := range r.plan.Root.All() {
		relate(node)
		if node.Output != nil || node.InnerUnique {
			r.plan.InnerUniqueUnknown = false
		}
	}
	return r.plan, nil
}

// cutLine takes one line, or as many as a quoted value with line breaks runs over.
func cutLine(text string) (line, rest string, closed bool) {
	// These lines have names and values that are not quoted.
	for _, start := range []string{"Trigger ", "Settings: ", "CTE "} {
		if strings.HasPrefix(strings.TrimLeft(text, " "), start) {
			line, rest, _ = strings.Cut(text, "\n")
			return line, rest, true
		}
	}
	var quote byte
	for i := range len(text) {
		switch c := text[i]; {
		case c == quote:
			quote = 0
		case quote != 0:
		case c == '\n':
			return text[:i], text[i+1:], true
		case c == '\'' || c == '"':
			quote = c
		}
	}
	return text, "", quote == 0
}

type textReader struct {
	plan *Plan
	// open are the nodes from the root down to the latest.
	open []openNode
	// label is the subplan whose first node comes next.
	label subplanLabel
	// groupingSets says that the latest node's keys are those of grouping sets.
	groupingSets bool
	// adviceColumn is where the heading of the plan advice starts, while inAdvice.
	adviceColumn int
	inAdvice     bool
	// asideColumn is where the heading of a worker's or the planner's figures starts, while inAside.
	asideColumn int
	inAside     bool
	// atMargin counts the arrows that are indented less than EXPLAIN ever does.
	atMargin int
}

type openNode struct {
	node   *Node
	column int
}

type subplanLabel struct {
	name   string
	column int
}

var subplanPattern = regexp.MustCompile(`^(CTE .+|(InitPlan|SubPlan) \S+( \(returns .*\))?)$`)

func (r *textReader) read(line string) error {
	content := strings.TrimLeft(line, " \t")
	column := Indentation(line)
	content = strings.TrimSpace(content)
	if r.inAdvice && column > r.adviceColumn {
		r.plan.Advice = strings.TrimPrefix(r.plan.Advice+"\n"+content, "\n")
		return nil
	}
	r.inAdvice = false
	heading, isChild := strings.CutPrefix(content, "->")
	switch {
	case content == "":
	case r.plan.Root == nil && !IsHeading(strings.TrimSpace(heading)):
		return ErrIncomplete
	case isChild || r.plan.Root == nil:
		return r.addNode(strings.TrimSpace(heading), column)
	case endsInFigures(content):
		// Passing over a node whose line is damaged would give its details to another.
		return ErrIncomplete
	case content == "Generated Plan Advice:":
		r.inAdvice = true
		r.adviceColumn = column
	case subplanPattern.MatchString(content):
		r.label = subplanLabel{content, column}
	default:
		key, value, _ := strings.Cut(content, ": ")
		if r.inAside = r.inAside && column > r.asideColumn; !r.inAside {
			r.setOfNode(r.open[len(r.open)-1].node, key, value)
			r.inAside = strings.HasPrefix(key, "Worker ") || key == "Planning:" || key == "Serialization"
			r.asideColumn = column
		}
		r.setOfPlan(key, value)
	}
	return nil
}

func endsInFigures(line string) bool {
	at := strings.LastIndex(line, costMark)
	return at >= 0 && figuresPattern.MatchString(line[at+1:])
}

// Indentation returns the column at which a line's text starts, with a tab stop at every eighth.
func Indentation(line string) (column int) {
	const tabWidth = 8
	for _, c := range line {
		switch c {
		case ' ':
			column++
		case '\t':
			column += tabWidth - column%tabWidth
		default:
			return column
		}
	}
	return column
}

func (r *textReader) addNode(heading string, column int) error {
	node, err := parseHeading(heading)
	if err != nil {
		return err
	}
	r.groupingSets, r.inAside = false, false
	if r.plan.Root == nil {
		r.plan.Root = node
		// Pasting often loses the first line's indentation.
		r.open = []openNode{{node, -1}}
		return nil
	}
	if column < len("  ") {
		r.atMargin++
	}
	if r.atMargin > 1 {
		return ErrIndentLost
	}
	if r.label.name != "" {
		node.SubplanName = r.label.name
		column = r.label.column
		r.label = subplanLabel{}
	}
	r.open = slices.DeleteFunc(r.open, func(above openNode) bool { return above.column >= column })
	if len(r.open) >= MaxDepth {
		return ErrTooDeep
	}
	parent := r.open[len(r.open)-1].node
	parent.Children = append(parent.Children, node)
	r.open = append(r.open, openNode{node, column})
	return nil
}

// relate works out the children's Relationship, which text shows only by their order.
func relate(parent *Node) {
	position := "Outer"
	for _, child := range parent.Children {
		switch {
		case strings.HasPrefix(child.SubplanName, "SubPlan"):
			child.Relationship = "SubPlan"
		case child.SubplanName != "":
			child.Relationship = "InitPlan"
		case slices.Contains([]string{"Append", "Merge Append", "BitmapAnd", "BitmapOr"}, parent.Type):
			child.Relationship = "Member"
		case parent.Type == "Subquery Scan":
			child.Relationship = "Subquery"
		default:
			child.Relationship = position
			position = "Inner"
		}
	}
}
