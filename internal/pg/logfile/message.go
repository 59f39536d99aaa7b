package logfile

import (
	"encoding/json"
	"errors"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

// The fixed parts of auto_explain's message, which is never translated:
// https://github.com/postgres/postgres/blob/master/contrib/auto_explain/auto_explain.c.
const (
	durationLabel   = "duration: "
	planMark        = " ms  plan:"
	queryLabel      = "Query Text: "
	parametersLabel = "Query Parameters: "
	settingsLabel   = "Settings: "
)

// maxDurationMS, a year, keeps a forged duration from overflowing a sum.
const maxDurationMS = 365 * 24 * 3600 * 1000

// planHeader reads "duration: 1.234 ms  plan:", the first line of auto_explain's message.
func planHeader(line string) (time.Duration, bool) {
	number, found := strings.CutPrefix(line, durationLabel)
	if !found {
		return 0, false
	}
	number, found = strings.CutSuffix(strings.TrimRight(number, " \t\n"), planMark)
	if !found {
		return 0, false
	}
	ms, err := strconv.ParseFloat(number, 64)
	return milliseconds(ms), err == nil
}

func milliseconds(ms float64) time.Duration {
	if !(ms >= 0 && ms <= maxDurationMS) {
		return 0
	}
	return time.Duration(ms*1000+0.5) * time.Microsecond
}

// readMessage fills a draft from the whole of auto_explain's message.
func (d *draft) readMessage(message string) Reason {
	header, body, _ := strings.Cut(message, "\n")
	d.Duration, _ = planHeader(header)
	reason := d.readPlan(body)
	d.sent = strings.TrimSpace(d.Query)
	if reason != "" {
		return reason
	}
	// The server logs a plain EXPLAIN too, though nothing ran.
	if in := sqlscan.New(d.Query, sqlscan.Options{}); in.Accept("explain") && !d.plan.Analyzed() {
		return NotRun
	}
	d.chooseStatement()
	return ""
}

// readPlan reads a plan as text or JSON, with the statement and parameters that auto_explain puts first.
func (d *draft) readPlan(text string) Reason {
	text = strings.TrimSpace(text)
	var err error
	switch {
	case !utf8.ValidString(text):
		return NotUTF8
	case startsJSON(text):
		err = d.readJSON(text)
	case strings.HasPrefix(text, "<") || strings.HasPrefix(text, queryLabel+`"`) || strings.HasPrefix(text, "Plan:"):
		return OtherFormat
	default:
		if err = d.readText(text); err != nil && strings.Contains(text, noBreakSpace) {
			// It was copied from a web page.
			err = d.readText(strings.ReplaceAll(text, noBreakSpace, " "))
		}
	}
	switch {
	case errors.Is(err, plan.ErrTooDeep):
		return TooDeep
	case errors.Is(err, plan.ErrTooLarge):
		return TooManyNodes
	case errors.Is(err, plan.ErrIndentLost):
		return IndentLost
	case errors.Is(err, plan.ErrNoEstimates):
		return NoEstimates
	case err != nil:
		return CutOff
	}
	return ""
}

func startsJSON(text string) bool {
	rest := strings.TrimLeft(text, "[ \t\n")
	return text != "" && (rest == "" || rest == "{" ||
		(rest[0] == '{' && strings.HasPrefix(strings.TrimLeft(rest[1:], " \t\n"), `"`)))
}

func (d *draft) readJSON(text string) error {
	p, err := plan.ParseJSON([]byte(text))
	if err != nil {
		if inner := innerPlan(text); inner != "" {
			text = inner
			p, err = plan.ParseJSON([]byte(text))
		}
	}
	if err != nil {
		return err
	}
	if err := p.Validate(); err != nil {
		return err
	}
	if strings.Contains(text, `"Settings"`) {
		var lists []struct{ Settings map[string]string }
		if text[0] != '[' {
			text = "[" + text + "]"
		}
		if json.Unmarshal([]byte(text), &lists) == nil {
			d.Settings = lists[0].Settings
		}
	}
	if p.Query != "" {
		d.Query = p.Query
		d.Parameters = parseParameters(p.Parameters)
	}
	p.Query = ""
	p.Parameters = ""
	d.plan = p
	return nil
}

// planStart is the start of EXPLAIN's object, or of auto_explain's.
var planStart = regexp.MustCompile(`\{\s*"(?:Plan|Query Text)"\s*:`)

// innerPlan returns a plan that stands within other JSON, as in a driver's rows.
func innerPlan(text string) string {
	var inner json.RawMessage
	if span := planStart.FindStringIndex(text); span != nil {
		_ = json.NewDecoder(strings.NewReader(text[span[0]:])).Decode(&inner)
	}
	return string(inner)
}

func (d *draft) readText(text string) (err error) {
	if rest, found := strings.CutPrefix(text, queryLabel); found {
		start, parameters := findPlan(rest)
		d.Query = strings.TrimSpace(rest[:min(start, parameters)])
		if parameters < start {
			d.Parameters = parseParameters(rest[parameters+len(parametersLabel) : start])
		}
		text = rest[start:]
	}
	if d.plan, err = plan.ParseText(text); err != nil {
		return err
	}
	for line := range strings.Lines(text) {
		// Nothing of a node's stands as near the margin.
		if list, found := strings.CutPrefix(strings.TrimPrefix(line, " "), settingsLabel); found {
			d.Settings = parseSettings(list)
		}
	}
	return nil
}

// findPlan returns where the plan and the line of parameters start in the text that follows
// "Query Text: ", or else its length. They are the first such lines outside SQL's quotes,
// within which a client can write anything.
func findPlan(text string) (start, parameters int) {
	parameters = len(text)
	in := sqlscan.New(text, sqlscan.Options{})
	for token := in.Next(); token.Kind != sqlscan.EOF; token = in.Next() {
		before := strings.TrimRight(text[:token.Start], " \t")
		if token.Kind != sqlscan.Word || !strings.HasSuffix(before, "\n") {
			continue
		}
		line, _, _ := strings.Cut(text[token.Start:], "\n")
		if strings.HasPrefix(line, parametersLabel) {
			parameters = min(parameters, token.Start)
		} else if plan.IsHeading(strings.TrimSpace(line)) {
			return token.Start, parameters
		}
	}
	return len(text), parameters
}

// parseParameters reads $1 = 'a', $2 = NULL. It returns none if one may have been
// shortened by log_parameter_max_length.
func parseParameters(text string) []*string {
	var values []*string
	in := sqlscan.New(text, sqlscan.Options{})
	for more := text != ""; more; more = in.AcceptMark(",") {
		if name := in.Next(); name.Kind != sqlscan.Param || name.ParamNumber() != len(values)+1 || !in.AcceptMark("=") {
			return nil
		}
		switch token := in.Next(); {
		case token.Is("null"):
			values = append(values, nil)
		case token.Kind == sqlscan.String && !strings.HasSuffix(token.Text, "...'"):
			values = append(values, new(in.Value(token)))
		default:
			return nil
		}
	}
	return values
}

// parseSettings reads a = 'x', b = 'y'. The server does not escape the values.
func parseSettings(list string) map[string]string {
	settings := map[string]string{}
	for setting := range strings.SplitSeq(strings.TrimSuffix(strings.TrimSpace(list), "'"), "', ") {
		if name, value, found := strings.Cut(setting, " = '"); found {
			settings[name] = value
		}
	}
	return settings
}
