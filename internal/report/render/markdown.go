package render

import (
	"fmt"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/internal/report/safetext"
)

// A plan in Markdown fits the code block of a ticket without scrolling.
const (
	markdownPlanWidth = 110
	markdownPlanNodes = 40
)

// Markdown writes a report for a ticket or a wiki.
func Markdown(r *advisor.Report, opts Options) string {
	var m markdown
	m.block("# ", "pgfeedback report, "+phrase.Moment(r.Time))
	write(&m, r, opts)
	return strings.TrimSuffix(m.String(), "\n")
}

type markdown struct{ strings.Builder }

// markup escapes what could start emphasis, code, a link, HTML, a table cell, a
// formula or a mention. No text of a user's starts a line.
var markup = strings.NewReplacer(
	`\`, `\\`, "`", "\\`", "*", `\*`, "_", `\_`, "[", `\[`, "]", `\]`, "<", "&lt;", ">", "&gt;",
	"&", "&amp;", "|", `\|`, "~", `\~`, "$", `\$`, "#", `\#`, "@", `\@`, "://", `\://`,
)

func escapeMarkdown(text string) string {
	return markup.Replace(safetext.Line(strings.TrimSpace(text)))
}

// block writes text after trusted markup.
func (m *markdown) block(prefix, text string) {
	if text = escapeMarkdown(text); text != "" {
		m.WriteString(prefix + text + "\n\n")
	}
}

func (m *markdown) fenced(language, text string) {
	fence := "```"
	for strings.Contains(text, fence) {
		fence += "`"
	}
	if text != "" {
		m.WriteString(fence + language + "\n" + text + "\n" + fence + "\n\n")
	}
}

func (m *markdown) paragraph(text string) { m.block("", text) }

func (m *markdown) problem(text string, sql []string) {
	m.block("> **Problem:** ", text)
	m.code("", sql)
}

func (m *markdown) section(title string) { m.block("## ", title) }

func (m *markdown) item(marker, title string) {
	m.block("### ", strings.TrimPrefix(marker+" ", "- ")+title)
}

func (m *markdown) part(title string) { m.block("#### ", title) }

func (m *markdown) field(label, text string) { m.block("**"+label+":** ", text) }

func (m *markdown) query(label, sql string) { m.code(label, []string{safetext.Line(sql)}) }

func (m *markdown) code(label string, lines []string) {
	if label != "" && len(lines) > 0 {
		m.WriteString("**" + label + ":**\n\n")
	}
	m.fenced("sql", strings.Join(lines, "\n"))
}

func (m *markdown) plan(title string, root *advisor.PlanNode) {
	m.fenced("text", planTable(title, root, markdownPlanWidth, markdownPlanNodes))
}

func (m *markdown) table(title string, rows [][2]string) {
	fmt.Fprintf(m, "| Executions | %s |\n|---:|---|\n", title)
	for _, row := range rows {
		fmt.Fprintf(m, "| %s | %s |\n", escapeMarkdown(row[0]), escapeMarkdown(row[1]))
	}
	m.WriteString("\n")
}

func (m *markdown) grid(rows [][]string) { m.fenced("text", strings.Join(gridLines(rows), "\n")) }
