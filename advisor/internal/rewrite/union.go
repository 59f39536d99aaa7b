package rewrite

import (
	"slices"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v6"
)

var asUnion = purpose{
	"find the rows of the OR with a UNION",
	"No one index serves an OR across tables or columns, while each arm of a UNION can use its own.",
}

const (
	maxUnionArms = 8
	// maxAnchors is from how many of its tables a join is tried.
	maxAnchors = 2
)

// unionOfArms turns a OR b into key IN (SELECT key … a UNION SELECT key … b). The rest of the
// query stays, and with it its duplicates, its order and its columns, whatever their types.
func unionOfArms(b *block) (edits []edit) {
	clauses := append(conjuncts(b.where), b.from...)
	for _, condition := range b.conditions {
		if !b.spreads(condition) || !b.resolved(clauses...) || !b.repeatable(clauses...) {
			continue
		}
		tested := b.mentioned(condition)
		// A write or a lock tests the newest version of a row again, and needs the OR for that.
		retests := b.selection == nil || all[*pg.LockingClause](b.root) != nil
		if every(tested, func(src *source) bool { return b.key(src) != nil }) && !retests {
			edits = append(edits, edit{purpose: asUnion, old: condition, new: b.amongArms(condition, tested...)})
			continue
		}
		// Beside the OR, the test needs only to follow from it.
		anchors := tested
		if slices.Contains(conjuncts(b.where), condition) {
			anchors = b.sources
		}
		anchors = slices.DeleteFunc(slices.Clone(anchors), func(src *source) bool { return b.key(src) == nil })
		for _, anchor := range anchors[:min(len(anchors), maxAnchors)] {
			edits = append(edits, edit{purpose: asUnion, old: condition, new: and(b.amongArms(condition, anchor), condition)})
		}
	}
	return edits
}

// spreads reports an OR whose arms all test rows, unless they all test one column of one table directly.
func (b *block) spreads(condition *pg.Node) bool {
	arms := disjuncts(condition)
	if len(arms) < 2 || len(arms) > maxUnionArms || slices.ContainsFunc(arms, b.constant) {
		return false
	}
	inAll := func(ref *pg.ColumnRef) bool {
		return slices.Contains(b.sources, b.references[ref].source) && every(arms, func(arm *pg.Node) bool {
			return slices.ContainsFunc(all[*pg.ColumnRef](arm), func(other *pg.ColumnRef) bool { return b.references[other] == b.references[ref] })
		})
	}
	return all[*pg.SubLink](condition) != nil || len(b.mentioned(condition)) > 1 || !slices.ContainsFunc(all[*pg.ColumnRef](arms[0]), inAll)
}

// amongArms tests that the rows of some sources are among those for which the block has a row by one arm alone.
func (b *block) amongArms(condition *pg.Node, sources ...*source) *pg.Node {
	var key []*pg.Node
	for _, src := range sources {
		key = append(key, b.key(src)...)
	}
	var queries []string
	for _, arm := range disjuncts(condition) {
		queries = append(queries, b.show(substituted(selectOf(key, b.from, conjuncts(b.where)...), swaps{condition: arm})))
	}
	return b.expression("(%s) IN (%s)", b.list(key), strings.Join(queries, " UNION "))
}
