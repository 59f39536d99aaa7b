package parser

import (
	"strconv"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

// constantMark begins a string that stands for the parameter whose number follows.
const constantMark = "'" + markPrefix + "$"

// withConstantMarks respells the parameters in places where the grammar wants a constant:
// the marks of a CYCLE clause and the paths of JSON_TABLE, which HideKeys has taken out.
func withConstantMarks(text string) string {
	var out strings.Builder
	var previous, earlier sqlscan.Token
	in, copied := sqlscan.New(text, sqlscan.Options{}), 0
	for token := in.Next(); token.Kind != sqlscan.EOF; token = in.Next() {
		isMark := previous.Is("default") || (previous.Is("to") && !earlier.Is("similar"))
		isPath := previous.IsAny("path", "nested") || (previous.IsMark(",") && in.Peek().IsAny("as", "passing", "columns"))
		if token.Kind == sqlscan.Param && (isMark || isPath) {
			out.WriteString(text[copied:token.Start] + " " + constantMark + token.Text[1:] + "'")
			copied = token.End()
		}
		earlier, previous = previous, token
	}
	return out.String() + text[copied:]
}

// markedConstant returns the number of the parameter that a token stands for.
func markedConstant(token sqlscan.Token) (int, bool) {
	digits, marked := strings.CutPrefix(token.Text, constantMark)
	if !marked {
		return 0, false
	}
	number, err := strconv.Atoi(strings.TrimSuffix(digits, "'"))
	return number, err == nil
}
