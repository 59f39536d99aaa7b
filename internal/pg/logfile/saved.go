package logfile

import (
	"regexp"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

// savedReader reads what was saved from a client: plans, each perhaps after its statement,
// among prompts, borders and remarks.
type savedReader struct {
	out  *collector
	line int
	// wrapped is a line that the next may go on with.
	wrapped string
	// promptStem is how the last prompt that was not psql's default starts.
	promptStem string
	// stray says that the last plan could not be read, so that what follows may be the rest of it.
	stray bool

	// before is the text since the last plan.
	before entryText
	// plan is the one being gathered, since the line start; 0 if there is none.
	plan  entryText
	start int
	// json follows the brackets of a plan in JSON; it is nil for one in text.
	json *brackets
	// margin is the indentation of the first line, and inQuotes says that a value goes on.
	margin   int
	inQuotes bool
	// isPart says that the first line has an arrow: it is a branch that was cut out of a plan.
	isPart bool
}

func (r *savedReader) take(l line) {
	text := l.text
	if r.wrapped != "" {
		start, _ := cutWrapped(r.wrapped)
		if rest, continued := cutContinued(text); continued && len(start) < maxLineBytes {
			text = start + rest
		} else {
			r.takeWhole(r.wrapped)
		}
		r.wrapped = ""
	}
	r.line = max(l.number, 1)
	if _, wrapped := cutWrapped(text); wrapped {
		r.wrapped = text
	} else {
		r.takeWhole(text)
	}
}

func (r *savedReader) takeWhole(raw string) {
	line := withoutRemark(unframe(raw))
	text := strings.TrimSpace(line)
	if recordRule.MatchString(raw) {
		return
	}
	if r.start != 0 && r.endsBefore(line, text) {
		r.finish()
	}
	switch {
	case r.start != 0:
	case plan.IsHeading(text) || (isNode(text) && !r.stray):
		r.start = r.line
		r.margin = plan.Indentation(line)
		r.isPart = !plan.IsHeading(text)
	case plan.FindNode(text) >= 0 && strings.Contains(text, "(cost=") && !startsJSON(text):
		if !r.stray {
			r.out.skip(r.line, StrayNode)
		}
		r.stray = true
		return
	case startsJSON(text):
		r.start = r.line
		r.json = &brackets{}
	case isOtherFormat(text):
		r.out.skip(r.line, OtherFormat)
		r.before.reset()
		return
	default:
		r.remember(raw, text)
		return
	}
	r.plan.add(line + "\n")
	if r.json == nil {
		r.inQuotes = r.inQuotes != (strings.Count(line, "'")%2 == 1 && !strings.Contains(line, `"`))
	} else if r.json.closedBy(line) {
		r.finish()
	}
}

func isOtherFormat(text string) bool {
	return text == "- Plan:" || strings.HasPrefix(text, "<explain ")
}

// trailers start the lines that follow a plan's nodes, at its margin.
var trailers = []string{
	"Planning", "Execution", "Settings:", "Query Identifier:", "JIT:", "Trigger ", "Serialization:",
	"Generated Plan Advice:", "Supplied Plan Advice:",
}

// nodeDetail starts the lines under a node that say the most, should they have lost their indentation.
var nodeDetail = regexp.MustCompile(`^(?:[A-Z][\w -]* )?(?:Filter|Cond|Key|Output|Buffers|Buckets|Method|Blocks|Fetches|Searches|Batches|Planned|Launched|Recheck): `)

// endsBefore reports whether a line is no part of the plan at hand.
func (r *savedReader) endsBefore(line, text string) bool {
	switch {
	case isRule(text) || rowCount.MatchString(text) || prompt.MatchString(line) || strings.HasPrefix(text, "```"):
		return true
	case text == "" || r.json != nil:
		// Mail and chat programs put empty lines between a plan's.
		return false
	case r.inQuotes:
		return plan.IsHeading(text)
	case strings.HasPrefix(text, "->"):
		return r.isPart && plan.Indentation(line) <= r.margin
	case hasAnyPrefix(text, trailers...) || (!r.isPart && nodeDetail.MatchString(text)):
		return false
	}
	return plan.IsHeading(text) || plan.Indentation(line) <= r.margin
}

// promptOf returns the prompt that a line starts with, if any, and whether it asks for a new statement.
func (r *savedReader) promptOf(raw string) (typed string, first bool) {
	const states = "=-*!?^('\""
	if typed = prompt.FindString(raw); typed != "" {
		return typed, strings.Contains(typed, "=")
	}
	if rest, found := strings.CutPrefix(raw, r.promptStem); found && r.promptStem != "" {
		if further := strings.TrimLeft(rest, states); hasAnyPrefix(further, "# ", "> ") {
			typed = raw[:len(raw)-len(further)+len("# ")]
			return typed, strings.Contains(typed[len(r.promptStem):], "=")
		}
	}
	if groups := ownPrompt.FindStringSubmatch(raw); groups != nil && !hasExplain(groups[1]) && unwrap(groups[1]).query == "" {
		r.promptStem = strings.Clone(strings.TrimRight(groups[1], states+"#> "))
		return groups[1], hasExplain(raw[len(groups[1]):])
	}
	return "", false
}

// remember keeps what may be the next plan's statement.
func (r *savedReader) remember(raw, text string) {
	typed, first := r.promptOf(raw)
	if r.before.tooLarge || (first && !strings.HasPrefix(raw[len(typed):], `\`)) {
		r.before.reset()
	}
	if text == "QUERY PLAN" || isRule(text) || strings.HasPrefix(text, "```") || rowCount.MatchString(text) || commandTag.MatchString(text) {
		r.before.add(";\n")
	} else {
		r.before.add(raw[len(typed):] + "\n")
	}
}

func (r *savedReader) finish() {
	d := draft{line: r.start}
	before, text := string(r.before.text), string(r.plan.text)
	var reason Reason
	switch label := strings.LastIndex(before, queryLabel); {
	case r.plan.tooLarge:
		reason = TooLarge
	case label >= 0 && r.json == nil:
		reason = d.readPlan(before[label:] + text)
	default:
		d.Query = lastQuery(before)
		reason = d.readPlan(text)
	}
	if reason == "" {
		d.Duration = milliseconds(d.plan.PlanningMS + max(d.plan.ExecutionMS, d.plan.Root.TotalMS))
		d.chooseStatement()
		if !d.plan.Analyzed() && d.Query == "" {
			reason = NotRun
		}
	}
	r.out.finish(d, reason)
	r.stray = reason != ""
	r.before.reset()
	r.plan.reset()
	r.start = 0
	r.json = nil
	r.inQuotes = false
}

// lastQuery finds the statement that a plan follows. Remarks may stand around it, with
// apostrophes that are no SQL, so the search starts at the last EXPLAIN.
func lastQuery(text string) string {
	start, offset := -1, 0
	for line := range strings.Lines(text) {
		if hasExplain(line) {
			start = offset
		}
		offset += len(line)
	}
	if start >= 0 {
		return Statements(text[start:])[0].Text
	}
	for _, statement := range slices.Backward(Statements(text)) {
		if unwrap(statement.Text).query != "" {
			return statement.Text
		}
	}
	return ""
}

func (r *savedReader) pause() {
	if r.start != 0 && r.json == nil && strings.Contains(string(r.plan.text), "Execution Time: ") {
		r.finish()
	}
}

func (r *savedReader) end() {
	if r.wrapped != "" {
		r.takeWhole(r.wrapped)
	}
	if r.start != 0 {
		r.finish()
	}
}

// brackets finds the end of a JSON value.
type brackets struct{ depth int }

func (b *brackets) closedBy(line string) bool {
	inString := false
	for i := 0; i < len(line); i++ {
		switch c := line[i]; {
		case c == '\\':
			i++
		case c == '"':
			inString = !inString
		case inString:
		case c == '[' || c == '{':
			b.depth++
		case c == ']' || c == '}':
			b.depth--
		}
	}
	return b.depth <= 0
}
