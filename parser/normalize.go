package parser

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

// Options decide how SQL is read.
type Options struct {
	// BackslashQuotes says that standard_conforming_strings is off.
	BackslashQuotes bool
	// MergeLists makes one parameter of IN ($1, $2, …), so that its length makes no new
	// shape. See Normalized.Origins.
	MergeLists bool
	// HideKeys treats as values the constants that otherwise count as structure, but could be
	// data: JSON keys and paths, subscripts, time zones, DEFAULTs and the marks of CYCLE.
	HideKeys bool
}

const (
	// listMark follows the parameter that stands for a whole IN list.
	listMark = " /*, ... */"
	// maxParam keeps a statement's own parameters clear of the clock's holes.
	maxParam = 1 << 24
)

var errNUL = errors.New("statement contains a NUL byte")

// Normalize replaces a statement's literals with parameters. It only splits
// the text into tokens, so it also succeeds on much that is not SQL. The
// literals' values may share the memory of sql.
func Normalize(sql string, opts Options) (Normalized, error) {
	if strings.IndexByte(sql, 0) >= 0 {
		return Normalized{}, errNUL
	}
	lexing := sqlscan.Options{BackslashQuotes: opts.BackslashQuotes}
	n := normalizer{in: sqlscan.New(sql, lexing), position: position{hideKeys: opts.HideKeys}}
	if err := n.countParams(); err != nil {
		return Normalized{}, err
	}
	if opts.MergeLists && n.result.Params > 0 {
		if merged, origins := mergeLists(n.in); origins != nil {
			n.in = sqlscan.New(merged, lexing)
			n.result = Normalized{Params: len(origins), Origins: origins}
		}
	}
	out := make([]byte, 0, 512)
	enclosing := make([]bracket, 0, 16)
	for token := n.in.Next(); token.Kind != sqlscan.EOF; token = n.in.Next() {
		switch {
		case token.Kind == sqlscan.Unterminated:
			return Normalized{}, fmt.Errorf("quote or comment at byte %d is not closed", token.Start)
		case token.IsMark(";") && (len(out) == 0 || n.onlySemicolonsLeft()):
			continue
		}
		out, token = n.write(out, token)
		enclosing = n.advance(enclosing, token)
	}
	n.result.Text = string(out)
	return n.result, nil
}

type normalizer struct {
	in     sqlscan.Scanner
	result Normalized
	position
	// end is where the last token ended in the input; replaced says that it was rewritten.
	end      int
	replaced bool
}

func (n *normalizer) countParams() error {
	if !strings.Contains(n.in.Rest(), "$") {
		return nil
	}
	ahead := n.in
	for token := ahead.Next(); token.Kind != sqlscan.EOF; token = ahead.Next() {
		if token.Kind != sqlscan.Param {
			continue
		}
		number := token.ParamNumber()
		if number < 1 || number > maxParam {
			return fmt.Errorf("there is no parameter %.20s", token.Text)
		}
		n.result.Params = max(n.result.Params, number)
	}
	return nil
}

// onlySemicolonsLeft skips empty statements, and reports whether the text ends with them.
func (n *normalizer) onlySemicolonsLeft() bool {
	for n.in.Peek().IsMark(";") {
		n.in.Next()
	}
	return n.in.Peek().Kind == sqlscan.EOF
}

// write appends a token, or what replaces it, and returns the last token that it used up.
func (n *normalizer) write(out []byte, token sqlscan.Token) ([]byte, sqlscan.Token) {
	if len(out) > 0 && (token.Start > n.end || (n.replaced && sqlscan.IsWordByte(token.Text[0]))) {
		out = append(out, ' ')
	}
	n.replaced = false
	switch {
	case token.IsLiteral() && !n.isStructure(token, n.in):
		out = n.writeSlot(out, literalOf(&n.in, token))
	case token.Kind == sqlscan.String:
		// Respelled, so that the text does not depend on the session's quoting.
		out, n.replaced = append(separate(out), QuoteLiteral(n.in.Value(token))...), true
	case token.Kind == sqlscan.QuotedName && token.Text[0] != '"':
		out, n.replaced = append(separate(out), QuoteIdentifier(n.in.Value(token))...), true
	case token.IsMark("-") && n.signsNumber():
		token = n.in.Next()
		out = n.writeSlot(out, Literal{Kind: Number, Value: "-" + token.Text})
	case token.IsMark("(") && n.previous.Is("in") && !n.bracket.verbatim:
		out, token = n.writeList(append(out, '('), token)
	case token.Is("n") && strings.HasPrefix(n.in.Rest(), "'"):
		out = append(out, "nchar"...)
	default:
		out = append(out, token.Text...)
	}
	n.end = token.End()
	return out, token
}

// separate keeps what comes next from running into a word, as in LIKE'a%'.
func separate(out []byte) []byte {
	if len(out) > 0 && (sqlscan.IsWordByte(out[len(out)-1]) || out[len(out)-1] == '\'') {
		return append(out, ' ')
	}
	return out
}

func (n *normalizer) writeSlot(out []byte, literal Literal) []byte {
	if n.result.Literals == nil {
		n.result.Literals = make([]Literal, 0, 2)
	}
	n.result.Literals = append(n.result.Literals, literal)
	n.replaced = true
	return strconv.AppendInt(append(separate(out), '$'), int64(n.result.Params+len(n.result.Literals)), 10)
}

func literalOf(in *sqlscan.Scanner, token sqlscan.Token) Literal {
	switch token.Kind {
	case sqlscan.String:
		return Literal{Kind: String, Value: in.Value(token)}
	case sqlscan.Bits:
		return Literal{Kind: Bits, Value: in.Value(token)}
	}
	return Literal{Kind: Number, Value: token.Text}
}

// signsNumber reports whether the minus just read belongs to a number that is a
// value. In -1::text it does not: the cast binds tighter.
func (n *normalizer) signsNumber() bool {
	ahead := n.in
	if !n.expectsOperand() {
		return false
	}
	number := ahead.Next()
	return number.Kind == sqlscan.Number && !ahead.Peek().IsMark("::") && !n.isStructure(number, ahead)
}

// writeList collapses the list after "IN (" if it is all literals, and leaves
// its closing parenthesis unread.
func (n *normalizer) writeList(out []byte, open sqlscan.Token) ([]byte, sqlscan.Token) {
	ahead := n.in
	var items []Literal
	for {
		negative := ahead.AcceptMark("-")
		token := ahead.Next()
		switch {
		case token.Kind == sqlscan.Param && items == nil && !negative && strings.HasPrefix(ahead.Rest(), listMark+")"):
			return n.closeList(append(out, token.Text...), ahead, open)
		case !token.IsLiteral() || (negative && token.Kind != sqlscan.Number):
			return out, open
		}
		item := literalOf(&ahead, token)
		if negative {
			item.Value = "-" + item.Value
		}
		items = append(items, item)
		if ahead.Peek().IsMark(")") {
			return n.closeList(n.writeSlot(out, Literal{Kind: List, Items: items}), ahead, open)
		}
		if !ahead.AcceptMark(",") {
			return out, open
		}
	}
}

func (n *normalizer) closeList(out []byte, rest sqlscan.Scanner, open sqlscan.Token) ([]byte, sqlscan.Token) {
	n.in = rest
	open.Start = rest.Peek().Start - len(open.Text)
	return append(out, listMark...), open
}
