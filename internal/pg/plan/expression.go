package plan

import (
	"cmp"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

// The server's deparser brackets every operation, writes keywords in upper case and
// quotes each name that is not all lower case, so its output can be read from tokens alone.
// See https://git.postgresql.org/gitweb/?p=postgresql.git;a=blob;f=src/backend/utils/adt/ruleutils.c.

// hiddenValue stands for a constant.
const hiddenValue = "$?"

// expression is deparsed SQL. Text from a file may be anything, so no method relies on its syntax.
type expression []sqlscan.Token

func scan(sql string) (e expression) {
	in := sqlscan.New(sql, sqlscan.Options{})
	for token := in.Next(); token.Kind != sqlscan.EOF; token = in.Next() {
		e = append(e, token)
	}
	return e
}

// at returns the token at i, or none.
func (e expression) at(i int) sqlscan.Token {
	if i < 0 || i >= len(e) {
		return sqlscan.Token{}
	}
	return e[i]
}

// spell writes what text gives for each token, and drops comments.
func (e expression) spell(text func(i int) string) string {
	var sql strings.Builder
	for i, token := range e {
		if i > 0 && token.Start > e[i-1].End() {
			sql.WriteByte(' ')
		}
		sql.WriteString(text(i))
	}
	return sql.String()
}

func (e expression) String() string { return e.spell(func(i int) string { return e[i].Text }) }

// HideValues replaces each constant of a plan's expression with $?.
func HideValues(sql string) string {
	e := scan(sql)
	return e.spell(func(i int) string {
		switch token := e[i]; {
		case token.Kind == sqlscan.Number && isSubplan(e.at(i-1)):
			return token.Text
		case token.IsLiteral(), token.Kind == sqlscan.Unterminated:
			return hiddenValue
		default:
			return token.Text
		}
	})
}

// ElideParams puts … in place of each $n and its casts, for a sentence.
func ElideParams(sql string) string {
	return elide(sql, func(e expression, i int) bool { return e[i].Kind == sqlscan.Param })
}

// ElideValues does so for the constants of a plan's expression too.
func ElideValues(sql string) string {
	return elide(sql, func(e expression, i int) bool {
		return e[i].Kind == sqlscan.Param || e[i].Kind == sqlscan.Unterminated || (e[i].IsLiteral() && !isSubplan(e.at(i-1)))
	})
}

func elide(sql string, hidden func(e expression, i int) bool) string {
	var text strings.Builder
	e, from := scan(sql), 0
	for i := 0; i < len(e); i++ {
		if !hidden(e, i) {
			continue
		}
		text.WriteString(sql[from:e[i].Start] + "…")
		for e.at(i + 1).IsMark("::") {
			i = e.endOfType(i + 2)
			for e.at(i+1).IsMark("[") && e.at(i+2).IsMark("]") {
				i += 2
			}
		}
		from = e[min(i, len(e)-1)].End()
	}
	return text.String() + sql[from:]
}

func isSubplan(token sqlscan.Token) bool {
	return token.Kind == sqlscan.Word && (token.Text == "SubPlan" || token.Text == "InitPlan")
}

func nesting(token sqlscan.Token) int {
	switch {
	case token.IsMark("("), token.IsMark("["):
		return 1
	case token.IsMark(")"), token.IsMark("]"):
		return -1
	default:
		return 0
	}
}

// bare takes off one pair of brackets that enclose all of the expression.
func (e expression) bare() expression {
	depth := 0
	for i, token := range e {
		depth += nesting(token)
		if depth <= 0 && i < len(e)-1 {
			return e
		}
	}
	if len(e) > 2 && e[0].IsMark("(") && depth == 0 {
		return e[1 : len(e)-1]
	}
	return e
}

// conjuncts splits conditions at their outermost ANDs.
func conjuncts(conditions ...string) (terms []expression) {
	for _, sql := range conditions {
		terms = append(terms, scan(sql).operands("and")...)
	}
	return terms
}

// operands splits an expression at the outermost uses of a keyword. Without any it is its own operand.
func (e expression) operands(keyword string) (terms []expression) {
	inside := e.bare()
	depth, start := 0, 0
	for i, token := range inside {
		depth += nesting(token)
		if depth == 0 && token.Is(keyword) {
			terms = append(terms, inside[start:i])
			start = i + 1
		}
	}
	switch {
	case start > 0:
		return append(terms, inside[start:])
	case len(e) > 0:
		return []expression{e}
	}
	return nil
}

// isName tells a name from a keyword.
func isName(token sqlscan.Token) bool {
	return token.Kind == sqlscan.QuotedName || (token.Kind == sqlscan.Word && token.Text == strings.ToLower(token.Text))
}

func nameOf(token sqlscan.Token) string {
	if token.Kind != sqlscan.QuotedName || len(token.Text) < 2 {
		return token.Text
	}
	return strings.ReplaceAll(token.Text[1:len(token.Text)-1], `""`, `"`)
}

// reference is a column at a token. Its alias is empty if the server left it out.
type reference struct {
	at    int
	alias string
}

// typeWords continue the name of a type, as in "timestamp(3) with time zone".
var typeWords = []string{"with", "without", "time", "zone", "precision", "varying", "to", "year", "month", "day", "hour", "minute", "second"}

func (e expression) references() (found []reference) {
	for i := 0; i < len(e); i++ {
		token := e[i]
		switch {
		case token.IsMark("::"), token.Is("collate"), token.Is("returning"):
			i = e.endOfType(i + 1)
		case token.Is("extract") && !isName(token):
			i += 2
		case isSubplan(token):
			i++
		case !isName(token), e.at(i - 1).IsMark("."), token.IsAny("true", "false"):
		case isSubplan(e.at(i + 1)), e.at(i+1).IsMark("(") || e.at(i+1).IsMark("=>") || e.at(i+1).IsMark(":"):
		case !e.at(i + 1).IsMark("."):
			found = append(found, reference{at: i})
		case !e.at(i+3).IsMark("(") && (e.at(i+2).IsName() || e.at(i+2).IsMark("*")) && !e.at(i-2).Is("operator"):
			found = append(found, reference{at: i, alias: nameOf(token)})
		}
	}
	return found
}

// endOfType returns the last token of the type or collation whose name starts at i.
func (e expression) endOfType(i int) int {
	for {
		switch next := e.at(i + 1); {
		case next.IsMark("."):
			i += 2
		case next.IsMark("("):
			for i < len(e) && !e[i].IsMark(")") {
				i++
			}
		case next.Kind == sqlscan.Word && slices.Contains(typeWords, next.Text):
			i++
		default:
			return i
		}
	}
}

// aliases lists the tables that the expression names.
func (e expression) aliases() (aliases []string) {
	for _, r := range e.references() {
		if r.alias != "" && !slices.Contains(aliases, r.alias) {
			aliases = append(aliases, r.alias)
		}
	}
	return aliases
}

// on qualifies with alias the columns that have no table, and those of own.
func (e expression) on(alias, own string) expression {
	texts := map[int]string{}
	for _, r := range e.references() {
		switch r.alias {
		case "":
			texts[r.at] = quoted(alias) + "." + e[r.at].Text
		case own:
			texts[r.at] = quoted(alias)
		}
	}
	return e.replaced(texts)
}

// replaced has other texts in place of some tokens.
func (e expression) replaced(texts map[int]string) expression {
	return scan(e.spell(func(i int) string { return cmp.Or(texts[i], e[i].Text) }))
}

// columnTokens is the length of alias.column.
const columnTokens = 3

// quoted always quotes, since only the parser knows the keywords.
func quoted(name string) string { return `"` + strings.ReplaceAll(name, `"`, `""`) + `"` }

// canonical spells the expression so that equal ones are equal text: every table is
// quoted, and the sides of an equality of two columns are in order.
func (e expression) canonical() string {
	references := e.references()
	texts := map[int]string{}
	for _, r := range references {
		if r.alias != "" {
			texts[r.at] = quoted(r.alias)
		}
	}
	e = e.replaced(texts)
	inside := e.bare()
	if len(references) != 2 || len(inside) != 2*columnTokens+1 || !inside[columnTokens].IsMark("=") {
		return e.String()
	}
	sides := []string{inside[:columnTokens].String(), inside[columnTokens+1:].String()}
	slices.Sort(sides)
	return "(" + sides[0] + " = " + sides[1] + ")"
}

// standsAlone reports whether the expression is one term of SQL that needs nothing of its
// plan. Internal are the $n that hold the results of InitPlans.
func (e expression) standsAlone(internal map[string]bool) bool {
	depth := 0
	for _, token := range e {
		depth += nesting(token)
		foreign := token.Kind == sqlscan.Unterminated || token.IsMark(";") || token.IsMark("$") || token.IsAny("select", "over", "partial")
		if depth < 0 || foreign || isSubplan(token) || (token.Kind == sqlscan.Param && internal[token.Text]) {
			return false
		}
	}
	return depth == 0 && len(e) > 0
}

// unsorted takes the direction and the place of NULLs off a sort key.
func (e expression) unsorted() expression {
	for len(e) > 1 && !isName(e[len(e)-1]) && e[len(e)-1].IsAny("desc", "nulls", "first", "last") {
		e = e[:len(e)-1]
	}
	return e
}
