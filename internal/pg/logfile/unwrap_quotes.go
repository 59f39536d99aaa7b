package logfile

import (
	"regexp"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

// unquoteList takes a driver's rows, printed on one line.
func unquoteList(text string) string {
	if !listedNode.MatchString(text) {
		return text
	}
	var rows []string
	for _, row := range quotedString.FindAllString(text, -1) {
		if row = row[1 : len(row)-1]; row != "QUERY PLAN" {
			rows = append(rows, backslashEscapes.Replace(row))
		}
	}
	return strings.Join(rows, "\n")
}

var (
	// listedNode is a node's line that the next follows within a list of strings.
	listedNode = regexp.MustCompile(`(?:loops|width)=\d+\)['"][,)\]}]+ ?[(\[{]?['"]`)
	// openingQuote may follow a row's number or its column's name.
	openingQuote = regexp.MustCompile("^(?:.*QUERY PLAN['\"`]?\\]?\\s*(?::|=>?)\\s*|[\\s\\[({\\d,;:]*)(['\"`])")
	closingQuote = regexp.MustCompile("(['\"`])[\\s,;+)\\]}]*$")
	quotedNode   = regexp.MustCompile("(?:(?:loops|width)=\\d+|never executed)\\)['\"`][\\s,;+)\\]}]*$")
)

// findQuotes finds a plan with each line in quotes, as GUIs copy rows and drivers print them.
func findQuotes(head []line) *wrapping {
	for _, l := range head {
		if !strings.Contains(l.text, "(cost=") || l.text[0] == '\t' || !quotedNode.MatchString(l.text[strings.LastIndex(l.text, "(cost="):]) {
			continue
		}
		at := plan.FindNode(l.text)
		if opening := openingQuote.FindString(l.text); at >= 0 && strings.TrimSpace(l.text[min(at, len(opening)):at]) == "" {
			return rewriting("in quotes", unquoteLine)
		}
	}
	return nil
}

// unquoteLine allows for a selection that missed the first quote or the last.
func unquoteLine(text string) string {
	if strings.Trim(text, " \t[]{},") == "" {
		return ""
	}
	opening := openingQuote.FindStringSubmatch(text)
	if opening == nil {
		if quotedNode.MatchString(text) {
			return closingQuote.ReplaceAllString(text, "")
		}
		return text
	}
	quote := opening[1]
	inner := text[len(opening[0]):]
	closing := closingQuote.FindStringSubmatch(inner)
	switch {
	case closing != nil && closing[1] == quote && !strings.HasPrefix(inner, quote):
		inner = inner[:len(inner)-len(closing[0])]
	case strings.Contains(inner, quote):
		return text
	}
	switch {
	case strings.Contains(inner, `\u00`):
		return backslashEscapes.Replace(inner)
	case !strings.Contains(strings.ReplaceAll(inner, quote+quote, ""), quote):
		return strings.ReplaceAll(inner, quote+quote, quote)
	case !strings.Contains(strings.ReplaceAll(inner, `\`+quote, ""), quote):
		return backslashEscapes.Replace(inner)
	}
	return inner
}

// findGrid finds a log in a client's borders. Those around a saved plan are left to its
// reader, which needs them to tell the plan from what was typed.
func findGrid(head []line) *wrapping {
	for _, l := range head {
		if _, after, found := strings.Cut(l.text, planMark); found && after != "" && !strings.HasPrefix(l.text, "\t") &&
			strings.TrimSpace(after) != "" && strings.Trim(after, " "+verticals+newlineMarks) == "" {
			return rewriting("in a grid", func(text string) string { return strings.TrimPrefix(unframe(text), " ") })
		}
	}
	return nil
}
