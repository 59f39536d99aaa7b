package logfile

import (
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

// message is one of a log's that may be of use, with what its prefix or its fields say.
type message struct {
	draft
	// process tells apart the sessions whose messages are mixed. It is empty if the log does not.
	process      string
	text, detail string
}

// step is the part of an execution that a message tells of. The messages are those of
// https://github.com/postgres/postgres/blob/master/src/backend/tcop/postgres.c.
type step uint8

const (
	// stepDuration is a duration alone, of a statement that log_statement has shown before.
	stepDuration step = iota
	stepSimple
	stepParse
	stepBind
	stepExecute
	// stepFetch goes on with a portal whose Execute had a row limit.
	stepFetch
	stepPlan
)

// stepLabels are followed by a statement's name, if they end in no colon, and then by its text.
var stepLabels = []struct {
	label string
	step  step
}{{"statement:", stepSimple}, {"execute fetch from ", stepFetch}, {"execute ", stepExecute}, {"bind ", stepBind}, {"parse ", stepParse}}

// isOfUse reports a message of auto_explain, log_min_duration_statement, log_duration or log_statement.
func isOfUse(text string) bool { return hasAnyPrefix(text, durationLabel, "statement: ", "execute ") }

var translatedDuration = regexp.MustCompile(`^[^\d:]{2,48}: ?\d+\.\d{3} ?[^\s,;]+,? +[^:]{2,80}: `)

// isTranslated reports a message of log_min_duration_statement in another language.
func isTranslated(text string) bool {
	// Few messages have a number behind their first colon, and the pattern is slow.
	at := strings.IndexByte(text[:min(len(text), 50)], ':')
	return at > 0 && at+2 < len(text) && isDigit(text[at+2]) && translatedDuration.MatchString(text)
}

// wants reports whether a message is of use, by its start.
func (c *collector) wants(line int, text string) bool {
	if isOfUse(text) {
		return true
	}
	if isTranslated(text) {
		c.skip(line, Translated)
	}
	return false
}

// The labels in a statement's DETAIL.
const (
	valuesLabel   = "arameters: "
	preparedLabel = "prepare: "
)

func isDetail(text string) bool {
	return hasAnyPrefix(text, "p"+valuesLabel+"$1", "P"+valuesLabel+"$1", preparedLabel)
}

// isCaller reports a CONTEXT that shows a function or a DO block.
func isCaller(context string) bool {
	return hasAnyPrefix(context, `SQL statement "`, `SQL function "`, `SQL expression "`, "PL/pgSQL ")
}

// event is what one message says of an execution.
type event struct {
	draft
	step step
	// text is the statement as the client sent it, by which the messages of one execution are matched.
	text  string
	timed bool
	// reason is why it is of no use by itself.
	reason Reason
	// several says that the text has more than one query.
	several bool
}

// read returns nil for a message that only starts like one of use.
func (m *message) read() *event {
	e := &event{draft: m.draft}
	e.Ran = true
	header, _, _ := strings.Cut(m.text, "\n")
	if _, e.timed = planHeader(header); e.timed {
		e.step = stepPlan
		e.reason = e.readMessage(m.text)
		e.text = e.sent
		return e
	}
	text := m.text
	if rest, found := strings.CutPrefix(text, durationLabel); found {
		number, rest, found := strings.Cut(rest, " ms")
		ms, err := strconv.ParseFloat(number, 64)
		if !found || err != nil {
			return nil
		}
		e.Duration, e.timed = milliseconds(ms), true
		if text = strings.TrimLeft(rest, " \n"); text == "" {
			return e
		}
	}
	for _, s := range stepLabels {
		if strings.HasPrefix(text, s.label) {
			_, text, _ = strings.Cut(text, ": ")
			e.step, e.text = s.step, strings.TrimSpace(text)
			e.readStatement(m.detail)
			return e
		}
	}
	if strings.HasPrefix(text, "plan:") {
		e.step, e.reason = stepPlan, JoinedLines
		return e
	}
	return nil
}

// readStatement finds the query in the text, and its values.
func (e *event) readStatement(detail string) {
	if _, list, found := strings.Cut(detail, valuesLabel); found && !strings.HasPrefix(detail, preparedLabel) {
		e.Parameters = parseParameters(list)
		e.lostValues = e.Parameters == nil
	}
	in := sqlscan.New(e.text, sqlscan.Options{})
	prepared, isPrepared := strings.CutPrefix(detail, preparedLabel)
	if isPrepared = isPrepared && in.Accept("execute"); isPrepared {
		in.Next()
		e.Parameters = constants(bracketed(&in))
		// It is this text that auto_explain shows.
		e.text = strings.TrimSpace(prepared)
	}
	statements := []Statement{{Text: e.text}}
	if strings.Contains(e.text, ";") {
		statements = Statements(e.text)
	}
	e.reason = NothingToPlan
	for _, statement := range statements {
		in := sqlscan.New(statement.Text, sqlscan.Options{})
		first := in.Next()
		inner := unwrap(statement.Text)
		switch {
		case inner.query == "" || first.Is("explain") || first.Is("prepare") != isPrepared:
		case e.Query != "":
			e.reason, e.several = Several, true
		default:
			e.Query, e.Types, e.reason = inner.query, inner.types, ""
		}
	}
}

// constants returns the values of EXECUTE's arguments, or none if one is an expression.
func constants(arguments []string) (values []*string) {
	for _, argument := range arguments {
		in := sqlscan.New(argument, sqlscan.Options{})
		token := in.Next()
		_, notNumber := strconv.ParseFloat(argument, 64)
		switch alone := in.Peek().Kind == sqlscan.EOF; {
		case alone && token.Is("null"):
			values = append(values, nil)
		case alone && token.Kind == sqlscan.String:
			values = append(values, new(in.Value(token)))
		case notNumber == nil || (alone && token.IsAny("true", "false")):
			values = append(values, &argument)
		default:
			return nil
		}
	}
	return values
}

// clockSlack allows for a log whose times are in whole seconds.
const clockSlack = 1100 * time.Millisecond

// follows reports whether this step can have begun when an earlier one was logged.
func (e *event) follows(earlier *event) bool {
	return e.Time.IsZero() || earlier.Time.IsZero() || e.Time.Add(-e.Duration).Sub(earlier.Time) <= clockSlack
}
