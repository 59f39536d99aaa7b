package logfile

import (
	"regexp"
	"strings"
)

// What psql draws around a result, with any \pset border and linestyle:
// https://www.postgresql.org/docs/current/app-psql.html#APP-PSQL-META-COMMAND-PSET.
const (
	verticals = "|│║"
	ruleMarks = "-+=|:─═┌┐└┘├┤┬┴┼╔╗╚╝╟╢╠╣╞╡╤╧╪ "
	// newlineMarks end a line of a value that has more; wrapMarks one that was too wide.
	newlineMarks = "+↵"
	wrapMarks    = ".…"
)

var (
	// expandedLabel starts each line under \x.
	expandedLabel = regexp.MustCompile(`^( ?QUERY PLAN ?| {10,12})[|│]`)
	recordRule    = regexp.MustCompile(`^(\S{1,2}\[ RECORD \d+ \]|\* Record \d+ *$)`)
	rowCount      = regexp.MustCompile(`^\(\d+ [^()]+\)$`)
	// remarked is a node's line with something that a person has written behind it.
	remarked = regexp.MustCompile(`^(.* \(cost=[^()]+\) \((?:actual [^()]+|never executed)\))\s+\S.*`)
	// prompt is psql's default, as in shop=# and shop*->.
	prompt = regexp.MustCompile(`^[\w.@-]+?[*!?]?[=(^'"-][*!?]?[#>]( |$)`)
	// ownPrompt is any other, known by the command behind it.
	ownPrompt = regexp.MustCompile(`^([^\s'"-][^'"]{0,120}?[#>$%❯»] +)(?:(?i:explain|select|with|table|insert|update|delete|create|set|begin|prepare)\b|\\[a-z])`)
	// commandTag is what psql prints for a statement without a result.
	commandTag = regexp.MustCompile(`^(?:(?:SELECT|INSERT 0|UPDATE|DELETE|MERGE) \d+|Time: [\d.,]+ ms.*)$`)
)

// unframe takes a line of a plan out of psql's borders, or out of the quotes of CSV,
// which is how pgAdmin copies it. It keeps the indentation.
func unframe(line string) string {
	line = strings.TrimRight(strings.ReplaceAll(line, noBreakSpace, " "), " \t")
	if inner, framed := cutAny(strings.CutPrefix, strings.TrimLeft(line, " "), verticals); framed && !expandedLabel.MatchString(line) {
		line, _ = cutAny(strings.CutSuffix, inner, verticals)
		line = strings.TrimRight(line, " ")
	}
	if label := expandedLabel.FindString(line); label != "" && (len(label) < len(line) || !strings.Contains(label, "QUERY")) {
		line = line[len(label):]
	}
	// Some grids have a border on the right alone, and under \x with border 0 the label has none.
	line, _ = cutAny(strings.CutSuffix, line, verticals)
	line = strings.TrimPrefix(strings.TrimRight(line, " "), "QUERY PLAN ")
	line, _ = cutAny(strings.CutSuffix, line, newlineMarks)
	line = strings.TrimRight(line, " ")
	switch quoted := len(line) >= 2 && line[0] == '"' && line[len(line)-1] == '"'; {
	case quoted && !strings.Contains(strings.ReplaceAll(line[1:len(line)-1], `""`, ""), `"`):
		return strings.ReplaceAll(line[1:len(line)-1], `""`, `"`)
	case strings.HasPrefix(strings.TrimLeft(line, " "), `""`):
		// A line of JSON within one field of CSV.
		return strings.ReplaceAll(line, `""`, `"`)
	case line == `"[` || line == `]"`:
		return strings.Trim(line, `"`)
	}
	return line
}

func cutAny(cut func(text, affix string) (string, bool), text, marks string) (string, bool) {
	for _, mark := range marks {
		if rest, found := cut(text, string(mark)); found {
			return rest, true
		}
	}
	return text, false
}

// isRule reports a horizontal border.
func isRule(text string) bool { return len(text) >= 3 && strings.Trim(text, ruleMarks) == "" }

// cutWrapped returns a line without its mark if psql's format wrapped goes on with it on the next.
func cutWrapped(line string) (string, bool) {
	line, _ = cutAny(strings.CutSuffix, line, verticals)
	return cutAny(strings.CutSuffix, line, wrapMarks)
}

// cutContinued returns the text of a line that goes on with a wrapped one.
func cutContinued(line string) (string, bool) {
	line, _ = cutAny(strings.CutPrefix, line[len(expandedLabel.FindString(line)):], verticals)
	return cutAny(strings.CutPrefix, line, wrapMarks)
}

func withoutRemark(line string) string {
	if !strings.Contains(line, " (cost=") {
		return line
	}
	return remarked.ReplaceAllString(line, "$1")
}
