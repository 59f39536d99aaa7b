package draw

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
	"github.com/pgfeedback/pgfeedback/parser"
)

// squashed follows the one parameter that PostgreSQL 18 leaves of a list.
const squashed = " /*, ... */"

// replaceParams replaces each $n. The function gets the two tokens before it, and what follows.
func replaceParams(sql string, replace func(param sqlscan.Token, before [2]sqlscan.Token, rest string) string) string {
	var out strings.Builder
	var before [2]sqlscan.Token
	in, copied := sqlscan.New(sql, sqlscan.Options{}), 0
	for token := in.Next(); token.Kind != sqlscan.EOF; token = in.Next() {
		if token.Kind == sqlscan.Param {
			out.WriteString(sql[copied:token.Start] + replace(token, before, in.Rest()))
			copied = token.End()
		}
		before = [2]sqlscan.Token{before[1], token}
	}
	return out.String() + sql[copied:]
}

// Preparable mends what pg_stat_statements makes of a statement: a squashed list gets three
// items, and EXTRACT a field, which cannot be a parameter.
func Preparable(sql string) string { return preparable(sql, nil) }

func preparable(sql string, seen map[int]Value) string {
	last := LastParam(sql)
	return replaceParams(sql, func(param sqlscan.Token, before [2]sqlscan.Token, rest string) string {
		switch {
		case strings.HasPrefix(rest, squashed):
			last += 2
			return fmt.Sprintf("%s, $%d, $%d", param.Text, last-1, last)
		case !before[0].Is("extract") || !before[1].IsMark("("):
			return param.Text
		}
		if field, known := seen[param.ParamNumber()]; known {
			return parser.QuoteLiteral(field.Text)
		}
		// Of a difference, people ask for the seconds.
		if operand, _, _ := strings.Cut(strings.Replace(rest, "()", "", 1), ")"); strings.Contains(operand, "-") {
			return "epoch"
		}
		return "year"
	})
}

// LastParam is the highest n of a statement's $n, or 0.
func LastParam(sql string) int {
	normalized, _ := parser.Normalize(sql, parser.Options{})
	return normalized.Params
}

// inline puts SQL in the place of some parameters, and numbers the others without gaps.
// kept has their old numbers.
func inline(sql string, constants map[int]string) (inlined string, kept []int) {
	numbers := map[int]int{}
	replaceParams(sql, func(param sqlscan.Token, _ [2]sqlscan.Token, _ string) string {
		if _, known := constants[param.ParamNumber()]; !known {
			numbers[param.ParamNumber()] = 0
		}
		return ""
	})
	kept = slices.Sorted(maps.Keys(numbers))
	for i, n := range kept {
		numbers[n] = i + 1
	}
	return replaceParams(sql, func(param sqlscan.Token, _ [2]sqlscan.Token, _ string) string {
		return cmp.Or(constants[param.ParamNumber()], "$"+strconv.Itoa(numbers[param.ParamNumber()]))
	}), kept
}

// Skeleton is the same for a text of pg_stat_statements and for its executions. It may be for others too.
func Skeleton(sql string) string {
	var words strings.Builder
	in := sqlscan.New(sql, sqlscan.Options{})
	for token := in.Next(); token.Kind != sqlscan.EOF; token = in.Next() {
		if token.Is("extract") && in.AcceptMark("(") {
			in.Next()
		}
		if token.IsName() && !token.IsAny("true", "false", "null") {
			words.WriteString(strings.ToLower(token.Text) + " ")
		}
	}
	return words.String()
}

// valuesIn reads the constants that an execution's text has where a query has parameters. It returns
// nil if they differ otherwise. whole says that the execution has no parameters of its own.
func valuesIn(execution, query string) (values map[int]Value, whole bool) {
	values, whole = map[int]Value{}, true
	seen, wanted := sqlscan.New(execution, sqlscan.Options{}), sqlscan.New(query, sqlscan.Options{})
	last := LastParam(query)
	for want := wanted.Next(); want.Kind != sqlscan.EOF; want = wanted.Next() {
		if want.Kind != sqlscan.Param {
			if got := seen.Next(); got.Text != want.Text && (got.Kind != sqlscan.Word || !strings.EqualFold(got.Text, want.Text)) {
				return nil, false
			}
			continue
		}
		numbers := []int{want.ParamNumber()}
		if strings.HasPrefix(wanted.Rest(), squashed) {
			last += 2
			numbers = append(numbers, last-1, last)
		}
		items, ok := readItems(&seen, numbers)
		if !ok {
			return nil, false
		}
		whole = whole && len(items) == len(numbers)
		maps.Copy(values, items)
	}
	if seen.AcceptMark(";"); seen.Next().Kind != sqlscan.EOF {
		return nil, false
	}
	return values, whole
}

// readItems reads one constant or, for several numbers, a list. A shorter list's last item is repeated.
func readItems(in *sqlscan.Scanner, numbers []int) (map[int]Value, bool) {
	items := map[int]Value{}
	for i, more := 0, true; more; i, more = i+1, len(numbers) > 1 && in.AcceptMark(",") {
		if in.Peek().Kind == sqlscan.Param {
			in.Next()
			continue
		}
		v, ok := readConstant(in)
		if !ok {
			return nil, false
		}
		for _, n := range numbers[min(i, len(numbers)):] {
			items[n] = v
		}
	}
	return items, true
}

func readConstant(in *sqlscan.Scanner) (Value, bool) {
	sign := ""
	if in.AcceptMark("-") {
		sign = "-"
	}
	switch token := in.Next(); {
	case token.Kind == sqlscan.Number:
		return number(sign + token.Text), true
	case token.Kind == sqlscan.String:
		return Value{Text: in.Value(token)}, true
	case token.Kind == sqlscan.Word && in.Peek().Is("from") && !token.IsAny("true", "false", "null"):
		return Value{Text: strings.ToLower(token.Text)}, true // the field of an EXTRACT
	case token.IsAny("true", "false"):
		return Value{Text: strings.ToLower(token.Text), Type: "bool"}, true
	default:
		return Value{Null: true}, token.Is("null")
	}
}

// number has the type that the server gives such a literal.
func number(text string) Value {
	if _, err := strconv.ParseInt(text, 10, 32); err == nil {
		return Value{Text: text, Type: "int4"}
	}
	if _, err := strconv.ParseInt(text, 10, 64); err == nil {
		return Value{Text: text, Type: "int8"}
	}
	return Value{Text: text, Type: "numeric"}
}

var elementEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

func arrayOf(items []string) string {
	quoted := make([]string, len(items))
	for i, item := range items {
		quoted[i] = `"` + elementEscapes.Replace(item) + `"`
	}
	return "{" + strings.Join(quoted, ",") + "}"
}
