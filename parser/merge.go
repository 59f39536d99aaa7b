package parser

import (
	"strconv"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

// Origin is what a parameter of a normalized text stands for: one of the statement's own
// parameters, or all those of an IN list.
type Origin struct {
	Params []int
	List   bool
}

// mergeLists makes one parameter of each IN list of parameters, and numbers all of them anew in
// order of appearance. Without such a list it returns no origins.
func mergeLists(in sqlscan.Scanner) (string, []Origin) {
	sql := in.Rest()
	var out []byte
	var origins []Origin
	numbers := map[int]int{}
	copied, merged := 0, false
	replace := func(start, end, number int, suffix string) {
		out = append(append(out, sql[copied:start]...), '$')
		out = append(strconv.AppendInt(out, int64(number), 10), suffix...)
		copied = end
	}
	for token := in.Next(); token.Kind != sqlscan.EOF; token = in.Next() {
		if token.Kind == sqlscan.Param {
			n := token.ParamNumber()
			if numbers[n] == 0 {
				origins = append(origins, Origin{Params: []int{n}})
				numbers[n] = len(origins)
			}
			replace(token.Start, token.End(), numbers[n], "")
			continue
		}
		if !token.Is("in") || !in.AcceptMark("(") {
			continue
		}
		start := in.Peek().Start
		if params, rest := paramList(in); params != nil {
			in, merged = rest, true
			origins = append(origins, Origin{Params: params, List: true})
			replace(start, in.Peek().Start, len(origins), listMark)
		}
	}
	if !merged {
		return sql, nil
	}
	return string(append(out, sql[copied:]...)), origins
}

// paramList reads parameters up to a closing parenthesis, unless they are merged already.
func paramList(in sqlscan.Scanner) (params []int, rest sqlscan.Scanner) {
	for more := true; more; more = in.AcceptMark(",") {
		token := in.Next()
		if token.Kind != sqlscan.Param || strings.HasPrefix(in.Rest(), listMark) {
			return nil, in
		}
		params = append(params, token.ParamNumber())
	}
	if !in.Peek().IsMark(")") {
		return nil, in
	}
	return params, in
}
