package render

import (
	"fmt"
	"strings"
	"unicode"

	"github.com/pgfeedback/pgfeedback/internal/safetext"
	"github.com/pgfeedback/pgfeedback/internal/sqlscan"
)

// Statement spells SQL on one line, with a semicolon and with no invisible
// character, so that what a reader sees and copies is what runs.
func Statement(sql string) string { return strings.Join(sqlWords(sql), " ") + ";" }

// Script is Statement for several, one a line.
func Script(statements []string) string {
	lines := make([]string, len(statements))
	for i, sql := range statements {
		lines[i] = Statement(sql)
	}
	return strings.Join(lines, "\n")
}

// sqlWords cuts SQL where it has white space outside quotes, and so may be wrapped.
func sqlWords(sql string) (words []string) {
	scanner, end := sqlscan.New(sql, sqlscan.Options{}), -1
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
