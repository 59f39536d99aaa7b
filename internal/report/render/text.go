package render

import (
	"fmt"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/safetext"
)

const (
	// textPlanNodes keeps a plan on one screen.
	textPlanNodes = 20
	itemIndent    = "   "
)

// Text lays a report out for a terminal that is width columns wide.
func Text(r *advisor.Report, width int, opts Options) string {
	t := &terminal{page{width: width}}
	write(t, r, opts)
	return t.String()
}

type terminal struct{ page }

// gap parts what follows from what stands above, if anything does.
func (t *terminal) gap() {
	if t.Len() > 0 {
		t.WriteByte('\n')
	}
}

func (t *terminal) paragraph(text string) {
	if text != "" {
		t.gap()
		t.hanging("", text)
	}
}

func (t *terminal) problem(text string, sql []string) {
	t.gap()
	t.hanging("! ", text)
	for _, line := range sql {
		t.codeLine("    ", line)
	}
}

func (t *terminal) section(title string) { t.paragraph(strings.ToUpper(title)) }

func (t *terminal) item(marker, title string) {
	t.gap()
	if marker != "" {
		marker = fmt.Sprintf("%-2s ", marker)
	}
	t.hanging(marker, title)
}

func (t *terminal) part(title string) { t.item(" ", title) }

func margin(label string) string { return fmt.Sprintf("%s%-8s ", itemIndent, label) }

func (t *terminal) field(label, text string) { t.hanging(margin(label), text) }

func (t *terminal) query(label, sql string) { t.field(label, sql) }

func (t *terminal) code(label string, lines []string) {
	for _, line := range lines {
		t.codeLine(margin(label), line)
		label = ""
	}
}

func (t *terminal) plan(title string, root *advisor.PlanNode) {
	for line := range strings.Lines(planTable(title, root, t.width-len(itemIndent), textPlanNodes)) {
		t.WriteString(itemIndent + strings.TrimSuffix(line, "\n") + "\n")
	}
}

func (t *terminal) table(title string, rows [][2]string) {
	t.paragraph(title + ":")
	for _, row := range rows {
		t.hanging(fmt.Sprintf("%11s  ", row[0]), row[1])
	}
}

func (t *terminal) grid(rows [][]string) {
	t.gap()
	for _, line := range gridLines(rows) {
		t.WriteString(itemIndent + line + "\n")
	}
}

// gridLines aligns the first column to the left, and the others to the right.
func gridLines(rows [][]string) (lines []string) {
	widths := make([]int, len(rows[0]))
	for _, row := range rows {
		for i, cell := range row {
			widths[i] = max(widths[i], len(cell))
		}
	}
	for _, row := range rows {
		line := fmt.Sprintf("%-*s", widths[0], row[0])
		for i, cell := range row[1:] {
			line += fmt.Sprintf("  %*s", widths[i+1], cell)
		}
		lines = append(lines, safetext.Line(strings.TrimRight(line, " ")))
	}
	return lines
}
