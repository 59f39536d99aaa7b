package facts

import (
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// SameExpression compares two expressions on one table that the server has deparsed. They
// may differ in brackets that change nothing, and in what qualifies their names.
func SameExpression(a, b string) bool {
	if a == b {
		return true
	}
	first, second := expressionTree(a), expressionTree(b)
	return first != nil && second != nil && proto.Equal(first, second)
}

// expressionTree returns nil for text that does not parse.
func expressionTree(expression string) proto.Message {
	tree, err := pg.Parse("SELECT " + expression)
	if err != nil || len(tree.Stmts) != 1 {
		return nil
	}
	stripSpelling(tree.Stmts[0].Stmt.ProtoReflect())
	return tree.Stmts[0].Stmt
}

func stripSpelling(m protoreflect.Message) {
	last := func(parts []*pg.Node) []*pg.Node { return parts[max(len(parts)-1, 0):] }
	switch node := m.Interface().(type) {
	case *pg.ColumnRef:
		node.Fields = last(node.Fields)
	case *pg.FuncCall:
		node.Funcname = last(node.Funcname)
	case *pg.TypeName:
		node.Names = last(node.Names)
	case *pg.A_Expr:
		node.Name = last(node.Name)
	}
	m.Range(func(field protoreflect.FieldDescriptor, v protoreflect.Value) bool {
		switch {
		case field.Name() == "location":
			m.Clear(field)
		case field.Message() == nil:
		case field.IsList():
			for i := range v.List().Len() {
				stripSpelling(v.List().Get(i).Message())
			}
		default:
			stripSpelling(v.Message())
		}
		return true
	})
}

// Has reports whether the object covers a deparsed expression.
func (e Extended) Has(expression string) bool {
	return slices.ContainsFunc(e.Expressions, func(own string) bool { return SameExpression(own, expression) })
}

// Describes reports whether an index or a statistics object covers a deparsed expression.
func (m *Member) Describes(expression string) bool {
	return slices.ContainsFunc(m.Extended, func(e Extended) bool { return e.Has(expression) }) ||
		slices.ContainsFunc(m.Indexed, func(i Indexed) bool { return i.Expression != "" && SameExpression(i.Expression, expression) })
}
