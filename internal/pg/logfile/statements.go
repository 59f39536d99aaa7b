package logfile

import (
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

// Statement is one statement of a text, without its semicolon, or one of psql's commands.
type Statement struct {
	Text string
	// Start is its offset in the text.
	Start int
	// closed says that a semicolon, or the end of a psql command's line, ended it.
	closed bool
}

// Statements splits SQL as people write it: with semicolons, or a statement a line without
// them, or over several lines without them. A line starts a new statement where it cannot
// go on with the one before, so that one bad line leaves the others as they are.
func Statements(text string) []Statement { return splitStatements(text, true) }

// splitStatements takes whole lines. Unless final, its last statement may have more to come.
func splitStatements(text string, final bool) []Statement {
	text = withPlainSpaces(text)
	s := splitter{text: text, in: sqlscan.New(text, sqlscan.Options{})}
	for token := s.next(); token.Kind != sqlscan.EOF; token = s.next() {
		startsLine := s.first.Text == "" || strings.Contains(text[s.previous.End():token.Start], "\n")
		switch {
		case token.IsMark(";"):
			s.close(true)
		case token.IsMark(`\`):
			s.close(true)
			s.add(s.restOfLine(token))
			s.close(true)
		case token.Kind == sqlscan.Unterminated && final:
			if startsLine {
				s.close(false)
			}
			s.add(s.restOfLine(token))
			s.close(false)
		default:
			if startsLine && s.first.Text != "" {
				s.breakBefore(token)
			}
			s.add(token)
		}
	}
	s.close(false)
	return s.statements
}

type splitter struct {
	text string
	// in scans text[offset:].
	in         sqlscan.Scanner
	offset     int
	statements []Statement

	// What follows describes the statement at hand.
	first, previous sqlscan.Token
	depth           int
	// awaitsQuery says that it began with WITH, INSERT or the like, and its query is yet to come.
	awaitsQuery bool
	// breaks are where it falls apart unless a semicolon ends it.
	breaks []lineBreak
}

// lineBreak is from the end of a line's last token to the start of the next line's first.
type lineBreak struct{ end, start int }

const noBreakSpace = "\u00a0"

// withPlainSpaces replaces the no-break spaces that web pages and word processors leave between
// words, which the server would take for letters. Every offset stays as it is.
func withPlainSpaces(text string) string {
	if !strings.Contains(text, noBreakSpace) {
		return text
	}
	plain := []byte(text)
	in := sqlscan.New(text, sqlscan.Options{})
	for token := in.Next(); token.Kind != sqlscan.EOF; token = in.Next() {
		if token.Kind == sqlscan.Word || token.Kind == sqlscan.Number {
			copy(plain[token.Start:], strings.ReplaceAll(token.Text, noBreakSpace, "  "))
		}
	}
	return string(plain)
}

func (s *splitter) next() sqlscan.Token {
	token := s.in.Next()
	token.Start += s.offset
	return token
}

// restOfLine widens a token to the end of its line, and goes on from there.
func (s *splitter) restOfLine(token sqlscan.Token) sqlscan.Token {
	token.Text, _, _ = strings.Cut(s.text[token.Start:], "\n")
	s.offset = token.End()
	s.in = sqlscan.New(s.text[s.offset:], sqlscan.Options{})
	return token
}

func isQueryWord(token sqlscan.Token) bool {
	return token.IsAny("select", "with", "insert", "update", "delete", "merge", "values", "table")
}

func (s *splitter) add(token sqlscan.Token) {
	switch {
	case s.first.Text == "":
		s.first = token
		s.awaitsQuery = token.IsAny("with", "insert", "explain")
	case token.IsMark("("):
		s.depth++
	case token.IsMark(")"):
		s.depth--
	case s.depth == 0 && isQueryWord(token):
		s.awaitsQuery = token.IsAny("insert") || (s.awaitsQuery && token.Is("with"))
	}
	s.previous = token
}

// breakBefore decides whether a line's first token starts a statement.
func (s *splitter) breakBefore(token sqlscan.Token) {
	indented := s.text[token.Start-1] != '\n'
	switch {
	case isQueryWord(token) || token.Is("explain"):
		if !s.takesQuery(token) {
			s.close(false)
		}
	case s.depth <= 0 && !indented && token.Kind == sqlscan.Word && !isConnective(token) && !s.wantsMore():
		s.breaks = append(s.breaks, lineBreak{s.previous.End(), token.Start})
	}
}

// takesQuery reports whether the statement can go on with a word such as SELECT.
func (s *splitter) takesQuery(word sqlscan.Token) bool {
	switch {
	case s.previous.IsMark("(") || s.previous.IsAny("union", "intersect", "except", "all", "distinct", "as", "for", "do", "key", "then"):
		return true
	case s.depth > 0:
		// As after the last query of an inner WITH.
		return s.previous.IsMark(")") && strings.Contains(strings.ToLower(s.text[s.first.Start:word.Start]), "with")
	case word.Is("with"):
		return s.awaitsQuery || s.in.Peek().IsAny("ordinality", "ties", "time", "no", "data", "hold") || s.in.Peek().IsMark("(")
	}
	return s.awaitsQuery
}

// wantsMore reports that the statement cannot end with its latest token.
func (s *splitter) wantsMore() bool {
	last := s.previous
	return isConnective(last) && !last.IsAny("end", "asc", "desc", "null", "only") || isQueryWord(last) && s.first == last ||
		last.Is("select") || last.IsMark(",") || last.IsMark(".") || last.Kind == sqlscan.Operator
}

// isConnective reports a keyword that stands within a query and starts no statement.
func isConnective(token sqlscan.Token) bool {
	return token.IsAny("from", "where", "and", "or", "not", "join", "inner", "left", "right", "full", "cross", "natural", "outer",
		"lateral", "on", "using", "group", "order", "by", "having", "window", "limit", "offset", "fetch", "for", "union",
		"intersect", "except", "all", "distinct", "as", "set", "returning", "case", "when", "then", "else", "end", "in", "is",
		"between", "like", "ilike", "exists", "over", "filter", "into", "asc", "desc", "nulls", "null", "only", "tablesample")
}

func (s *splitter) close(closed bool) {
	if s.first.Text != "" {
		start := s.first.Start
		if !closed {
			for _, at := range s.breaks {
				s.statements = append(s.statements, Statement{Text: s.text[start:at.end], Start: start})
				start = at.start
			}
		}
		s.statements = append(s.statements, Statement{Text: s.text[start:s.previous.End()], Start: start, closed: closed})
	}
	*s = splitter{text: s.text, in: s.in, offset: s.offset, statements: s.statements}
}
