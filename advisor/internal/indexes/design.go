package indexes

import (
	"cmp"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
)

const (
	maxKeys, maxEqual, maxRanges, maxArms = 6, 4, 2, 5
	// A covering index takes on at most maxIncluded columns, of maxIncludedBytes together.
	maxIncluded, maxIncludedBytes = 4, 64
	// A state that at most rareState of the rows are in gets a partial index rather than a key.
	rareState = 0.2
	// A condition that keeps more than weak of the rows is not worth an index that serves fewer queries.
	weak = 0.8
	// Without a LIMIT, an index is not made wider to save a sort of fewer than leastSorted rows.
	leastSorted = 1000
	// lure handicaps an index without the order, for which the planner seldom leaves a walk that it thinks short.
	lure = 5
)

// lookup is a way for a query to get a table's rows: so many runs, each with these conditions.
type lookup struct {
	*scan
	conditions []*condition
	runs       float64
	order      order
	// returned are the columns that it must yield.
	returned []string
}

// kind tells designs apart that are each worth a trial.
type kind uint8

const (
	inOrder kind = iota
	byKeys
	covering
	inverted
	invertedWithKeys
	byArms
	forValues
)

// design is one or more indexes for a lookup, with the work that would be left.
type design struct {
	kind    kind
	indexes []Index
	work    float64
	// handicap is how many times less work it must leave than the plainest design, to go before that.
	handicap float64
}

func is(tests ...test) func(*condition) bool {
	return func(c *condition) bool { return slices.Contains(tests, c.test) }
}

// on returns the conditions that a key serves.
func on(key facts.Key, conditions []*condition) []*condition {
	return those(conditions, func(c *condition) bool {
		return !is(other, unequal)(c) && (serving(c.key)(key) || (c.test == equal && key.Class == patternClass && sameTermAs(c.key)(key)))
	})
}

func keysOf(conditions []*condition) (keys []facts.Key) {
	for _, c := range conditions {
		keys = append(keys, c.key)
	}
	return union(keys, nil)
}

// narrowed gives the fractions of the table for which an index scan reads an entry, and finds a row.
func narrowed(ix Index, conditions []*condition) (entries, rows float64) {
	inPredicate := func(c *condition) bool { return c.sql != "" && len(unmet([]Condition{{SQL: c.sql}}, ix.Where)) == 0 }
	implied := those(conditions, inPredicate)
	conditions = without(conditions, implied)
	entries, rows = together(implied), together(implied)
	seeking := true
	for _, key := range ix.Keys {
		served := on(key, conditions)
		rows *= together(served)
		if seeking {
			entries = rows
		}
		seeking = seeking && slices.ContainsFunc(served, is(equal, list, null))
	}
	return entries, rows
}

// designs lists what could serve the lookup.
func (l lookup) designs() (all []design) {
	const tighter, wider, lastResort = 1.5, 2.5, 1000
	strong := those(l.conditions, func(c *condition) bool { return l.suitsPredicate(c) && c.keeps <= weak })
	tight := those(l.conditions, l.suitsPredicate)
	all = append(l.btrees(strong, 1), l.searches(strong)...)
	for _, d := range l.btrees(tight, tighter) {
		all = append(all, d)
		if ix, ok := l.covered(d.indexes[0]); ok && d.work-l.runs*probeWork >= leastWork {
			all = append(all, l.rate(covering, ix, d.handicap*wider/tighter))
		}
	}
	for _, c := range l.conditions {
		if d, ok := l.forArms(c); ok {
			all = append(all, d)
		}
	}
	// The planner may keep to the index that it walks even beside a better one, as it takes a common
	// value's rows to be everywhere. An index of that value's rows alone costs less still.
	fixed := those(l.conditions, func(c *condition) bool {
		return l.suitsPredicate(c) || (c.fixed && c.test == equal && l.isState(c.key))
	})
	if l.order.isWalk() && len(fixed) > len(tight) {
		all = append(all, l.rate(forValues, l.btree(fixed, l.order.keys, true), lastResort))
	}
	return those(all, func(d design) bool { return len(d.indexes[0].Keys) > 0 })
}

// suitsPredicate reports a condition that a partial index serves better than a key does.
// Its constants must be states: any other value may only seem fixed, and may be private.
func (l lookup) suitsPredicate(c *condition) bool {
	switch {
	case !c.fixed || c.test == search:
		return false
	case c.test == notNull:
		// The planner adds this one to min and max, and any comparison implies it.
		keyed := slices.ContainsFunc(l.order.keys, sameTermAs(c.key)) && l.order.sort == nil
		return !keyed && len(on(c.key, l.conditions)) == 1
	case !c.literal:
		return true
	case c.test == equal:
		return l.isState(c.key) && c.keeps <= rareState
	case c.test == unequal && slices.Equal(c.values, []string{""}):
		return true
	default:
		return every(c.columns, func(column string) bool { return l.isState(facts.Key{Column: column}) })
	}
}

// btrees puts the equalities first. After them a B-tree serves either the order or a range, so
// both are designed.
func (l lookup) btrees(where []*condition, handicap float64) (all []design) {
	rest := without(l.conditions, where)
	if i := slices.IndexFunc(rest, func(c *condition) bool { return c.test == equal && l.isUnique(c.key) }); i >= 0 {
		return []design{l.rate(byKeys, l.index(BTree, nil, keysOf(rest[i:i+1]), nil), handicap)}
	}
	if len(l.order.keys) > 0 && (l.order.limited || l.size*together(l.conditions) >= leastSorted) {
		all = append(all, l.rate(inOrder, l.btree(where, l.order.keys, true), handicap))
		if l.order.limited {
			// Other values may match many more rows than these did, and then only the order helps.
			handicap *= 2
		}
	}
	ranges := keysOf(those(rest, is(bound)))
	slices.SortStableFunc(ranges, func(a, b facts.Key) int { return cmp.Compare(together(on(a, rest)), together(on(b, rest))) })
	ranges = those(ranges, func(key facts.Key) bool { return key == ranges[0] || together(on(key, rest)) <= weak })
	return append(all, l.rate(byKeys, l.btree(where, first(ranges, maxRanges), false), handicap))
}

// btree has the equalities that are not in its predicate, and then the given keys. A list or a
// test for NULL is as good as one, except that it spoils the order.
func (l lookup) btree(where []*condition, then []facts.Key, sorted bool) Index {
	leading := is(equal, list, null)
	if sorted {
		leading = is(equal)
	}
	useful := those(without(l.conditions, where), func(c *condition) bool { return leading(c) && (c.keeps <= weak || !l.suitsPredicate(c)) })
	equalities := first(keysOf(l.mostSelectiveFirst(useful)), maxEqual)
	then = those(then, func(key facts.Key) bool { return !slices.ContainsFunc(equalities, sameTermAs(key)) })
	if len(equalities)+len(then) == 0 && len(where) > 0 {
		// A predicate alone would do, but an index must have a key.
		if keyed := those(where, is(equal, list, bound, null, notNull, unequal)); len(keyed) > 0 {
			then = keysOf(keyed[:1])
		} else {
			then = []facts.Key{{Column: where[0].columns[0]}}
		}
	}
	ix := l.index(BTree, where, equalities, then)
	ix.Sorted = sorted
	return ix
}

func (l lookup) index(method string, where []*condition, equalities, then []facts.Key) Index {
	ix := Index{Table: l.table, Relation: l.relation(), Method: method, Keys: first(union(equalities, then), maxKeys), Equal: len(equalities)}
	for _, c := range where {
		ix.Where = append(ix.Where, c.asPredicate())
	}
	for _, c := range those(l.conditions, l.suitsPredicate) {
		ix.Given = append(ix.Given, c.asPredicate())
	}
	slices.SortFunc(ix.Where, func(a, b Condition) int { return cmp.Compare(a.SQL, b.SQL) })
	ix.Where = slices.CompactFunc(ix.Where, func(a, b Condition) bool { return a.SQL == b.SQL })
	return ix
}

// missing are the columns for which a scan of the index must go to the table.
func (l lookup) missing(ix Index) []string {
	needed := l.returned
	for _, c := range l.conditions {
		if !slices.ContainsFunc(ix.Where, func(part Condition) bool { return part.SQL == c.sql }) {
			needed = union(needed, c.columns)
		}
	}
	return without(needed, ix.stored())
}

// covered adds what an index-only scan needs, if that is little.
func (l lookup) covered(ix Index) (Index, bool) {
	ix.Include = l.missing(ix)
	bytes := 0.0
	for _, name := range ix.Include {
		key := facts.Key{Column: name}
		if name == "" || slices.Contains(systemColumns, name) || (l.table != nil && l.column(key) == nil) {
			return ix, false
		}
		bytes += l.width(key)
	}
	return ix, len(ix.Include) > 0 && len(ix.Include) <= maxIncluded && bytes <= maxIncludedBytes
}

// searches are GIN and GiST indexes. With btree_gin one can also hold the tenant, say.
func (l lookup) searches(where []*condition) (all []design) {
	const needsExtension = 20
	for _, c := range those(l.conditions, is(search)) {
		if c.key.Class == trigramClass && !l.offers(facts.Trigrams) {
			continue
		}
		all = append(all, l.rate(inverted, l.index(c.method, where, nil, []facts.Key{c.key}), 1))
		scalars := those(l.conditions, func(c *condition) bool { return c.test == equal && l.column(c.key) != nil && !l.isState(c.key) })
		if len(scalars) > 0 && c.method == GIN && l.offers(facts.BtreeGIN) {
			tenant := keysOf(l.mostSelectiveFirst(scalars)[:1])
			all = append(all, l.rate(invertedWithKeys, l.index(GIN, where, tenant, []facts.Key{c.key}), needsExtension))
		}
	}
	return all
}

// offers takes an extension to be available where there is no catalog to ask.
func (s scope) offers(extension string) bool {
	if s.table == nil {
		return true
	}
	_, available := s.table.Server.Extension(extension)
	return available
}

// forArms designs an index for each arm of an OR, which reads the whole table if one arm has none.
func (l lookup) forArms(or *condition) (design, bool) {
	whole := design{kind: byArms, handicap: float64(len(or.arms))}
	if len(or.arms) == 0 || len(or.arms) > maxArms {
		return whole, false
	}
	for _, arm := range or.arms {
		// An arm that has an index needs no other.
		alone := lookup{scan: l.scan, conditions: arm, runs: l.runs, returned: []string{""}}
		beside := alone
		beside.conditions = slices.Concat(arm, those(l.conditions, func(c *condition) bool { return c.test == equal && !l.suitsPredicate(c) }))
		options := append(alone.btrees(nil, 1), alone.searches(nil)...)
		options = those(options, func(d design) bool { return len(d.indexes[0].Keys) > 0 && d.kind != invertedWithKeys })
		if len(options) == 0 {
			return whole, false
		}
		best := slices.MinFunc(options, func(a, b design) int { return cmp.Compare(a.work, b.work) })
		if best.kind == byKeys && !alone.exists(best.indexes[0]) {
			best = beside.btrees(nil, 1)[0]
		}
		whole.indexes = withArm(whole.indexes, best.indexes[0])
		whole.work += best.work
	}
	return whole, true
}

// withArm adds an index. One GIN index serves several arms, whatever the order of its keys.
func withArm(indexes []Index, ix Index) []Index {
	for i, have := range indexes {
		switch {
		case Covers(have, ix):
			return indexes
		case Covers(ix, have):
			indexes[i] = ix
			return indexes
		case have.Method == GIN && ix.Method == GIN:
			indexes[i].Keys = union(have.Keys, ix.Keys)
			return indexes
		}
	}
	return append(indexes, ix)
}

// rate estimates the work of the lookup with an index.
func (l lookup) rate(k kind, ix Index, handicap float64) design {
	entries, rows := narrowed(ix, l.conditions)
	perRow, sorting := float64(fetchWork), 0.0
	if ix.Method == BTree && len(l.missing(ix)) == 0 {
		perRow = l.visitWork()
	}
	if ix.Method != BTree && ix.Equal == 0 && l.node.Type != "Seq Scan" && l.size > 0 {
		// Its bitmap can be ANDed with that of the index which is read now.
		rows *= min(l.read/l.done/l.size, 1)
	}
	part := 1.0
	switch {
	case ix.Sorted:
		part = l.order.fraction
	case len(l.order.keys) > 0:
		sorting = together(l.conditions) * sortWork
	case l.runs == l.scan.runs:
		part = l.done
	}
	if l.order.isWalk() && !ix.Sorted {
		handicap *= lure
	}
	work := l.runs * (probeWork + l.size*part*(entries*entryWork+rows*perRow+sorting))
	return design{kind: k, indexes: []Index{ix}, work: work, handicap: handicap}
}

// exists reports that the table has an index which covers this one, or that finds its one row.
func (l lookup) exists(ix Index) bool {
	return slices.ContainsFunc(l.have(), func(have facts.Index) bool {
		old := existing(l.table, have)
		pinned := func(key facts.Key) bool { return slices.ContainsFunc(on(key, l.conditions), is(equal)) }
		return Covers(old, ix) || (have.Unique && ix.meets(old.Where) && every(old.Keys, pinned))
	})
}
