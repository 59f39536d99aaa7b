// Package parsetree walks the trees that pg_query makes of SQL.
package parsetree

import (
	"reflect"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"
)

// Walk visits a tree from the top, in a fixed order; visit returns whether to
// go below a message. A *pg.Node is visited, and then what it wraps.
func Walk(m proto.Message, visit func(proto.Message) bool) {
	if !reflect.ValueOf(m).IsNil() && visit(m) {
		WalkBelow(m, visit)
	}
}

// WalkBelow is Walk without the top.
func WalkBelow(m proto.Message, visit func(proto.Message) bool) {
	EachChild(m, func(child proto.Message) { Walk(child, visit) })
}

// EachChild visits the messages right below one.
func EachChild(m proto.Message, visit func(proto.Message)) {
	fields := reflect.ValueOf(m).Elem()
	for i := range fields.NumField() {
		field := fields.Field(i)
		if field.Kind() == reflect.Interface && !field.IsNil() {
			field = field.Elem().Elem().Field(0) // the member of a oneof
		}
		if kind := field.Kind(); (kind != reflect.Pointer && kind != reflect.Slice) || field.IsNil() || !field.CanInterface() {
			continue
		}
		switch child := field.Interface().(type) {
		case []*pg.Node:
			for _, node := range child {
				visit(node)
			}
		case proto.Message:
			visit(child)
		}
	}
}
