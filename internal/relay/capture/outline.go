package capture

import (
	"math/bits"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

// verb is what a statement does, once its WITH clause is passed.
type verb uint8

const (
	utilityVerb verb = iota
	selectVerb
	updateVerb
	deleteVerb
	insertVerb
	mergeVerb
)

var verbTags = [...]string{selectVerb: "SELECT", updateVerb: "UPDATE", deleteVerb: "DELETE", insertVerb: "INSERT", mergeVerb: "MERGE"}

func verbOfTag(tag string) verb {
	for v := selectVerb; v <= mergeVerb; v++ {
		if strings.HasPrefix(tag, verbTags[v]) {
			return v
		}
	}
	return utilityVerb
}

func verbOf(keyword []byte) verb {
	switch string(keyword) {
	case "select", "table", "values":
		return selectVerb
	case "update":
		return updateVerb
	case "delete":
		return deleteVerb
	case "insert":
		return insertVerb
	case "merge":
		return mergeVerb
	}
	return utilityVerb
}

// outline is what one pass over a statement's tokens tells.
type outline struct {
	// hash is the same for statements that differ only in their values.
	hash uint64
	// start and end bound the statement's tokens; next is where the following
	// statement starts, or 0 if no semicolon ends this one.
	start, end, next int
	// verbAt and intoAt are offsets from start; intoAt is 0 without SELECT INTO.
	verbAt, intoAt int
	params         int
	verb           verb

	counts, setsConfig, writesInCTE bool
	// hasData says of a write that its rows come from the client, and not from a table.
	hasData bool
}

// isWrite reports a statement whose row count is not that of its query.
func (o *outline) isWrite() bool { return o.verb >= insertVerb || o.writesInCTE }

type outliner struct {
	outline
	previous, earlier sqlscan.Token
	depth             int
	// blocks counts the open BEGIN ATOMIC, and the CASEs in them.
	blocks                 int
	creates, verbToBeFound bool
	// hasValues is set by VALUES, unless inAction says that it follows a MERGE's THEN INSERT.
	hasValues, inAction bool
}

// outlineOf reads the first statement of text that is not empty.
func outlineOf(text string, opts sqlscan.Options) outline {
	in := sqlscan.New(text, opts)
	token := in.Next()
	for token.IsMark(";") {
		token = in.Next()
	}
	var buffer sqlscan.KeywordBuffer
	o := outliner{outline: outline{start: token.Start, end: token.Start, verb: verbOf(token.Keyword(&buffer))}}
	if o.verbToBeFound, o.creates = token.Is("with"), token.Is("create"); o.verbToBeFound || token.IsMark("(") {
		o.verb = selectVerb
	}
	for ; token.Kind != sqlscan.EOF; token = in.Next() {
		if token.IsMark(";") && o.depth <= 0 && o.blocks == 0 {
			o.next = token.End()
			break
		}
		o.add(token)
		o.earlier, o.previous, o.end = o.previous, token, token.End()
	}
	o.hasData = o.isWrite() && (o.hasValues || !readsTable(text[o.start:o.end], opts))
	return o.outline
}

// readsTable reports whether a name that is not a function's follows a word such as FROM.
func readsTable(text string, opts sqlscan.Options) bool {
	in := sqlscan.New(text, opts)
	for token := in.Next(); token.Kind != sqlscan.EOF; token = in.Next() {
		if !token.IsAny("from", "join", "using", "table") || !in.Peek().IsName() {
			continue
		}
		in.Next()
		for in.AcceptMark(".") {
			in.Next()
		}
		if !in.Peek().IsMark("(") {
			return true
		}
	}
	return false
}

func (o *outliner) add(token sqlscan.Token) {
	switch token.Kind {
	case sqlscan.Word:
		o.addWord(token)
	case sqlscan.QuotedName:
		o.setsConfig = o.setsConfig || token.Text == `"set_config"`
		o.counts = o.counts || token.Text == `"count"`
	case sqlscan.Param:
		o.params = max(o.params, token.ParamNumber())
		return
	case sqlscan.Operator:
		if token.Text == "-" {
			return
		}
	case sqlscan.Punctuation:
		switch token.Text[0] {
		case '(':
			o.depth++
		case ')':
			o.depth--
		case ',':
			return // so that the length of a list makes no new shape
		}
	default:
		return
	}
	o.hash = bits.RotateLeft64(o.hash, 1) + xxhash.Sum64String(token.Text)
}

func (o *outliner) addWord(token sqlscan.Token) {
	var buffer sqlscan.KeywordBuffer
	keyword := token.Keyword(&buffer)
	switch string(keyword) {
	case "count":
		o.counts = true
	case "set_config":
		o.setsConfig = true
	case "into":
		if o.verb == selectVerb && !o.isLabel() && !o.previous.IsAny("insert", "merge") {
			o.intoAt = token.Start - o.start
		}
	case "atomic":
		if o.creates && o.previous.Is("begin") {
			o.blocks++
		}
	case "case":
		if o.blocks > 0 && !o.isLabel() {
			o.blocks++
		}
	case "end":
		if o.blocks > 0 && !o.isLabel() {
			o.blocks--
		}
	case "values":
		o.hasValues = o.hasValues || (!o.inAction && !o.isLabel())
		o.inAction = false
		o.addVerb(token, selectVerb)
	case "insert":
		o.inAction = o.previous.Is("then")
		o.addVerb(token, insertVerb)
	case "select", "table", "update", "delete", "merge":
		o.addVerb(token, verbOf(keyword))
	}
}

func (o *outliner) isLabel() bool { return o.previous.IsMark(".") || o.previous.Is("as") }

func (o *outliner) addVerb(token sqlscan.Token, v verb) {
	switch {
	case o.depth > 0:
		o.writesInCTE = o.writesInCTE || (v != selectVerb && o.verb != utilityVerb && startsCTE(o.earlier, o.previous))
	case o.verbToBeFound && !o.previous.IsMark(",") && !o.previous.IsAny("with", "recursive", "for", "key"):
		o.verb, o.verbAt, o.verbToBeFound = v, token.Start-o.start, false
	}
}

// startsCTE reports whether a verb after these tokens, within parentheses, is a CTE's.
func startsCTE(earlier, previous sqlscan.Token) bool {
	return (previous.IsMark("(") && earlier.IsAny("as", "materialized")) || previous.IsMark(")")
}

// enclosed reads up to the parenthesis that closes the one just read, and
// returns the text between them.
func enclosed(in *sqlscan.Scanner) string {
	rest := in.Rest()
	for closed := false; !closed; {
		_, closed = nextItem(in)
	}
	return strings.TrimSuffix(rest[:len(rest)-len(in.Rest())], ")")
}

// nextItem reads an item of a list in parentheses, and the comma or the
// parenthesis after it.
func nextItem(in *sqlscan.Scanner) (item string, last bool) {
	rest, first := in.Rest(), in.Peek()
	depth, length := 0, 0
	var from int
	for token := in.Next(); token.Kind != sqlscan.EOF; token = in.Next() {
		if token.Start == first.Start {
			from = len(rest) - len(in.Rest()) - len(token.Text)
		}
		switch {
		case depth == 0 && (token.IsMark(",") || token.IsMark(")")):
			return rest[from : from+length], token.Text == ")"
		case token.IsMark("(") || token.IsMark("["):
			depth++
		case token.IsMark(")") || token.IsMark("]"):
			depth--
		}
		length = token.End() - first.Start
	}
	return rest[from : from+length], true
}

// items splits a list in parentheses, if one comes next.
func items(in *sqlscan.Scanner) (list []string) {
	for last := !in.AcceptMark("("); !last; {
		var item string
		item, last = nextItem(in)
		list = append(list, item)
	}
	return list
}

// skipTo moves past the next of the keywords that is outside parentheses.
func skipTo(in *sqlscan.Scanner, keywords ...string) sqlscan.Token {
	for {
		token := in.Next()
		if token.Kind == sqlscan.EOF || token.IsAny(keywords...) {
			return token
		}
		if token.IsMark("(") {
			enclosed(in)
		}
	}
}
