package indexes

import (
	"cmp"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
)

// Covers reports whether a serves the query that b is for, about as well as b does.
func Covers(a, b Index) bool {
	if a.Relation != b.Relation || !sameTable(a.Table, b.Table) || a.Method != b.Method || !b.meets(a.Where) {
		return false
	}
	b, ok := b.widened(a.Where)
	switch {
	case !ok, len(without(b.Include, a.stored())) > 0:
		return false
	case a.Method == GIN:
		return every(b.Keys, func(key facts.Key) bool { return slices.ContainsFunc(a.Keys, serving(key)) })
	case len(a.Keys) < len(b.Keys):
		return false
	}
	leading, rest := a.Keys[:b.Equal], a.Keys[b.Equal:len(b.Keys)]
	if !every(b.Keys[:b.Equal], func(key facts.Key) bool { return slices.ContainsFunc(leading, sameTermAs(key)) }) {
		return false
	}
	wanted := b.Keys[b.Equal:]
	if b.Sorted {
		return slices.EqualFunc(rest, wanted, sameOrder) || slices.EqualFunc(rest, reversed(wanted), sameOrder)
	}
	return slices.EqualFunc(rest, wanted, func(have, key facts.Key) bool { return serving(key)(have) })
}

// meets reports whether the index's query has all the conditions.
func (ix Index) meets(conditions []Condition) bool {
	return len(unmet(conditions, slices.Concat(ix.Where, ix.Given))) == 0
}

func sameTable(a, b *facts.Table) bool { return a == b || (a != nil && b != nil && a.OID == b.OID) }

// sameTermAs matches the keys on one column or expression, whatever their order and operator class.
func sameTermAs(key facts.Key) func(facts.Key) bool {
	return func(other facts.Key) bool {
		return key.Column == other.Column && key.Collation == other.Collation &&
			(key.Column != "" || facts.SameExpression(key.Expression, other.Expression))
	}
}

// serving matches the keys that have the operators which key is there for.
func serving(key facts.Key) func(facts.Key) bool {
	return func(have facts.Key) bool {
		wider := (key.Class == pathClass && have.Class == "") || (key.Class == patternClass && have.Class == "varchar_pattern_ops")
		return (have.Class == key.Class || wider) && sameTermAs(key)(have)
	}
}

func sameOrder(have, key facts.Key) bool {
	return have.Descending == key.Descending && have.NullsFirst == key.NullsFirst && serving(key)(have)
}

// reversed is the order of a backward scan.
func reversed(keys []facts.Key) []facts.Key {
	keys = slices.Clone(keys)
	for i := range keys {
		keys[i].Descending, keys[i].NullsFirst = !keys[i].Descending, !keys[i].NullsFirst
	}
	return keys
}

// unmet returns the conditions that are not among the given ones.
func unmet(conditions, given []Condition) []Condition {
	return those(conditions, func(c Condition) bool {
		return !slices.ContainsFunc(given, func(g Condition) bool { return facts.SameExpression(c.SQL, g.SQL) })
	})
}

// widened has keys in place of the conditions that are not to be kept. It is false if no key does for one.
func (ix Index) widened(keep []Condition) (Index, bool) {
	dropped := unmet(ix.Where, keep)
	ix.Where = without(ix.Where, dropped)
	for _, c := range dropped {
		switch {
		case c.Pins == facts.Key{}, ix.Method != BTree:
			return ix, false
		case !slices.ContainsFunc(ix.Keys, sameTermAs(c.Pins)):
			ix.Keys = slices.Insert(slices.Clone(ix.Keys), ix.Equal, c.Pins)
			ix.Equal++
		}
	}
	return ix, true
}

// Redundant returns the existing indexes that this one would leave no work for, and that
// enforce nothing.
func (ix Index) Redundant() []facts.Index {
	return those(ix.neighbors(), func(have facts.Index) bool {
		return !have.Unique && !have.Needed && !have.Attached && Covers(ix, existing(ix.Table, have))
	})
}

// Shared is an index that covers several.
type Shared struct {
	Index Index
	// Serves are the positions of those in Consolidate's argument.
	Serves []int
}

// Consolidate covers the indexes of a whole workload with as few as it finds. Each is served by
// exactly one of the result, which may be wider than any that it serves, or have its keys in
// another order. Give the most valuable first: those get the first choice of a partner.
func Consolidate(wanted []Index) (set []Shared) {
	for i, ix := range wanted {
		set = append(set, Shared{ix, []int{i}})
	}
	// An index that has grown may take in one that it could not before.
	for before := 0; before != len(set); {
		before = len(set)
		for i := 0; i < len(set); i++ {
			for j := i + 1; j < len(set); j++ {
				if one, ok := merge(set[i], set[j], wanted); ok {
					set[i] = one
					set = slices.Delete(set, j, j+1)
					j--
				}
			}
		}
	}
	return set
}

func merge(a, b Shared, wanted []Index) (Shared, bool) {
	if a.Index.Relation != b.Index.Relation || a.Index.Method != b.Index.Method {
		return Shared{}, false
	}
	serves := slices.Sorted(slices.Values(slices.Concat(a.Serves, b.Serves)))
	members := make([]Index, len(serves))
	for i, position := range serves {
		members[i] = wanted[position]
	}
	for _, pair := range [][2]Index{{a.Index, b.Index}, {b.Index, a.Index}} {
		// A condition that both queries have may as well be in the predicate.
		wide := pair[0]
		wide.Where = slices.Concat(wide.Where, those(unmet(pair[1].Where, wide.Where), func(c Condition) bool { return wide.meets([]Condition{c}) }))
		wide, ok := wide.widened(slices.Concat(pair[1].Where, pair[1].Given))
		if !ok {
			continue
		}
		wide = wide.arrangedFor(members)
		wide.Given = without(wide.Given, unmet(wide.Given, pair[1].Given))
		wide.Include = without(union(wide.Include, pair[1].Include), Index{Keys: wide.Keys}.stored())
		small := len(wide.Keys) <= maxKeys && len(wide.Include) <= maxIncluded
		if small && every(members, func(member Index) bool { return Covers(wide, member) }) {
			return Shared{wide, serves}, true
		}
	}
	return Shared{}, false
}

// arrangedFor puts first those of the interchangeable keys that the members need first.
func (ix Index) arrangedFor(members []Index) Index {
	// latest is the last place that a key can have, and still serve each member.
	latest := func(key facts.Key) int {
		place := len(ix.Keys)
		for _, member := range members {
			member, _ = member.widened(ix.Where)
			if at := slices.IndexFunc(member.Keys, sameTermAs(key)); at >= 0 {
				place = min(place, max(at, member.Equal-1))
			}
		}
		return place
	}
	ix.Keys = slices.Clone(ix.Keys)
	slices.SortStableFunc(ix.Keys[:ix.Equal], func(a, b facts.Key) int { return cmp.Compare(latest(a), latest(b)) })
	return ix
}
