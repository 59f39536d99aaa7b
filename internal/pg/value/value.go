// Package value turns parameters and literals, text or binary, into one textual
// form, spells that form as SQL, and places it on a column's axis.
package value

import (
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgfeedback/pgfeedback/parser"
)

// Value is what one $n stood for in one execution. Its JSON form is stored.
type Value struct {
	Form Form `json:"f,omitempty"`
	// Text is the server's text form, in UTF-8.
	Text string `json:"v,omitempty"`
	// OID and Type (quoted SQL) are set when the client fixed the type.
	OID   uint32  `json:"o,omitempty"`
	Type  string  `json:"t,omitempty"`
	Items []Value `json:"i,omitempty"`
}

// Form is how a Value is spelled.
type Form uint8

// The forms of a value. They are stored, so their numbers are fixed.
const (
	Quoted Form = iota
	Number
	Bits
	List
	Null
	// Unknown marks a value that could not be decoded.
	Unknown
)

// FromLiteral converts a literal that the parser took out of a statement.
func FromLiteral(literal parser.Literal) Value {
	switch literal.Kind {
	case parser.Number:
		return Value{Form: Number, Text: inDecimal(literal.Value)}
	case parser.Bits:
		return Value{Form: Bits, Text: literal.Value}
	case parser.List:
		items := make([]Value, len(literal.Items))
		for i, item := range literal.Items {
			items[i] = FromLiteral(item)
		}
		return Value{Form: List, Items: items}
	default:
		return Value{Text: literal.Value}
	}
}

// inDecimal respells 0x1F and 1_000, which the server types like 31 and 1000.
func inDecimal(number string) string {
	if number = strings.ReplaceAll(number, "_", ""); strings.ContainsAny(number, "xXoObB") {
		if n, err := strconv.ParseInt(number, 0, 64); err == nil {
			return strconv.FormatInt(n, 10)
		}
	}
	return number
}

// SQL spells the value as one operand, or a List as its items with commas.
func (v Value) SQL() string {
	var sql string
	switch v.Form {
	case List:
		items := make([]string, len(v.Items))
		for i, item := range v.Items {
			items[i] = item.SQL()
		}
		return strings.Join(items, ", ")
	case Null, Unknown:
		sql = "NULL"
	case Number:
		sql = numberSQL(v.Text)
	case Bits:
		sql = "(" + parser.QuoteLiteral(v.Text) + `::pg_catalog."bit")`
	default:
		sql = parser.QuoteLiteral(v.Text)
	}
	if v.Type != "" {
		return "(" + sql + "::" + v.Type + ")"
	}
	return sql
}

// Literal spells a value that was a literal as the client may have written it, with no cast added.
func (v Value) Literal() string {
	switch v.Form {
	case List:
		items := make([]string, len(v.Items))
		for i, item := range v.Items {
			items[i] = item.Literal()
		}
		return strings.Join(items, ", ")
	case Number:
		if _, err := strconv.ParseFloat(v.Text, 64); err == nil && strings.Trim(v.Text, "0123456789+-.eE") == "" {
			return v.Text
		}
	}
	return v.SQL()
}

// numberSQL leaves plain numbers bare, so that the server types them as it did
// for the client, and quotes whatever else claims to be one.
func numberSQL(text string) string {
	digits := strings.TrimLeft(text, "+-")
	if plain := strings.Replace(digits, ".", "", 1); plain == "" || len(text)-len(digits) > 1 || strings.Trim(plain, "0123456789") != "" {
		return "(" + parser.QuoteLiteral(text) + "::pg_catalog.numeric)"
	}
	if digits != text {
		return "(" + text + ")"
	}
	return text
}

// Size is roughly the bytes that the value takes.
func (v Value) Size() int {
	size := len(v.Text) + len(v.Type) + 16
	for _, item := range v.Items {
		size += item.Size()
	}
	return size
}

// Type is what decoding needs to know of a type.
type Type struct {
	OID uint32 `json:"oid"`
	// SQL is the quoted, qualified name.
	SQL string `json:"sql"`
	// Base is the OID under all domains.
	Base uint32 `json:"base"`
	Enum bool   `json:"enum"`
	// Element is set for arrays.
	Element *Type `json:"element"`
}

// RelabelsTo reports whether a cast to a built-in type leaves every value as it is: to the
// base of a domain, or from varchar to text.
func (t Type) RelabelsTo(name parser.Name) bool {
	to, builtin := BuiltinNamed(name)
	return builtin && (to.OID == t.Base || (to.OID == pgtype.TextOID && t.Base == pgtype.VarcharOID))
}

// builtinsByOID and builtinsByName hold the types of pg_catalog that pgx knows.
var builtinsByOID, builtinsByName = func() (map[uint32]Type, map[string]Type) {
	const lastBuiltinOID = 9999
	types, byOID, byName := pgtype.NewMap(), map[uint32]Type{}, map[string]Type{}
	describe := func(t *pgtype.Type) Type {
		return Type{OID: t.OID, Base: t.OID, SQL: `pg_catalog."` + t.Name + `"`}
	}
	for oid := range uint32(lastBuiltinOID) {
		known, ok := types.TypeForOID(oid)
		if !ok {
			continue
		}
		t := describe(known)
		if array, ok := known.Codec.(*pgtype.ArrayCodec); ok {
			t.Element = new(describe(array.ElementType))
		}
		byOID[oid], byName[known.Name] = t, t
	}
	return byOID, byName
}()

// Builtin describes a type of pg_catalog without asking the server.
func Builtin(oid uint32) (Type, bool) {
	t, ok := builtinsByOID[oid]
	return t, ok
}

// BuiltinNamed finds a type by the name that parser.Operand gives a cast.
func BuiltinNamed(name parser.Name) (Type, bool) {
	internal := name.Name
	if element, ok := strings.CutSuffix(internal, "[]"); ok {
		internal = "_" + element
	}
	t, ok := builtinsByName[internal]
	return t, ok && name.Schema == ""
}
