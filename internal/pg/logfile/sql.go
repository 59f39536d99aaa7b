package logfile

import (
	"maps"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

// maxSettings bounds what a script's SET commands leave behind.
const maxSettings = 64

// sqlReader reads a script. It follows SET, RESET and psql's \connect, and passes over the data of COPY.
type sqlReader struct {
	out *collector
	// pending is the text from the start of a statement that may not be whole yet, on the given line.
	pending string
	line    int
	// unsplit are the lines that follow it. They are split many at a time, since each time starts from pending.
	unsplit strings.Builder
	// skipUntil, if set, ends the last of the lines to pass over.
	skipUntil string

	database string
	// settings is replaced, never changed, since entries share it.
	settings map[string]string
}

func (r *sqlReader) take(l line) {
	if r.line == 0 {
		r.line = l.number
	}
	if comment, found := strings.CutPrefix(strings.TrimSpace(l.text), "--"); found && plan.IsHeading(strings.TrimSpace(comment)) {
		r.out.skip(l.number, InComment)
	}
	r.unsplit.WriteString(l.text)
	r.unsplit.WriteByte('\n')
	if r.unsplit.Len() >= readBytes {
		r.pause()
	}
}

func (r *sqlReader) pause() {
	r.pending += r.unsplit.String()
	r.unsplit.Reset()
	r.split(false)
	if len(r.pending) > maxEntryBytes {
		r.out.skip(r.line, TooLarge)
		r.drop(len(r.pending))
		r.skipUntil = ";\n"
	}
}

func (r *sqlReader) end() {
	r.pause()
	r.split(true)
}

func (r *sqlReader) drop(bytes int) {
	r.line += strings.Count(r.pending[:bytes], "\n")
	r.pending = r.pending[bytes:]
}

func (r *sqlReader) split(final bool) {
	if r.skipUntil != "" && !r.skip() {
		return
	}
	statements := splitStatements(r.pending, final)
	whole := len(statements)
	// What follows the last query's start may yet turn out to be a part of it.
	for !final && whole > 0 && !statements[whole-1].closed {
		whole--
		if unwrap(statements[whole].Text).query != "" {
			break
		}
	}
	done := 0
	for _, statement := range statements[:whole] {
		r.drop(statement.Start - done)
		r.takeStatement(statement.Text)
		r.drop(len(statement.Text))
		done = statement.Start + len(statement.Text)
		if r.skipUntil != "" {
			r.split(final)
			return
		}
	}
}

// skip reports whether it found the end of what is to be passed over.
func (r *sqlReader) skip() bool {
	at := strings.Index("\n"+r.pending, r.skipUntil)
	if at < 0 {
		r.drop(len(r.pending))
		return false
	}
	r.drop(at + len(r.skipUntil) - 1)
	r.skipUntil = ""
	return true
}

func (r *sqlReader) takeStatement(statement string) {
	in := sqlscan.New(statement, sqlscan.Options{})
	inner := unwrap(statement)
	switch {
	case len(statement) > maxEntryBytes:
		r.out.skip(r.line, TooLarge)
	case inner.query != "":
		entry := Entry{Database: r.database, Settings: r.settings, Query: strings.Clone(inner.query), Types: inner.types}
		r.out.finish(draft{Entry: entry, line: r.line}, "")
	case in.AcceptMark(`\`):
		if words := strings.Fields(in.Rest()); len(words) > 1 && (words[0] == "c" || words[0] == "connect") {
			r.database = strings.Trim(words[1], `";`)
			r.settings = nil
		}
	case in.Accept("reset", "all"):
		r.settings = nil
	case in.Accept("set") || in.Accept("reset"):
		r.set(in)
	default:
		r.out.skip(r.line, NothingToPlan)
		if in.Accept("copy") && strings.Contains(strings.ToLower(statement), "from stdin") {
			r.skipUntil = "\n\\.\n"
		}
	}
}

// set follows SET name TO value, or RESET name. SET LOCAL is left out, as transactions are not followed.
func (r *sqlReader) set(in sqlscan.Scanner) {
	in.Accept("session")
	name := strings.ToLower(in.Next().Text)
	assigns := in.Accept("to") || in.AcceptMark("=")
	settings := map[string]string{}
	maps.Copy(settings, r.settings)
	value := strings.TrimSpace(in.Rest())
	switch first := in.Next(); {
	case first.Kind == sqlscan.EOF || first.Is("default"):
		delete(settings, name)
	case !assigns || len(settings) == maxSettings || len(value) > maxPrefixBytes:
		return
	case first.Kind == sqlscan.String && in.Peek().Kind == sqlscan.EOF:
		settings[name] = in.Value(first)
	default:
		settings[name] = strings.ReplaceAll(value, "'", `"`)
	}
	r.settings = settings
}
