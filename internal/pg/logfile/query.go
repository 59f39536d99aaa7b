package logfile

import (
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

// unwrapped is the query within EXPLAIN, PREPARE, DECLARE or COPY.
type unwrapped struct {
	// query is empty if the statement is none.
	query  string
	types  []string
	cursor bool
}

func unwrap(statement string) (inner unwrapped) {
	in := sqlscan.New(statement, sqlscan.Options{})
	if in.Accept("explain") {
		options := in
		if options.AcceptMark("(") && !isQueryWord(options.Peek()) {
			bracketed(&in)
		}
		for in.Peek().IsAny("analyze", "analyse", "verbose") {
			in.Next()
		}
	}
	switch {
	case in.Accept("prepare"):
		in.Next()
		inner.types = bracketed(&in)
		in.Accept("as")
	case in.Accept("declare"):
		inner.cursor = true
		for in.Peek().Kind != sqlscan.EOF && !in.Accept("for") {
			in.Next()
		}
	case in.Accept("copy"):
		in = sqlscan.New(strings.Join(bracketed(&in), ", "), sqlscan.Options{})
	}
	if first := in.Peek(); isQueryWord(first) || first.IsMark("(") {
		inner.query = strings.TrimSpace(in.Rest())
	}
	return inner
}

// bracketed reads the items of a list in parentheses, if one comes next.
func bracketed(in *sqlscan.Scanner) (items []string) {
	if !in.AcceptMark("(") {
		return nil
	}
	item := in.Rest()
	for depth := 1; depth > 0; {
		token := in.Next()
		switch {
		case token.Kind == sqlscan.EOF:
			return nil
		case token.IsMark("("):
			depth++
		case token.IsMark(")"):
			depth--
		}
		if depth == 0 || (depth == 1 && token.IsMark(",")) {
			items = append(items, strings.TrimSpace(item[:len(item)-len(in.Rest())-1]))
			item = in.Rest()
		}
	}
	return items
}

// chooseStatement narrows the text that came with a plan to the query that was planned,
// or to nothing. A client may have sent several at once, and the log then shows them all.
func (d *draft) chooseStatement() {
	var queries []unwrapped
	statements := Statements(d.Query)
	for _, statement := range statements {
		if inner := unwrap(statement.Text); inner.query != "" {
			queries = append(queries, inner)
		}
	}
	if len(queries) > 1 || slices.ContainsFunc(statements, hidesQuery) {
		queries = slices.DeleteFunc(queries, func(inner unwrapped) bool { return !d.couldBePlanOf(inner.query) })
	}
	d.Query = ""
	if len(queries) != 1 {
		d.Parameters = nil
		return
	}
	d.Query = queries[0].query
	d.Types = queries[0].types
	if queries[0].cursor {
		// It may have been closed before its end, which would pass for an overestimate.
		d.plan = nil
	}
}

// hidesQuery reports a statement that is no query but may have a plan.
func hidesQuery(statement Statement) bool {
	in := sqlscan.New(statement.Text, sqlscan.Options{})
	return in.Next().IsAny("create", "refresh", "execute")
}

// couldBePlanOf reports whether a query names all the tables of the plan. A partition
// has its parent's name or alias, with a number.
func (d *draft) couldBePlanOf(query string) bool {
	names := map[string]bool{"": true}
	in := sqlscan.New(query, sqlscan.Options{})
	for token := in.Next(); token.Kind != sqlscan.EOF; token = in.Next() {
		if token.IsName() {
			names[in.Value(token)] = true
		}
	}
	for node := range d.plan.Root.All() {
		parent := strings.TrimSuffix(strings.TrimRight(node.Alias, "0123456789"), "_")
		if !names[node.Relation] && !names[node.Alias] && !names[parent] {
			return false
		}
	}
	return true
}

// hasExplain reports whether a line of the text starts with EXPLAIN.
func hasExplain(text string) bool {
	for line := range strings.Lines(text) {
		if in := sqlscan.New(withPlainSpaces(line), sqlscan.Options{}); in.Accept("explain") {
			return true
		}
	}
	return false
}

// looksLikeSQL reports whether the text has a query, or starts as a script does.
func looksLikeSQL(text string) bool {
	for i, statement := range Statements(text) {
		in := sqlscan.New(statement.Text, sqlscan.Options{})
		first := in.Next()
		if i == 0 && first.IsAny("create", "alter", "drop", "begin", "set", "analyze", "vacuum", "do", "call", "grant", "truncate") {
			return true
		}
		if unwrap(statement.Text).query != "" && !first.IsMark("(") {
			return true
		}
	}
	return false
}
