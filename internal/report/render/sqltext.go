package render

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
	"github.com/pgfeedback/pgfeedback/internal/report/safetext"
	"github.com/pgfeedback/pgfeedback/parser"
)

// Statement spells SQL on one line, with a semicolon and with no invisible
// character, so that what a reader sees and copies is what runs.
func Statement(sql string) string { return Fragment(sql) + ";" }

// Fragment is Statement for a part of one.
func Fragment(sql string) string { return strings.Join(sqlWords(sql), " ") }

const commentMark = "-- "

// Statements spells a fix's SQL, an extension before all that may use it. Those of a
// withheld fix are comments, so that no format lets them be pasted by accident.
func (a Advice) Statements() []string {
	var extensions, others []string
	for _, line := range statementLines(a.SQL) {
		extension := startsWith(line, "CREATE EXTENSION")
		if a.Withheld != "" {
			line = commentMark + line
		}
		if extension {
			extensions = append(extensions, line)
		} else {
			others = append(others, line)
		}
	}
	return append(extensions, others...)
}

func startsWith(statement, keywords string) bool { return strings.HasPrefix(statement, keywords+" ") }

// Script is Statement for several, one a line.
func Script(statements []string) string { return strings.Join(statementLines(statements), "\n") }

func statementLines(statements []string) []string {
	lines := make([]string, len(statements))
	for i, sql := range statements {
		lines[i] = Statement(sql)
	}
	return lines
}

// Split cuts a script into its statements, without their semicolons.
func Split(script string) (statements []string) {
	scanner := sqlscan.New(script, sqlscan.Options{})
	start := 0
	for token := scanner.Next(); token.Kind != sqlscan.EOF; token = scanner.Next() {
		if token.IsMark(";") {
			statements = append(statements, script[start:token.Start])
			start = token.End()
		}
	}
	if rest := script[start:]; strings.TrimSpace(rest) != "" {
		statements = append(statements, rest)
	}
	return statements
}

var bareValue = regexp.MustCompile(`^(on|off|-?[0-9]+(\.[0-9]+)?)$`)

// SetLocal spells settings as lines to put around a query; there are none without settings.
func SetLocal(settings map[string]string) []string {
	if len(settings) == 0 {
		return nil
	}
	lines := []string{"BEGIN;"}
	for _, name := range slices.Sorted(maps.Keys(settings)) {
		parts := strings.Split(name, ".")
		for i, part := range parts {
			parts[i] = parser.QuoteIdentifier(part)
		}
		value := settings[name]
		if !bareValue.MatchString(value) {
			value = parser.QuoteLiteral(value)
		}
		lines = append(lines, Statement("SET LOCAL "+strings.Join(parts, ".")+" = "+value))
	}
	return append(lines, commentMark+"the query", "COMMIT;")
}

// sqlWords cuts SQL where it has white space outside quotes, and so may be wrapped.
func sqlWords(sql string) (words []string) {
	scanner := sqlscan.New(sql, sqlscan.Options{})
	end := -1
	for token := scanner.Next(); token.Kind != sqlscan.EOF; token = scanner.Next() {
		if token.Start != end {
			words = append(words, "")
		}
		words[len(words)-1] += visibleToken(&scanner, token)
		end = token.End()
	}
	return words
}

// visibleToken uses SQL's own escapes, which keep the token's meaning.
func visibleToken(scanner *sqlscan.Scanner, token sqlscan.Token) string {
	if safetext.Line(token.Text) == token.Text {
		return token.Text
	}
	switch token.Kind {
	case sqlscan.QuotedName, sqlscan.Word:
		return "U&" + escaped(scanner.Value(token), '"', `\+%06X`)
	case sqlscan.String:
		return "E" + escaped(scanner.Value(token), '\'', `\U%08X`)
	}
	return safetext.Line(token.Text)
}

func escaped(text string, quote rune, escape string) string {
	var out strings.Builder
	out.WriteRune(quote)
	for _, r := range text {
		switch {
		case r == quote || r == '\\':
			out.WriteString(string([]rune{r, r}))
		case unicode.IsGraphic(r):
			out.WriteRune(r)
		default:
			fmt.Fprintf(&out, escape, r)
		}
	}
	out.WriteRune(quote)
	return out.String()
}
