package observe

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/parser"
)

var unknownValue = value.Value{Form: value.Unknown}

// values decodes an execution's parameters and appends its literals.
func (r *resolver) values(ctx context.Context, statement *probe.Statement, e execution, normalized parser.Normalized) []value.Value {
	decode := value.DecoderFor(e.session.ClientEncoding)
	// valueOf decodes the client's $param, which is $n of the normalized text or an item of it.
	valueOf := func(param, n int) value.Value {
		switch {
		case param > len(e.params):
			return unknownValue
		case e.params[param-1].Expression:
			return r.argument(e.params[param-1], decode, parser.Options{BackslashQuotes: e.session.BackslashQuotes})
		default:
			return r.parameter(ctx, statement, n, e.params[param-1], decode)
		}
	}
	values := make([]value.Value, normalized.Params, normalized.Params+len(normalized.Literals))
	for i := range values {
		switch {
		case normalized.Origins == nil:
			values[i] = valueOf(i+1, i+1)
		case normalized.Origins[i].List:
			values[i] = listOf(normalized.Origins[i].Params, func(param int) value.Value { return valueOf(param, i+1) })
		default:
			values[i] = valueOf(normalized.Origins[i].Params[0], i+1)
		}
	}
	return appendLiterals(values, normalized.Literals)
}

// listOf gathers the parameters of an IN list. It has their type's OID if they agree on it.
func listOf(params []int, valueOf func(int) value.Value) value.Value {
	list := value.Value{Form: value.List, Items: make([]value.Value, len(params))}
	for i, param := range params {
		list.Items[i] = valueOf(param)
		if list.Items[i].Form == value.Unknown {
			return unknownValue
		}
	}
	if oid := list.Items[0].OID; !slices.ContainsFunc(list.Items, func(item value.Value) bool { return item.OID != oid }) {
		list.OID = oid
	}
	return list
}

func appendLiterals(values []value.Value, literals []parser.Literal) []value.Value {
	for _, literal := range literals {
		values = append(values, value.FromLiteral(literal))
	}
	return values
}

// parameter decodes the protocol's $n.
func (r *resolver) parameter(ctx context.Context, statement *probe.Statement, n int, param capture.Param, decode value.Decoder) value.Value {
	var paramType value.Type
	var err error
	switch {
	case param.OID != 0 && param.OID != pgtype.UnknownOID:
		if paramType, err = statement.DB.Type(ctx, param.OID, r.since(statement.DB)); err != nil {
			return unknownValue
		}
	case param.Type != "":
		paramType, _ = r.declaredType(param.Type)
	}
	v := value.Value{OID: paramType.OID, Type: paramType.SQL}
	switch {
	case param.Null:
		v.Form = value.Null
	case !param.Binary:
		v.Text, err = decode(string(param.Value))
	case paramType.OID == 0:
		v.Text, err = value.BinaryToText(impliedType(statement, n), param.Value, decode)
	default:
		v.Text, err = value.BinaryToText(paramType, param.Value, decode)
	}
	if err != nil {
		return unknownValue
	}
	return v
}

// impliedType is the type that the server gives an untyped $n: that of its cast,
// or of the column that it is compared with.
func impliedType(statement *probe.Statement, n int) value.Type {
	shape := statement.Shape
	for _, operand := range []*parser.Operand{shape.Limit, shape.Offset} {
		if operand != nil && operand.Param == n {
			bigint, _ := value.Builtin(pgtype.Int8OID)
			return bigint
		}
	}
	for _, conjunct := range shape.Conjuncts {
		predicate := conjunct.Predicate
		if predicate == nil {
			continue
		}
		i := slices.IndexFunc(predicate.Operands, func(o parser.Operand) bool { return o.Param == n })
		_, column := statement.Column(predicate.Column)
		switch {
		case i < 0 || column == nil:
		case predicate.Operands[i].Cast.Name != "":
			cast, _ := value.BuiltinNamed(predicate.Operands[i].Cast)
			return cast
		case predicate.Op == parser.Any || predicate.Op == parser.NotAll:
			return value.Type{Element: &column.Type}
		default:
			return column.Type
		}
	}
	return value.Type{}
}

// argument reads an argument of an SQL-level EXECUTE. It accepts a literal with at
// most a cast: anything else could be a client's code.
func (r *resolver) argument(param capture.Param, decode value.Decoder, opts parser.Options) value.Value {
	text, err := decode(string(param.Value))
	if err != nil {
		return unknownValue
	}
	operand, literals, ok := r.operand(text, opts)
	var v value.Value
	switch {
	case !ok:
		return unknownValue
	case operand.Keyword == "null":
		v.Form = value.Null
	case operand.Keyword != "":
		v.Text = operand.Keyword
	case operand.Param == 1 && len(literals) == 1:
		v = value.FromLiteral(literals[0])
	default:
		return unknownValue
	}
	argumentType, builtin := value.BuiltinNamed(operand.Cast)
	if param.Type != "" {
		argumentType, builtin = r.declaredType(param.Type)
	}
	if builtin {
		v.OID, v.Type = argumentType.OID, argumentType.SQL
	}
	return v
}

// declaredType finds a built-in type by a name as people write it.
func (r *resolver) declaredType(name string) (value.Type, bool) {
	operand, _, ok := r.operand("$1::"+name, parser.Options{})
	if !ok {
		return value.Type{}, false
	}
	return value.BuiltinNamed(operand.Cast)
}

// operand parses a fragment of SQL by setting it in a statement.
func (r *resolver) operand(fragment string, opts parser.Options) (parser.Operand, []parser.Literal, bool) {
	normalized, shape, err := r.shapes.of("SELECT FROM t WHERE c = ("+fragment+"\n)", opts)
	if err != nil || len(shape.Conjuncts) != 1 || shape.Conjuncts[0].Predicate == nil {
		return parser.Operand{}, nil, false
	}
	return shape.Conjuncts[0].Predicate.Operands[0], normalized.Literals, true
}
