package rewrite

import (
	"slices"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v6"
)

var (
	asRowComparison = purpose{
		"write the keyset as a row comparison",
		"An index can start at a row comparison, while the same condition spelled with OR only filters it from its beginning.",
	}
	withLeadingBound = purpose{
		"add a bound on the keyset's first column",
		"The bound follows from the OR, but only the bound lets an index start at the page and not at its beginning.",
	}
)

// maxKeysetArms bounds the multiplying out of nested ORs.
const maxKeysetArms = 16

// rowComparison turns a > x OR (a = x AND b > y) into (a, b) > (x, y), which is true for the same
// rows also with NULLs. Where the directions are mixed it adds a >= x.
func rowComparison(b *block) (edits []edit) {
	for _, filter := range b.filters() {
		if len(disjuncts(filter)) < 2 || !b.repeatable(filter) {
			continue
		}
		arms := b.armsOf(filter)
		slices.SortStableFunc(arms, func(x, y []comparison) int { return len(x) - len(y) })
		if len(arms) == 0 {
			continue
		}
		if row, assumed := b.asRow(arms); row != nil {
			edits = append(edits, edit{asRowComparison, filter, row, assumed})
		} else if bound, assumed := b.leadingBound(arms); bound != nil {
			edits = append(edits, edit{withLeadingBound, filter, and(bound, filter), assumed})
		}
	}
	return edits
}

// armsOf multiplies a condition out to an OR of ANDs, or gives nil if there are too many. A term
// that does not compare a column with a constant is the zero comparison.
func (b *block) armsOf(node *pg.Node) (arms [][]comparison) {
	terms := conjuncts(node)
	switch {
	case len(terms) > 1:
		rests := b.armsOf(and(terms[1:]...))
		for _, first := range b.armsOf(terms[0]) {
			for _, rest := range rests {
				arms = append(arms, slices.Concat(first, rest))
			}
		}
	case len(disjuncts(node)) > 1:
		for _, arm := range disjuncts(node) {
			more := b.armsOf(arm)
			if more == nil {
				return nil
			}
			arms = append(arms, more...)
		}
	default:
		return [][]comparison{{b.againstConstant(node)}}
	}
	if len(arms) > maxKeysetArms {
		return nil
	}
	return arms
}

func (b *block) againstConstant(node *pg.Node) comparison {
	for _, c := range comparisons(node) {
		if c.op != "<>" && b.typed(c.left).ordered() && !b.constant(c.left) && b.constant(c.right) {
			return c
		}
	}
	return comparison{}
}

// repeats finds in an arm a comparison of the same column with the same value, by one of some operators.
func (b *block) repeats(arm []comparison, of comparison, ops ...string) (index int, assumed []string) {
	for i, c := range arm {
		if slices.Contains(ops, c.op) && b.same(c.left, of.left) {
			if assumed, ok := b.sameAsRecorded(of.right, c.right); ok {
				return i, assumed
			}
		}
	}
	return -1, nil
}

// asRow needs each arm to hold the columns of those before it equal, and to compare one more.
func (b *block) asRow(arms [][]comparison) (row *pg.Node, assumed []string) {
	var keys []comparison
	var columns, values []*pg.Node
	for _, arm := range arms {
		arm = slices.Clone(arm)
		for _, key := range keys {
			// With >= in the place of =, the arm adds only rows that an earlier arm has.
			i, more := b.repeats(arm, key, "=", key.op+"=")
			if i < 0 {
				return nil, nil
			}
			arm, assumed = slices.Delete(arm, i, i+1), append(assumed, more...)
		}
		if len(arm) != 1 {
			return nil, nil
		}
		keys, columns, values = append(keys, arm[0]), append(columns, arm[0].left), append(values, arm[0].right)
	}
	direction, last := keys[0].op, keys[len(keys)-1].op
	alike := every(keys[:len(keys)-1], func(key comparison) bool { return key.op == direction })
	if (direction != "<" && direction != ">") || !alike || !strings.HasPrefix(last, direction) {
		return nil, nil
	}
	return b.expression("(%s) %s (%s)", b.list(columns), last, b.list(values)), assumed
}

// leadingBound finds a bound that every arm implies, and that the block does not have yet.
func (b *block) leadingBound(arms [][]comparison) (bound *pg.Node, assumed []string) {
	first := arms[0][0]
	direction := strings.TrimSuffix(first.op, "=")
	if direction == "" {
		return nil, nil
	}
	for _, arm := range arms[1:] {
		i, more := b.repeats(arm, first, "=", direction, direction+"=")
		if i < 0 {
			return nil, nil
		}
		assumed = append(assumed, more...)
	}
	for _, condition := range b.conditions {
		if i, _ := b.repeats([]comparison{b.againstConstant(condition)}, first, direction+"="); i >= 0 {
			return nil, nil
		}
	}
	return b.expression("%s %s= %s", first.left, direction, first.right), assumed
}
