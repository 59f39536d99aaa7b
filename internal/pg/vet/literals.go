package vet

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"
	"github.com/jackc/pgx/v5/pgtype"
	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
)

// maxParams is what a Bind message can carry.
const maxParams = math.MaxUint16

// bound is a query whose literals are parameters, so that neither pg_stat_statements nor
// the server's log gets them. EXPLAIN plans for the values all the same.
type bound struct {
	sql string
	// values and types follow the client's own parameters, if it has any.
	values []string
	types  []uint32
}

// literal is a constant that can be a parameter.
type literal struct {
	// start is where its text begins, and at where its value does: they differ in "date '2020-01-01'".
	start, at int
	value     string
	// oid is the type that the server gives the literal, or 0 if it infers one.
	oid uint32
	// matched says that it is in an expression that the server compares with others, as for
	// GROUP BY. context then tells apart strings that may be inferred to have different types.
	matched bool
	context uint64
}

// takeAny are the functions that cannot infer the type of a parameter, and take a bare string as text.
var takeAny = words(`
	concat concat_ws count format json_build_array json_build_object json_object_agg jsonb_build_array jsonb_build_object
	jsonb_object_agg num_nonnulls num_nulls pg_column_size pg_restore_attribute_stats pg_restore_relation_stats pg_typeof`)

// literalFinder collects the literals of a tree.
type literalFinder struct {
	found []literal
	// structural are the constants that the grammar or the analyzer wants as they are.
	structural map[*pg.A_Const]bool
	// contexts remembers outline, which a long list would ask for at each item.
	contexts map[proto.Message]uint64
}

func (f *literalFinder) visit(m, parent proto.Message, matched bool) {
	switch m := m.(type) {
	case *pg.Node, *pg.List, *pg.CaseWhen:
		parsetree.EachChild(m, func(child proto.Message) { f.visit(child, parent, matched) })
		return
	case *pg.A_Const:
		f.take(m, parent, matched)
		return
	case *pg.TypeName, *pg.CTECycleClause:
		f.keepConstants(m)
	case *pg.JsonTablePathSpec, *pg.JsonBehavior, *pg.InferClause:
		return
	case *pg.SelectStmt:
		f.visitSelect(m, matched)
		return
	case *pg.SortBy:
		f.keepOrdinals(m.Node)
	case *pg.WindowDef:
		matched = true
	case *pg.FuncCall:
		matched = matched || m.AggDistinct
		name := nameOf(m.Funcname).Name
		if m.Funcformat == pg.CoercionForm_COERCE_SQL_SYNTAX && (name == "extract" || name == "date_part") {
			f.keepOrdinals(m.Args[0])
		}
	}
	parsetree.EachChild(m, func(child proto.Message) { f.visit(child, m, matched) })
}

func (f *literalFinder) visitSelect(m *pg.SelectStmt, matched bool) {
	f.keepOrdinals(m.GroupClause...)
	f.keepOrdinals(m.DistinctClause...)
	groups := m.GroupClause != nil || m.DistinctClause != nil
	parsetree.EachChild(m, func(child proto.Message) {
		node, isNode := child.(*pg.Node)
		isOutput := isNode && node != m.WhereClause && !slices.Contains(m.FromClause, node)
		f.visit(child, m, matched || (groups && isOutput))
	})
}

// outline hashes the names in an expression, however they are qualified.
func (f *literalFinder) outline(expression proto.Message) uint64 {
	if known, ok := f.contexts[expression]; ok {
		return known
	}
	hash := xxhash.New()
	parsetree.Walk(expression, func(m proto.Message) bool {
		var name []*pg.Node
		switch m := m.(type) {
		case *pg.ColumnRef:
			name = m.Fields
		case *pg.FuncCall:
			name = m.Funcname
		case *pg.A_Expr:
			name = m.Name
		case *pg.TypeName:
			name = m.Names
		default:
			return true
		}
		_, _ = hash.WriteString(nameOf(name).Name + " ")
		return true
	})
	f.contexts[expression] = hash.Sum64()
	return hash.Sum64()
}

// keepConstants marks a type's modifiers, or the marks of a CYCLE clause.
func (f *literalFinder) keepConstants(tree proto.Message) {
	parsetree.Walk(tree, func(m proto.Message) bool {
		if constant, ok := m.(*pg.A_Const); ok {
			f.structural[constant] = true
		}
		return true
	})
}

func (f *literalFinder) keepOrdinals(keys ...*pg.Node) {
	for _, key := range keys {
		if constant := key.GetAConst(); constant != nil {
			f.structural[constant] = true
		}
		f.keepOrdinals(key.GetGroupingSet().GetContent()...)
		if row := key.GetRowExpr(); row.GetRowFormat() == pg.CoercionForm_COERCE_IMPLICIT_CAST {
			f.keepOrdinals(row.Args...)
		}
	}
}

func (f *literalFinder) take(constant *pg.A_Const, parent proto.Message, matched bool) {
	if f.structural[constant] || constant.Location < 0 {
		return
	}
	l := literal{start: int(constant.Location), at: int(constant.Location), matched: matched}
	switch v := constant.Val.(type) {
	case *pg.A_Const_Ival:
		l.value, l.oid = strconv.Itoa(int(v.Ival.GetIval())), pgtype.Int4OID
	case *pg.A_Const_Fval:
		l.value, l.oid = typeNumber(v.Fval.Fval)
	case *pg.A_Const_Bsval:
		l.value, l.oid = v.Bsval.Bsval, pgtype.BitOID
	case *pg.A_Const_Sval:
		l.value = v.Sval.GetSval()
		if infersNoType(parent) {
			l.oid = pgtype.TextOID
		} else if matched {
			l.context = f.outline(parent)
		}
	default:
		return
	}
	if cast, ok := parent.(*pg.TypeCast); ok {
		name := nameOf(cast.TypeName.Names).Name
		prefixed := cast.Location < 0 && cast.TypeName.Location >= 0 && cast.TypeName.Location < constant.Location
		// An interval's fields decide how its literal is read, and char 'ab' is not cut to char(1).
		if (name == "interval" && cast.TypeName.Typmods != nil) || (prefixed && (name == "bpchar" || name == "bit")) {
			return
		}
		if prefixed {
			l.start = int(cast.TypeName.Location)
		}
	}
	f.found = append(f.found, l)
}

// typeNumber follows make_const in the server's parse_node.c.
func typeNumber(text string) (string, uint32) {
	text = strings.ReplaceAll(text, "_", "")
	base := 10
	if strings.ContainsAny(text, "xXoObB") {
		base = 0
	}
	switch n, err := strconv.ParseInt(text, base, 64); {
	case err != nil:
		return text, pgtype.NumericOID
	case n >= math.MinInt32 && n <= math.MaxInt32:
		return strconv.FormatInt(n, 10), pgtype.Int4OID
	default:
		return strconv.FormatInt(n, 10), pgtype.Int8OID
	}
}

// infersNoType reports a place where a string is text, and a parameter would have no type.
func infersNoType(parent proto.Message) bool {
	switch parent := parent.(type) {
	case *pg.NullTest, *pg.JsonKeyValue, *pg.JsonValueExpr:
		return true
	case *pg.FuncCall:
		return takeAny[nameOf(parent.Funcname).Name]
	}
	return false
}

// bindLiterals numbers the literals of a query after its own parameters.
func bindLiterals(sql string, root *pg.Node, params int) (bound, error) {
	finder := literalFinder{structural: map[*pg.A_Const]bool{}, contexts: map[proto.Message]uint64{}}
	finder.visit(root, root, false)
	if len(finder.found) == 0 {
		return bound{sql: sql}, nil
	}
	scanned, err := pg.Scan(sql)
	if err != nil {
		return bound{}, ErrNotAllowed
	}
	slices.SortFunc(finder.found, func(a, b literal) int { return cmp.Compare(a.start, b.start) })
	var b bound
	var out strings.Builder
	numbers := map[literal]int{}
	copied := 0
	for _, l := range finder.found {
		end, ok := literalEnd(scanned.Tokens, l.at)
		if !ok || l.start < copied {
			continue
		}
		// Expressions that must match need the same parameter for the same value.
		key := literal{value: l.value, oid: l.oid, matched: l.matched, context: l.context}
		if !l.matched || numbers[key] == 0 {
			b.values = append(b.values, l.value)
			b.types = append(b.types, l.oid)
			numbers[key] = params + len(b.values)
		}
		out.WriteString(sql[copied:l.start])
		if l.start < l.at {
			fmt.Fprintf(&out, " CAST($%d AS %s) ", numbers[key], sql[l.start:l.at])
		} else {
			fmt.Fprintf(&out, " $%d ", numbers[key])
		}
		copied = end
	}
	if params+len(b.values) > maxParams {
		return bound{}, fmt.Errorf("%w: it has more than %d values", ErrNotAllowed, maxParams)
	}
	b.sql = out.String() + sql[copied:]
	return b, nil
}

// literalEnd finds where the constant at an offset ends. It fails for one that the
// grammar made of a keyword, or of more than a sign and a number.
func literalEnd(tokens []*pg.ScanToken, offset int) (int, bool) {
	i, found := slices.BinarySearchFunc(tokens, offset, func(t *pg.ScanToken, offset int) int { return cmp.Compare(int(t.Start), offset) })
	if !found {
		return 0, false
	}
	if tokens[i].Token == pg.Token_ASCII_45 && i+1 < len(tokens) {
		i++
	}
	switch tokens[i].Token {
	case pg.Token_ICONST, pg.Token_FCONST, pg.Token_SCONST, pg.Token_BCONST, pg.Token_XCONST:
		return int(tokens[i].End), true
	}
	return 0, false
}

// ReplaceParams replaces each $n of a statement.
func ReplaceParams(sql string, replacement func(n int) string) (string, error) {
	scanned, err := pg.Scan(sql)
	if err != nil {
		return "", ErrNotAllowed
	}
	var out strings.Builder
	copied := int32(0)
	for _, token := range scanned.Tokens {
		if token.Token == pg.Token_PARAM {
			n, _ := strconv.Atoi(sql[token.Start+1 : token.End])
			out.WriteString(sql[copied:token.Start] + " " + replacement(n) + " ")
			copied = token.End
		}
	}
	return out.String() + sql[copied:], nil
}
