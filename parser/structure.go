package parser

import "github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"

// position is as much of the grammar as it takes to tell, from tokens alone, a
// literal that is a value from one that is part of the statement's structure.
type position struct {
	// previous and earlier are the last two tokens. A word after a dot counts as
	// a quoted name, since it is no keyword.
	previous, earlier sqlscan.Token
	bracket           bracket
	typeName          typeNameState
	hideKeys          bool
}

// bracket describes the innermost ( ) or [ ].
type bracket struct {
	// verbatim keeps every literal in it, and verbatimTail those after the first comma.
	verbatim, verbatimTail bool
	// ordinals says that an integer that is a whole item is a column's position.
	ordinals bool
	// subscript keeps a literal that is all there is in it.
	subscript bool
	// inType says that the bracket belongs to a type's name.
	inType bool
}

type typeNameState uint8

const (
	outsideType typeNameState = iota
	beforeName
	afterName
)

// isStructure reports whether a literal must stay; rest is what follows it.
func (p *position) isStructure(literal sqlscan.Token, rest sqlscan.Scanner) bool {
	switch previous := p.previous; {
	case p.bracket.verbatim, literal.Text == "1" && p.inOneEqualsOne(rest):
		return true
	case p.bracket.ordinals && literal.Kind == sqlscan.Number && p.startsItem():
		next := rest.Peek()
		return next.Kind != sqlscan.Operator && !next.IsMark("::") && !next.IsAny("in", "between")
	case previous.Kind == sqlscan.Operator:
		return !p.hideKeys && (isJSONStep(previous) || (previous.Text == "-" && isJSONStep(p.earlier)))
	case previous.IsMark("["):
		return !p.hideKeys && p.bracket.subscript && rest.Peek().IsMark("]")
	case previous.IsMark("(") && literal.Kind == sqlscan.String:
		return asWord(p.earlier).IsAny("date_trunc", "date_part", "extract")
	case previous.IsMark("("):
		return asWord(p.earlier).Is("count") && literal.Text == "1" && rest.Peek().IsMark(")")
	case previous.Is("zone"):
		// Not the value of: timestamp with time zone '…'.
		return !p.hideKeys && p.typeName == outsideType
	case previous.Is("to"):
		// The marks of a recursive query's CYCLE clause.
		return !p.hideKeys && !p.earlier.Is("similar")
	case previous.Is("default"):
		return !p.hideKeys
	}
	return p.previous.Is("escape")
}

// inOneEqualsOne reports whether a 1 is either side of the filler 1 = 1.
func (p *position) inOneEqualsOne(rest sqlscan.Scanner) bool {
	return (p.earlier.Text == "1" && p.previous.IsMark("=")) || (rest.AcceptMark("=") && rest.Next().Text == "1")
}

// asWord lets a function's name match after its schema.
func asWord(name sqlscan.Token) sqlscan.Token {
	name.Kind = sqlscan.Word
	return name
}

func isJSONStep(token sqlscan.Token) bool {
	return token.IsMark("->") || token.IsMark("->>") || token.IsMark("#>") || token.IsMark("#>>")
}

func (p *position) startsItem() bool {
	return p.previous.IsMark(",") || p.previous.IsMark("(") || p.previous.IsAny("by", "distinct", "all")
}

// expectsOperand reports whether a minus here would be a sign.
func (p *position) expectsOperand() bool {
	switch p.previous.Kind {
	case sqlscan.Operator:
		return true
	case sqlscan.Punctuation:
		return p.previous.Text != ")" && p.previous.Text != "]"
	}
	var buffer sqlscan.KeywordBuffer
	switch string(p.previous.Keyword(&buffer)) {
	case "select", "where", "and", "or", "not", "case", "when", "then", "else", "limit", "offset",
		"having", "on", "from", "for", "distinct", "all", "symmetric", "asymmetric", "returning", "between":
		return true
	case "first", "next":
		return p.earlier.Is("fetch")
	}
	return false
}

// advance moves past a token; enclosing are the brackets around the innermost.
func (n *normalizer) advance(enclosing []bracket, token sqlscan.Token) []bracket {
	typeName := outsideType
	switch {
	case token.IsName():
		if n.previous.IsMark(".") {
			token.Kind = sqlscan.QuotedName
		}
		typeName = n.noteWord(token)
	case token.Kind != sqlscan.Punctuation:
	case token.Text == "(" || token.Text == "[":
		enclosing = append(enclosing, n.bracket)
		n.bracket = n.open(token, n.in)
	case (token.Text == ")" || token.Text == "]") && len(enclosing) > 0:
		if n.bracket.inType {
			typeName = afterName
		}
		n.bracket, enclosing = enclosing[len(enclosing)-1], enclosing[:len(enclosing)-1]
	case token.Text == "::", token.Text == "." && n.typeName == afterName:
		typeName = beforeName
	case token.Text == "," && n.bracket.verbatimTail:
		n.bracket.verbatim = true
	}
	n.earlier, n.previous, n.typeName = n.previous, token, typeName
	return enclosing
}

func (p *position) noteWord(word sqlscan.Token) typeNameState {
	var buffer sqlscan.KeywordBuffer
	switch string(word.Keyword(&buffer)) {
	case "as":
		return beforeName
	case "materialized", "not":
		return outsideType
	case "by":
		p.bracket.ordinals = p.previous.IsAny("order", "group")
	case "select", "values":
		p.bracket.ordinals = false
		return outsideType
	case "time":
		if p.previous.IsAny("with", "without") {
			return afterName
		}
	case "precision", "varying", "zone", "array":
		if p.typeName == afterName {
			return afterName
		}
	}
	if p.typeName == beforeName {
		return afterName
	}
	return outsideType
}

// open describes the bracket that starts at token; rest is what is in it.
func (p *position) open(token sqlscan.Token, rest sqlscan.Scanner) bracket {
	switch {
	case p.bracket.verbatim:
		return bracket{verbatim: true}
	case p.typeName == afterName && !rest.Peek().IsAny("select", "with"):
		// Type modifiers, array bounds, or the column definitions after an alias.
		return bracket{verbatim: true, inType: true}
	case token.Text == "[":
		nested := p.previous.IsMark("[") || p.previous.IsMark(",")
		return bracket{subscript: !nested && !p.previous.Is("array")}
	case p.previous.Is("json_table"):
		return bracket{verbatimTail: !p.hideKeys}
	case p.previous.Is("on") && p.earlier.Is("distinct"):
		return bracket{ordinals: true}
	case p.bracket.ordinals && (p.startsItem() || p.previous.IsAny("rollup", "cube", "sets")):
		return bracket{ordinals: true}
	}
	return bracket{verbatim: p.previous.IsName() && p.opensModifiers(rest)}
}

// opensModifiers recognizes numeric(10, 2) outside a cast, and vector(3) '[1,2,3]'.
func (p *position) opensModifiers(rest sqlscan.Scanner) bool {
	if rest.Next().Kind != sqlscan.Number {
		return false
	}
	if rest.AcceptMark(",") {
		rest.AcceptMark("-")
		rest.Next()
	}
	closed, next := rest.AcceptMark(")"), rest.Peek().Kind
	return closed && (next == sqlscan.String || next == sqlscan.Param || p.previous.IsAny(
		"numeric", "decimal", "dec", "float", "varchar", "char", "character", "nchar", "varying", "bit", "varbit",
		"time", "timetz", "timestamp", "timestamptz", "interval", "second",
		"current_time", "current_timestamp", "localtime", "localtimestamp"))
}
