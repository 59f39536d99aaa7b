package main

import (
	"fmt"

	"github.com/pgfeedback/pgfeedback/advisor"
)

// fault is a kind of misestimate that can be planted.
type fault struct {
	name  string
	cause advisor.Cause
	plant func(*draw) (setup []string, q query)
}

var faults = []fault{
	{"one column determines another", advisor.CorrelatedColumns, dependent},
	{"key and value", advisor.CorrelatedColumns, keyValue},
	{"values that exclude each other", advisor.CorrelatedColumns, exclusive},
	{"grouping by related columns", advisor.CorrelatedColumns, relatedKeys},
	{"related filters in a join", advisor.CorrelatedColumns, dependentInJoin},
	{"the current period", advisor.StaleStatistics, currentPeriod},
	{"a new tenant", advisor.StaleStatistics, newTenant},
	{"a drained queue", advisor.StaleStatistics, drained},
	{"never analyzed", advisor.MissingStatistics, neverAnalyzed},
	{"a partitioned parent", advisor.MissingStatistics, partitionedParent},
	{"a long tail", advisor.SkewedValues, longTail},
	{"a burst within a histogram step", advisor.SkewedValues, burst},
	{"grouping by a skewed key", advisor.DistinctCount, skewedKeyGroups},
	{"a rare value of a skewed key", advisor.DistinctCount, skewedKeyLookup},
	{"an expression", advisor.Expression, expression},
	{"a skewed join", advisor.JoinSkew, skewedJoin},
	{"a generic plan", advisor.GenericPlan, genericPlan},
}

func mod(n int) string { return fmt.Sprint("i % ", n) }

func is(c column, number int) condition { return condition{c, "=", number} }

func dependent(d *draw) ([]string, query) {
	t, parents := d.table("aaa"), d.between(20, 150)
	children := parents * d.between(1, 3)
	rows, v := children*d.between(200, 350), d.IntN(children)
	return []string{t.create(rows, mod(children), mod(parents), uniform(9)), t.analyze()}, t.where(is(t.columns[0], v), is(t.columns[1], v%parents))
}

// keyValue gives one key in every so many the value that all others have now and then.
func keyValue(d *draw) ([]string, query) {
	t, keys, rows := d.table("aa"), d.between(50, 80), d.between(30_000, 90_000)
	value := fmt.Sprintf("CASE WHEN i %% %d = 3 AND random() < 0.6 THEN 0 WHEN random() < 0.015 THEN 0 ELSE 1 + %s END", keys, uniform(5000))
	return []string{t.create(rows, mod(keys), value), t.analyze()}, t.where(is(t.columns[0], 3), is(t.columns[1], 0))
}

func exclusive(d *draw) ([]string, query) {
	t, n := d.table("aa"), d.between(3, 6)
	other := fmt.Sprintf("(i + 1 + %s) %% %d", uniform(n-1), n)
	return []string{t.create(d.between(10_000, 80_000), mod(n), other), t.analyze()}, t.where(is(t.columns[0], 1), is(t.columns[1], 1))
}

func relatedKeys(d *draw) ([]string, query) {
	t, n := d.table("aa"), d.between(30, 90)
	return []string{t.create(d.between(30_000, 70_000), mod(2*n), mod(n)), t.analyze()}, t.groups(t.columns...)
}

// pair draws a table of parents and one of children, whose first column refers to them.
func (d *draw) pair(parents int, kinds string) (parent, child table, setup []string, join string) {
	parent, child = d.table("aa"), d.table(kinds)
	child.columns[0].dataType = parent.columns[0].dataType
	setup = []string{
		parent.create(parents, "i", "i"),
		fmt.Sprintf("ALTER TABLE %s ADD PRIMARY KEY (%s)", parent.name, parent.columns[0].name), parent.analyze(),
	}
	return parent, child, setup, fmt.Sprintf("FROM %s c JOIN %s p ON p.%s = c.%s", child.name, parent.name, parent.columns[0].name, child.columns[0].name)
}

func dependentInJoin(d *draw) ([]string, query) {
	parents, n := d.between(500, 3000), d.between(25, 70)
	_, t, setup, join := d.pair(parents, "aaa")
	return append(setup, t.create(n*d.between(300, 900), "1 + "+uniform(parents), mod(n), mod(n)), t.analyze()), query{
		from:   fmt.Sprintf("%s WHERE c.%s = $1 AND c.%s = $2", join, t.columns[1].name, t.columns[2].name),
		values: []string{t.columns[1].of("4"), t.columns[2].of("4")},
	}
}

func currentPeriod(d *draw) ([]string, query) {
	t, rows := d.table("oa"), d.between(15_000, 120_000)
	added := rows * d.between(4, 35) / 100
	return []string{t.create(rows, "i", uniform(5)), t.analyze(), t.insert(rows+1, rows+added, "i", uniform(5))},
		t.where(condition{t.columns[0], ">=", rows + added/4})
}

func newTenant(d *draw) ([]string, query) {
	t, tenants, rows := d.table("aa"), pick(d, 8, 60, 1500), d.between(20_000, 90_000)
	conditions := []condition{is(t.columns[0], 9000), is(t.columns[1], 1)}
	return []string{t.create(rows, uniform(tenants), uniform(3)), t.analyze(), t.insert(rows+1, rows+rows*d.between(4, 30)/100, "9000", uniform(3))},
		t.where(conditions[:d.between(1, 2)]...)
}

func drained(d *draw) ([]string, query) {
	t, rows := d.table("a"), d.between(10_000, 28_000)
	state := t.columns[0]
	drain := pick(d, "DELETE FROM "+t.name, fmt.Sprintf("UPDATE %s SET %s = %s", t.name, state.name, state.of("2")))
	return []string{t.create(rows, uniform(4)), t.analyze(), fmt.Sprintf("%s WHERE %s = %s AND id > %d", drain, state.name, state.of("1"), rows/40)},
		t.where(is(state, 1))
}

func neverAnalyzed(d *draw) ([]string, query) {
	t := d.table("aa")
	return []string{t.create(d.between(5000, 60_000), uniform(d.between(2, 5)), "i")}, t.where(is(t.columns[0], 1))
}

func partitionedParent(d *draw) ([]string, query) {
	t, parts, keys := d.table("a"), d.between(2, 6), d.between(4000, 9000)
	pattern := d.table("")
	setup := []string{
		"CREATE TABLE " + pattern.name + " AS " + t.rows(1, 0, "i"),
		fmt.Sprintf("CREATE TABLE %s (LIKE %s) PARTITION BY HASH (id)", t.name, pattern.name),
	}
	var analyzes []string
	for i := range parts {
		part := d.table("")
		setup = append(setup, fmt.Sprintf("CREATE TABLE %s PARTITION OF %s FOR VALUES WITH (MODULUS %d, REMAINDER %d)", part.name, t.name, parts, i))
		analyzes = append(analyzes, part.analyze())
	}
	return append(append(setup, t.insert(1, keys*d.between(3, 8), mod(keys))), analyzes...), t.groups(t.columns[0])
}

// longTail has more frequent values than the list takes, among many that occur once.
func longTail(d *draw) ([]string, query) {
	t, second := d.table("a"), d.between(10, 40)
	head, middle := 110*d.between(400, 500), second*d.between(140, 180)
	number := fmt.Sprintf("CASE WHEN i <= %d THEN i %% 110 WHEN i <= %d THEN 200 + i %% %d ELSE i END", head, head+middle, second)
	return []string{t.create(head+middle+d.between(15_000, 40_000), number), t.analyze()}, t.where(is(t.columns[0], 205))
}

// burst packs 0.4% of the rows, all different, into a sliver of a column's range.
func burst(d *draw) ([]string, query) {
	t, rows := d.table("o"), d.between(70_000, 110_000)
	t.columns[0].dataType = pick(d, dataTypes[:4]...)
	packed, at := rows/250, 1000*d.between(rows/4, rows/2)
	number := fmt.Sprintf("CASE WHEN i <= %d THEN %d + i ELSE i * 1000 END", packed, at)
	return []string{t.create(rows, number), t.analyze()}, t.where(condition{t.columns[0], ">", at}, condition{t.columns[0], "<=", at + packed})
}

func skewedKey(t table, rows, heavy int, rareFraction float64) []string {
	return []string{t.create(rows, fmt.Sprintf("CASE WHEN random() < %g THEN 1000 + i ELSE %s END", rareFraction, uniform(heavy))), t.analyze()}
}

func skewedKeyGroups(d *draw) ([]string, query) {
	t := d.table("a")
	return skewedKey(t, d.between(420_000, 520_000), d.between(5, 60), 0.08), t.groups(t.columns[0])
}

func skewedKeyLookup(d *draw) ([]string, query) {
	t, rows := d.table("a"), d.between(350_000, 450_000)
	return append(skewedKey(t, rows, d.between(250, 350), 0.03), t.insert(0, 0, "999")), t.where(is(t.columns[0], 999))
}

func expression(d *draw) ([]string, query) {
	t, n := d.table("a"), d.between(3, 9)
	form := pick(d,
		[3]string{"'Name ' || (%s)", "lower(%s)", "'name 1'"},
		[3]string{"jsonb_build_object('k', %s, 'pad', 'x')", "(%s->>'k')::int", "1"},
		[3]string{"timestamp '2025-01-01' + (%s) * interval '1 day' + random() * interval '20 hours'", "%s::date", "date '2025-01-02'"},
		[3]string{"(%s) || '@' || md5(random()::text)", "split_part(%s, '@', 1)", "'1'"},
	)
	t.columns[0].format = form[0]
	return []string{t.create(d.between(8000, 60_000), uniform(n)), t.analyze()},
		query{from: fmt.Sprintf("FROM %s WHERE %s = $1", t.name, fmt.Sprintf(form[1], t.columns[0].name)), values: []string{form[2]}}
}

func skewedJoin(d *draw) ([]string, query) {
	parents := d.between(500, 5000)
	parent, t, setup, join := d.pair(parents, "a")
	key := fmt.Sprintf("CASE WHEN random() < 0.%02d THEN 7 ELSE 1 + %s END", d.between(5, 40), uniform(parents))
	return append(setup, t.create(d.between(20_000, 80_000), key), t.analyze()),
		query{from: fmt.Sprintf("%s WHERE p.%s = $1", join, parent.columns[1].name), values: []string{parent.columns[1].of("7")}}
}

func genericPlan(d *draw) ([]string, query) {
	t := d.table("a")
	key := fmt.Sprintf("CASE WHEN random() < 0.%d THEN 0 ELSE 1 + %s END", d.between(5, 7), uniform(d.between(400, 2000)))
	return []string{t.create(d.between(20_000, 50_000), key), fmt.Sprintf("CREATE INDEX ON %s (%s)", t.name, t.columns[0].name), t.analyze()},
		t.where(is(t.columns[0], 0))
}

// healthy draws tables of independent, evenly spread columns, and count statements on
// them, all different.
func healthy(d *draw, count int) (setup []string, queries []query) {
	const perTable = 20
	for len(queries) < count {
		parents, rows := d.between(200, 1000), d.between(3000, 50_000)
		parent, t, made, join := d.pair(parents, "aaaoo")
		few, some, span := d.between(2, 6), d.between(10, 80), d.between(2000, 9000)
		setup = append(append(setup, made...), t.create(rows, "1 + "+uniform(parents), uniform(few), uniform(some), uniform(span), "i"),
			"ALTER TABLE "+t.name+" ADD PRIMARY KEY (id)", t.analyze())
		key, a, b, x, serial := t.columns[0], t.columns[1], t.columns[2], t.columns[3], t.columns[4]
		low, late := condition{x, ">=", d.IntN(span / 2)}, condition{serial, ">", d.IntN(rows * 3 / 4)}
		high := condition{x, "<", low.number + d.between(span/20, span/2)}
		queries = append(queries, []query{
			t.where(is(a, 1)), t.where(is(b, 3)), t.where(is(key, 5)), t.where(low), t.where(high), t.where(low, high), t.where(late),
			t.where(is(a, 0), is(b, 2)), t.where(is(a, 1), low), t.where(is(b, 1), late), t.where(is(a, 1), is(b, 4), high),
			t.where(condition{a, "<>", 0}), t.where(is(serial, 77)), t.where(is(b, 9999), late), t.groups(b), t.groups(a, b), t.groups(key),
			{from: "FROM " + t.name + " WHERE id = $1", values: []string{"42"}},
			{from: fmt.Sprintf("%s WHERE c.%s = $1", join, a.name), values: []string{a.of("1")}},
			{from: fmt.Sprintf("%s WHERE p.%s = $1", join, parent.columns[1].name), values: []string{parent.columns[1].of("9")}},
		}[:min(perTable, count-len(queries))]...)
	}
	return setup, queries
}
