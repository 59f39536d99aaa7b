package copies

import (
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

// Keys returns the SQL of each of an index's keys, with its order and operator class.
func Keys(index facts.Index) (keys []string) {
	scanner := sqlscan.New(index.Tail, sqlscan.Options{})
	depth, start := 0, 0
	for token := scanner.Next(); token.Kind != sqlscan.EOF; token = scanner.Next() {
		if depth == 1 && (token.IsMark(",") || token.IsMark(")")) {
			keys = append(keys, strings.TrimSpace(index.Tail[start:token.Start]))
			start = token.End()
		}
		switch {
		case token.IsMark("(") && depth == 0:
			start = token.End()
			depth++
		case token.IsMark("("):
			depth++
		case token.IsMark(")") && depth == 1:
			return keys
		case token.IsMark(")"):
			depth--
		}
	}
	return keys
}
