package render

import (
	"cmp"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/internal/report/safetext"
)

// planLine is a line of a plan's table: a piece of the tree, and a node's figures if it shows one.
type planLine struct {
	// mark is empty, or one character.
	mark         string
	branch, text string
	figures      planFigures
	// wraps says that the text goes on over several lines, if need be.
	wraps bool
}

type planFigures [4]string

var planHeadings = planFigures{"planner", "actual", "loops", "time"}

// planTable draws a plan within width columns, with > before the node that is blamed and * before
// those that changed. Of a plan with more than most nodes it keeps those, the slowest, and the way to them.
func planTable(title string, root *advisor.PlanNode, width, most int) string {
	if root == nil {
		return ""
	}
	drawing := planDrawing{shown: nodesToShow(root, most)}
	drawing.add(root, "", "")

	// A column that no node has a figure for is left out.
	var widths [len(planHeadings)]int
	room := width
	for column, heading := range planHeadings {
		for _, line := range drawing.lines {
			if figure := line.figures[column]; figure != "" && figure != "?" {
				widths[column] = max(widths[column], columns(figure)+2, len(heading)+2)
			}
		}
		room -= widths[column]
	}
	room = max(room, leastRoom)
	row := func(text string, figures planFigures) string {
		if figures == (planFigures{}) {
			return clip(text, width)
		}
		text = clip(text, room)
		text += strings.Repeat(" ", room-columns(text))
		for column, figure := range figures {
			if widths[column] > 0 {
				text += strings.Repeat(" ", widths[column]-columns(figure)) + figure
			}
		}
		return strings.TrimRight(text, " ")
	}
	drawing.fitBranches(room / 2)
	rows := []string{row(title, planHeadings)}
	for _, line := range drawing.lines {
		mark := cmp.Or(line.mark, " ") + " "
		if line.wraps {
			rows = append(rows, wrapCondition(mark+line.branch, line.text, width)...)
		} else {
			rows = append(rows, row(mark+line.branch+line.text, line.figures))
		}
	}
	return strings.Join(rows, "\n")
}

// conditionLines bounds the lines of one condition.
const conditionLines = 4

func wrapCondition(branch, text string, width int) []string {
	p := &page{width: width}
	p.wrap(branch, branch+"  ", strings.Fields(safetext.Line(text)), true)
	lines := strings.Split(strings.TrimSuffix(p.String(), "\n"), "\n")
	if len(lines) <= conditionLines {
		return lines
	}
	lines[conditionLines-1] = clip(lines[conditionLines-1]+" …", width)
	return lines[:conditionLines]
}

// unqualified drops the scan's own table from the names in its condition.
func unqualified(condition, label string) string {
	if !strings.Contains(label, " on ") {
		return condition
	}
	table := label[strings.LastIndexByte(label, ' ')+1:]
	var short strings.Builder
	copied := 0
	in := sqlscan.New(condition, sqlscan.Options{})
	for token := in.Next(); token.Kind != sqlscan.EOF; token = in.Next() {
		if token.IsName() && token.Text == table && in.Peek().IsMark(".") {
			short.WriteString(condition[copied:token.Start])
			copied = in.Next().End()
		}
	}
	return short.String() + condition[copied:]
}

type planDrawing struct {
	shown map[*advisor.PlanNode]bool
	lines []planLine
}

// fitBranches gives each level one column in place of two if the tree is too deep for the
// room. The levels that even then do not fit are drawn as one.
func (d *planDrawing) fitBranches(room int) {
	if !slices.ContainsFunc(d.lines, func(line planLine) bool { return columns(line.branch) > room }) {
		return
	}
	for i, line := range d.lines {
		var narrow []rune
		for level := range slices.Chunk([]rune(line.branch), 2) {
			narrow = append(narrow, level[0])
		}
		if len(narrow) > room {
			narrow = append(narrow[:room-1], '…')
		}
		d.lines[i].branch = string(narrow)
	}
}

// add draws a node after branch, and all that belongs to it after trunk.
func (d *planDrawing) add(node *advisor.PlanNode, branch, trunk string) {
	figures := planFigures{phrase.Whole(node.PlannerRows), phrase.NodeRows(node), "", phrase.NodeTime(node)}
	if node.Loops > 1 {
		figures[2] = phrase.Whole(node.Loops)
	}
	d.lines = append(d.lines, planLine{mark: markOf(node), branch: branch, text: node.Label, figures: figures})
	if markOf(node) != "" {
		d.addDetails(node, trunk)
	}
	var children []*advisor.PlanNode
	hidden := 0
	for _, child := range node.Children {
		if d.shown[child] {
			children = append(children, child)
		} else {
			hidden += countNodes(child)
		}
	}
	for i, child := range children {
		if i == len(children)-1 && hidden == 0 {
			d.add(child, trunk+"└ ", trunk+"  ")
		} else {
			d.add(child, trunk+"├ ", trunk+"│ ")
		}
	}
	if hidden > 0 {
		d.lines = append(d.lines, planLine{branch: trunk + "└ ", text: "(" + phrase.Count(hidden, "more node") + ")"})
	}
}

func markOf(node *advisor.PlanNode) string {
	switch {
	case node.Blamed:
		return ">"
	case node.Changed:
		return "*"
	}
	return ""
}

func (d *planDrawing) addDetails(node *advisor.PlanNode, trunk string) {
	if len(node.Children) > 0 {
		trunk += "│ "
	} else {
		trunk += "  "
	}
	for _, condition := range node.Conditions {
		d.lines = append(d.lines, planLine{branch: trunk, text: unqualified(condition, node.Label), wraps: true})
	}
	if node.RemovedRows >= 1 {
		d.lines = append(d.lines, planLine{branch: trunk, text: "Rows removed: " + phrase.Whole(node.RemovedRows)})
	}
}

func countNodes(node *advisor.PlanNode) int {
	count := 1
	for _, child := range node.Children {
		count += countNodes(child)
	}
	return count
}

// nodesToShow picks up to most nodes, or more if the way to the blamed one is longer.
func nodesToShow(root *advisor.PlanNode, most int) map[*advisor.PlanNode]bool {
	parents := map[*advisor.PlanNode]*advisor.PlanNode{}
	nodes := []*advisor.PlanNode{root}
	for i := 0; i < len(nodes); i++ {
		for _, child := range nodes[i].Children {
			parents[child] = nodes[i]
			nodes = append(nodes, child)
		}
	}
	slices.SortStableFunc(nodes, func(a, b *advisor.PlanNode) int {
		return cmp.Or(cmp.Compare(markOf(b), markOf(a)), cmp.Compare(phrase.OwnMS(b), phrase.OwnMS(a)))
	})
	shown := map[*advisor.PlanNode]bool{root: true}
	for node := phrase.BlamedNode(root); node != nil; node = parents[node] {
		shown[node] = true
	}
	for _, node := range nodes {
		var way []*advisor.PlanNode
		for ; !shown[node]; node = parents[node] {
			way = append(way, node)
		}
		if len(shown)+len(way) > most {
			continue
		}
		for _, step := range way {
			shown[step] = true
		}
	}
	return shown
}
