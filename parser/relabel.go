package parser

import (
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"
)

// uncastTerm is what a comparison would be without the casts on its columns.
type uncastTerm struct {
	casts     []columnCast
	predicate *Predicate
	join      *Join
}

type columnCast struct {
	column Column
	to     Name
}

// WithoutCasts returns the shape in which comparisons such as (status)::text = $1, which is how
// the server prints status = $1 on a varchar, are predicates and joins of the bare columns.
// Only the catalog knows if a cast leaves a column's values as they are; relabels says so.
func (s *Shape) WithoutCasts(relabels func(column Column, to Name) bool) *Shape {
	result := s
	for i, conjunct := range s.Conjuncts {
		bare := conjunct.uncast
		if bare == nil || slices.ContainsFunc(bare.casts, func(c columnCast) bool { return !relabels(c.column, c.to) }) {
			continue
		}
		if result == s {
			result = new(*s)
			result.Conjuncts = slices.Clone(s.Conjuncts)
		}
		result.Conjuncts[i] = Conjunct{SQL: conjunct.SQL, Columns: conjunct.Columns, Predicate: bare.predicate, Join: bare.join}
	}
	return result
}

// uncastOf returns nil unless the casts are all that keeps a term from being a predicate or a join.
func (b *builder) uncastOf(term *pg.Node) *uncastTerm {
	if !slices.ContainsFunc(comparedIn(term, nil), isCastColumn) {
		return nil
	}
	term = proto.CloneOf(term)
	var bare uncastTerm
	for _, operand := range comparedIn(term, nil) {
		if !isCastColumn(operand) {
			continue
		}
		cast := operand.GetTypeCast()
		column, ok := b.columnOf(cast.Arg.GetColumnRef())
		if !ok {
			return nil
		}
		bare.casts = append(bare.casts, columnCast{column: column, to: castName(cast.TypeName)})
		operand.Node = cast.Arg.Node
	}
	bare.predicate = b.predicateOf(term)
	bare.join = b.joinOf(term)
	if bare.predicate == nil && bare.join == nil {
		return nil
	}
	return &bare
}

func isCastColumn(node *pg.Node) bool {
	cast := node.GetTypeCast()
	return cast.GetArg().GetColumnRef() != nil && len(cast.TypeName.Typmods) == 0
}
