//go:build full

package teach

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

// table makes t(v) of the rows that an expression of i gives, and analyzes it.
func table(kind, expression string, rows, target int) string {
	return fmt.Sprintf("CREATE TABLE t (v %s); ALTER TABLE t ALTER v SET STATISTICS %d; %s ANALYZE t; ", kind, target, insert(expression, rows))
}

func insert(expression string, rows int) string {
	return fmt.Sprintf("INSERT INTO t SELECT %s FROM generate_series(1, %d) i; ", expression, rows)
}

const indexed = "CREATE INDEX ON t (v); "

// between draws ranges from low to high whose widths spread evenly over a factor of 100.
func between(low, high float64, spell func(float64) string) draw {
	return func(r *rand.Rand) string {
		width := (high - low) / 3 * math.Pow(100, -r.Float64())
		from := low + r.Float64()*(high-low-width)
		return "FROM t WHERE v BETWEEN " + spell(from) + " AND " + spell(from+width)
	}
}

func whole(x float64) string   { return fmt.Sprintf("%.0f", x) }
func decimal(x float64) string { return fmt.Sprintf("%.4f", x) }

func moment(layout string) func(float64) string {
	return func(days float64) string {
		return "'" + time.Date(2024, 1, 1, 0, 0, 0, 0, time.UTC).Add(time.Duration(days*24*float64(time.Hour))).Format(layout) + "'"
	}
}

// equal draws values by a power law: a fraction x of the draws is below n^x.
func equal(n float64, pattern string) draw {
	return func(r *rand.Rand) string {
		return "FROM t WHERE v = " + fmt.Sprintf(pattern, int(math.Pow(n, r.Float64())))
	}
}

// uniform draws each of n values as often as the others.
func uniform(n int, pattern string) draw {
	return func(r *rand.Rand) string { return "FROM t WHERE v = " + fmt.Sprintf(pattern, r.IntN(n)) }
}

// mixed draws equalities, open ranges and closed ones below 2000.
func mixed(r *rand.Rand) string {
	v := r.IntN(2000)
	return "FROM t WHERE v " + []string{fmt.Sprint("= ", v), fmt.Sprint("< ", v), fmt.Sprintf("BETWEEN %d AND %d", v, v+r.IntN(100))}[r.IntN(3)]
}

type scenario struct {
	name, setup string
	next        draw
	// recurring says that there are so few values that the scored ones were asked before.
	recurring bool
}

const (
	newYear = "timestamptz '2024-01-01 00:00+00' + interval '1 day' * "
	spikes  = "CASE WHEN i % 5 < 3 THEN 7000 * (i % 13) + 4000 + random() * 900 ELSE random() * 100000 END"
)

var scenarios = []scenario{
	{name: "stale timestamptz", next: between(0, 100, moment(time.RFC3339)),
		setup: table("timestamptz", newYear+"70 * random()", 14000, 100) + insert(newYear+"(70 + 30 * sqrt(random()))", 10000)},
	{name: "stale indexed timestamp", next: between(0, 100, moment(time.DateTime)),
		setup: table("timestamp(0)", newYear+"50 * random()", 10000, 100) + indexed + insert(newYear+"(50 + 50 * random()^2)", 14000)},
	{name: "stale date", next: between(0, 120, moment(time.DateOnly)),
		setup: table("date", "date '2024-01-01' + i % 80", 12000, 100) + insert("date '2024-01-01' + 80 + i % 41", 12000)},
	{name: "updated numeric", next: between(0, 900, decimal),
		setup: table("numeric(5,2)", "300 * random()", 20000, 100) + "UPDATE t SET v = 200 + 799.99 * random() WHERE v > 100"},
	{name: "deleted integers", next: between(0, 30000, whole),
		setup: table("int", "i", 30000, 100) + "DELETE FROM t WHERE v % 10 > 0 AND v < 24000"},
	{name: "never analyzed", next: between(-3, 3, decimal),
		setup: "CREATE TABLE t (v real); " + insert("CASE WHEN i % 4 > 0 THEN random_normal() END", 20000)},
	{name: "stale text", next: uniform(30, "'state %d'"), recurring: true,
		setup: table("text", "'state ' || i % 10", 10000, 100) + insert("'state ' || floor(30 * random()^0.5)", 10000)},
	{name: "stale uuid", next: uniform(30, "'00000000-0000-0000-0000-%012d'"), recurring: true,
		setup: table("uuid", "('00000000-0000-0000-0000-' || to_char(i % 5, 'FM000000000000'))::uuid", 5000, 100) +
			insert("('00000000-0000-0000-0000-' || to_char(floor(30 * random()^2), 'FM000000000000'))::uuid", 10000)},
	{name: "stale enum", next: uniform(4, "'e%d'"), recurring: true,
		setup: "CREATE TYPE e AS ENUM ('e0', 'e1', 'e2', 'e3'); " + table("e", "'e0'", 5000, 100) + insert("('e' || floor(4 * random()^2))::e", 5000)},
	{name: "stale boolean", next: uniform(2, "'%d'"), recurring: true,
		setup: table("boolean", "false", 5000, 100) + insert("i % 3 = 0", 5000)},
	{name: "stale long bigint", next: uniform(20, "12345678901234%02d001"), recurring: true,
		setup: table("bigint", "1234567890123400001", 5000, 100) + insert("1234567890123400001 + 1000 * floor(20 * random()^2)::bigint", 10000)},
	{name: "stale plateau", next: mixed, setup: table("int", "i % 1000", 5000, 100) + indexed + insert("1000 + i % 1000", 25000)},
	{name: "stale under a join", next: func(r *rand.Rand) string {
		return strings.Replace(between(0, 9000, whole)(r), "t", "t JOIN u USING (k)", 1)
	},
		setup: "CREATE TABLE u (k int PRIMARY KEY); INSERT INTO u SELECT generate_series(0, 49); CREATE TABLE t (v int, k int); " +
			insert("i, i % 50", 5000) + "ANALYZE; " + insert("5000 + i, i % 50", 4000)},
	{name: "missed spikes", next: between(0, 100000, whole), setup: table("int", spikes, 20000, 1)},
	{name: "missed tail", setup: table("float8", "exp(2 * random_normal())", 40000, 10) + indexed,
		next: func(r *rand.Rand) string {
			from := math.Exp(r.Float64()*7 - 2)
			return fmt.Sprintf("FROM t WHERE v >= %f AND v < %f", from, from*(1.3+r.Float64()))
		}},
	{name: "missed power law", next: equal(1000, "%d"), setup: table("int", "floor(1000 ^ random())", 100000, 2) + indexed},
	{name: "missed tenants", next: uniform(60, "'tenant %d'"), recurring: true,
		setup: table("varchar(12)", "'tenant ' || floor(60 * random()^5)", 20000, 2)},
}

func TestThePlannerLearnsFromFeedbackAndUndoIsExact(t *testing.T) {
	for _, sc := range scenarios {
		t.Run(sc.name, func(t *testing.T) {
			s := newSchool(t, sc.setup)
			asked := sc.next.take(1, 300)
			unseen := slices.DeleteFunc(sc.next.take(2, 1000), func(q string) bool { return !sc.recurring && slices.Contains(asked, q) })
			original, p95 := s.statistics(), s.scorer(unseen[:150])
			s.feed(asked...)

			before, preview := p95(), s.only(Proposed)(s.Preview(t.Context(), s.all))
			s.wantStatistics(original)
			update, after := s.mustApply(Taught), p95()
			t.Logf("p95 %.2f before, %.2f after; held out %.2f expected, %.2f measured; %d common values, %d buckets",
				before, after, preview.HeldOut.After.P95, update.HeldOut.After.P95, update.After.Common, update.After.Buckets)
			if before < 1.3*after || after > 2 {
				t.Errorf("p95 q-error went from %.2f to %.2f; want a planner that was wrong, and now at most 2", before, after)
			}
			if ratio := preview.HeldOut.After.Mean / update.HeldOut.After.Mean; ratio < 0.9 || ratio > 1.1 {
				t.Errorf("the preview expected %+v, and the planner gave %+v", preview.HeldOut.After, update.HeldOut.After)
			}
			s.wantWellFormed()
			s.mustUndo(Restored)
			s.wantStatistics(original)
		})
	}
}

func (s *school) wantWellFormed() {
	s.t.Helper()
	kind := pgtest.Value[string](s.direct, "SELECT format_type(atttypid, NULL) FROM pg_attribute WHERE attrelid = 't'::regclass AND attnum = 1")
	if !pgtest.Value[bool](s.direct, fmt.Sprintf(`SELECT null_frac + (SELECT coalesce(sum(f::float8), 0) FROM unnest(most_common_freqs) f) <= 1.00001
		AND coalesce(most_common_freqs = ARRAY(SELECT unnest(most_common_freqs) ORDER BY 1 DESC), true)
		AND coalesce(bounds = ARRAY(SELECT unnest(bounds) ORDER BY 1), true)
		FROM pg_stats, LATERAL (SELECT histogram_bounds::text::%s[] AS bounds) b WHERE tablename = 't'`, kind)) {
		s.t.Errorf("shares exceed 1, or values are out of order: %.3000s", s.statistics())
	}
}

// Both tables gained a day that ANALYZE has not seen, so the planner expects a row
// of each and compares every pair.
const (
	twoDays = `CREATE TABLE orders (id int, day int); CREATE TABLE payments (order_id int, day int);
		INSERT INTO orders SELECT i, i % 50 FROM generate_series(1, 10000) i; INSERT INTO payments TABLE orders; CREATE INDEX ON payments (day); ANALYZE;
		INSERT INTO orders SELECT i, 50 + i % 2 FROM generate_series(10001, 14000) i; INSERT INTO payments SELECT * FROM orders WHERE day >= 50`
	paidToday = "SELECT count(*) FROM orders o JOIN payments p ON p.order_id = o.id WHERE o.day = 50 AND p.day = 50"
)

func schoolOfTwoDays(t testing.TB) *school {
	s := newSchool(t, twoDays)
	for range 2 {
		for day := 45; day <= 51; day++ {
			s.feed(fmt.Sprint("FROM orders WHERE day = ", day), fmt.Sprint("FROM payments WHERE day = ", day))
		}
	}
	return s
}

func (s *school) applyAll() {
	s.t.Helper()
	if report, err := s.Apply(s.t.Context(), s.all); err != nil || slices.ContainsFunc(report.Updates, func(l Update) bool { return l.Outcome != Taught }) {
		s.t.Fatalf("%s, error %v", asJSON(report), err)
	}
}

func TestAPlanChangesEvenIfASessionKeepsIt(t *testing.T) {
	s := schoolOfTwoDays(t)
	s.direct.Run("PREPARE kept AS " + paidToday)
	wantLoop := func(want bool) {
		t.Helper()
		for _, sql := range []string{paidToday, "EXECUTE kept"} {
			if outline := pgtest.Value[string](s.direct, "EXPLAIN (FORMAT JSON, COSTS OFF) "+sql); strings.Contains(outline, "Nested Loop") != want {
				t.Fatalf("%s is planned as %s", sql, outline)
			}
		}
	}
	wantLoop(true)
	s.applyAll()
	wantLoop(false)
	if _, err := s.Undo(t.Context(), s.all); err != nil {
		t.Fatal(err)
	}
	wantLoop(true)
}

func BenchmarkTaughtJoin(b *testing.B) {
	s := schoolOfTwoDays(b)
	run := func() float64 {
		start := time.Now()
		s.direct.Run(paidToday)
		return time.Since(start).Seconds() * 1000
	}
	var untaught, taught float64
	for b.Loop() {
		untaught += run()
		s.applyAll()
		taught += run()
		if _, err := s.Undo(b.Context(), s.all); err != nil {
			b.Fatal(err)
		}
	}
	b.ReportMetric(untaught/float64(b.N), "ms-untaught")
	b.ReportMetric(taught/float64(b.N), "ms-taught")
	b.ReportMetric(untaught/taught, "times-faster")
}
