package rewrite

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/pg/value"
)

// proven are statements for which a rule must fire. One that ends in a semicolon has a total order.
var proven = map[purpose][]string{
	asNotExists: {
		`SELECT id FROM p WHERE k NOT IN (SELECT k FROM c WHERE a > $1)`,
		`SELECT id FROM p WHERE id NOT IN (SELECT a FROM c WHERE a IS NOT NULL)`,
		`SELECT id FROM p WHERE a NOT IN (SELECT DISTINCT b FROM c WHERE k = $1)`,
		`SELECT id FROM p WHERE b = $1 OR a <> ALL (SELECT k FROM c WHERE c.m = p.m)`,
		`SELECT "p"."id" FROM "p" WHERE NOT ("p"."a" IN (SELECT U0."b" FROM "c" U0) AND "p"."a" IS NOT NULL)`,
		`SELECT "public"."p".* FROM "public"."p" WHERE "public"."p"."id" NOT IN (SELECT p.id FROM p JOIN c ON c.k = p.id)`,
		`SELECT id FROM p WHERE (k, m) NOT IN (SELECT k, m FROM c)`,
		`SELECT id FROM p WHERE k NOT IN (SELECT c.k FROM d LEFT JOIN c ON c.id = d.a)`,
		`SELECT p.id FROM p LEFT JOIN c ON c.id = p.a WHERE c.k NOT IN (SELECT k FROM d)`,
		`SELECT id FROM p WHERE k NOT IN (SELECT k FROM c WHERE k = $1 GROUP BY ROLLUP (k)) OR id = 0`,
		`SELECT id FROM p WHERE (doc->>0)::int NOT IN (SELECT coalesce(a, b) FROM c)`,
		`SELECT id FROM p WHERE k NOT IN (SELECT k FROM c UNION SELECT a FROM d) AND m NOT IN (SELECT m FROM plain)`,
		`WITH x AS (SELECT s FROM c) SELECT id FROM p WHERE lower(s::text) NOT IN (SELECT lower(s) FROM x)`,
		`DELETE FROM p WHERE id NOT IN (SELECT k FROM c GROUP BY k HAVING count(*) > 1) RETURNING id`,
		`INSERT INTO heap SELECT * FROM p WHERE id NOT IN (SELECT id FROM heap) RETURNING id`,
	},
	asRowComparison: {
		`SELECT id FROM p WHERE a > $1 OR (a = $1 AND b > $2) ORDER BY a, b, id LIMIT 3;`,
		`SELECT id FROM p t WHERE (t.a = $4 AND t.b = $5 AND t.id <= $3) OR $1 > a OR (a = $1 AND b < $2)`,
		`SELECT id FROM p WHERE k > 0 AND (s > $1::text OR (s = $4::text AND (e > $2 OR (e = $5 AND id > $3))))`,
		`SELECT id FROM p WHERE coalesce(a, m) < $1 OR (coalesce(a, m) = $4 AND id < $2)`,
		`UPDATE p SET b = 0 WHERE a < 2 OR (a <= 2 AND id < 5) RETURNING id`,
	},
	withLeadingBound: {
		`SELECT id FROM p WHERE a < $1 OR (a = $4 AND b > $2) ORDER BY a DESC, b, id;`,
		`SELECT id FROM p WHERE a > $1 OR (a = $1 AND (b > $2 OR b IS NULL))`,
	},
	asOneMembership: {
		`SELECT id FROM p WHERE EXISTS (SELECT 1 FROM c WHERE c.a = p.b AND c.k = $1) OR EXISTS (SELECT FROM d WHERE p.b = d.m)`,
		`SELECT k FROM heap h WHERE EXISTS (SELECT 1 AS "a" FROM c U0 WHERE U0.a = (h.id) LIMIT 1) OR id IN (SELECT b FROM d)`,
	},
	asUnion: {
		`SELECT k, doc FROM p WHERE m > 0 AND (a = $1 OR b = $2)`,
		`SELECT p.k, c.doc FROM p JOIN c ON c.k = p.k WHERE p.a = $1 OR c.b = $2 ORDER BY p.id, c.id LIMIT 4;`,
		`SELECT * FROM p LEFT JOIN c ON c.k = p.id WHERE p.a = $1 OR c.b IS NULL`,
		`SELECT count(*) FROM p JOIN c ON c.a = p.id OR c.b = p.id LEFT JOIN d ON d.k = c.k`,
		`SELECT h.k FROM heap h, p WHERE h.k = p.k AND (h.a = $1 OR p.a = $2)`,
		`SELECT id FROM p WHERE a = $1 OR EXISTS (SELECT FROM c WHERE c.k = p.id AND c.b = p.b) FOR UPDATE`,
		`DELETE FROM p USING c WHERE c.k = p.id AND (p.a = $1 OR c.a = $2) RETURNING p.id`,
		`SELECT id, (SELECT count(*) FROM c WHERE c.a = p.id OR c.b = p.id) FROM p`,
	},
	asLateral: {
		`SELECT DISTINCT ON (a) * FROM p WHERE a IN (1, 2, 2, 1.5) ORDER BY a, b DESC, id;`,
		`SELECT DISTINCT ON (1) s, b AS a FROM p WHERE s = ANY ($6) AND k > 0 ORDER BY s DESC, a NULLS FIRST LIMIT 2;`,
		`SELECT DISTINCT ON (t.k, t.e) t.id FROM p t WHERE t.k IN ($1, $2, $3) AND e IN ('1', '2') ORDER BY k, e, id DESC;`,
		`SELECT DISTINCT ON (m, k) id FROM p WHERE m = $1 ORDER BY m, k, at DESC, id;`,
		`SELECT DISTINCT ON (a) a, b FROM heap WHERE a IN (SELECT b FROM c) ORDER BY a, b;`,
		`SELECT DISTINCT ON (p.id) p.id, c.* FROM p LEFT JOIN c ON c.k = p.id AND c.a > 0 ORDER BY p.id, c.b DESC, c.id;`,
		`SELECT DISTINCT ON (c.k) c.id, p.s FROM c JOIN p ON p.id = c.k WHERE p.a > 0 ORDER BY c.k, c.b DESC, c.id;`,
		`SELECT a, max(b) FROM p WHERE a = ANY ($6::bigint[]) GROUP BY a`,
		`SELECT k, min(at), max(m) AS top FROM p GROUP BY 1 HAVING max(m) > 0 ORDER BY top, k;`,
		`SELECT p.k, max(c.s) FROM p LEFT JOIN c ON c.a = p.id GROUP BY p.k`,
		`SELECT id FROM c WHERE (k, m) IN (SELECT k, max(m) FROM c WHERE k IN ($1, $2) GROUP BY k)`,
		`SELECT DISTINCT k FROM p WHERE id > $1`,
		`SELECT DISTINCT c.m FROM c JOIN p ON p.a = c.a ORDER BY 1;`,
		`SELECT * FROM (SELECT p.*, row_number() OVER (PARTITION BY a ORDER BY b DESC, id) n FROM p WHERE a IN (1, 2, 2)) x WHERE n = 1`,
		`WITH x(i, key, n) AS (SELECT id AS k, k, row_number() OVER (PARTITION BY k ORDER BY m, id) FROM c) SELECT p.id, i FROM p LEFT JOIN x ON key = p.a AND n <= 1`,
	},
	withJoinKey: {
		`WITH c AS (SELECT k, max(a) top FROM c GROUP BY 1) SELECT p.id, c.* FROM p JOIN c ON c.k = p.a`,
		`WITH w AS (SELECT * FROM c WHERE a > 0), x AS (SELECT k, count(*) FROM w GROUP BY 1) SELECT p.id, y.* FROM p LEFT JOIN x y ON y.k = p.k`,
		`SELECT p.id, x.n FROM p LEFT JOIN (SELECT k, count(*) n FROM c WHERE a > 0 GROUP BY k HAVING min(b) < 3) x ON x.k = p.a`,
		`SELECT p.id, x.* FROM d, p JOIN (SELECT a, b, sum(m) FROM c GROUP BY 1, 2) x ON true WHERE d.k = x.b`,
		`SELECT p.id, x.id FROM p LEFT JOIN (SELECT id, a, rank() OVER (PARTITION BY a ORDER BY b) n FROM c) x ON x.a = p.id AND n < 3`,
		`SELECT p.id, x.id FROM p JOIN (SELECT DISTINCT ON (k) k, id FROM c ORDER BY k, id DESC) x ON x.k = p.id`,
	},
	asAntiJoin: {
		`SELECT p.* FROM p LEFT JOIN c ON c.a = p.a AND p.b > 0 WHERE c.id IS NULL AND p.k < 3`,
		`SELECT count(*), max(d.s) FROM p LEFT JOIN c ON c.k = p.id JOIN d ON d.k = p.k LEFT JOIN heap h ON h.a = d.a WHERE c.m IS NULL AND h.k IS NULL`,
	},
	asSubqueryOfPage: {
		`SELECT p.id, p.s, count(c.id), sum(c.a) FILTER (WHERE c.b > p.b) FROM p LEFT JOIN c ON c.k = p.id GROUP BY p.id ORDER BY p.id LIMIT 4;`,
		`SELECT p.id, count(c.a), count(d.id) FROM p JOIN c ON c.k = p.k LEFT JOIN d ON d.a = c.a GROUP BY p.id ORDER BY 2, 1 LIMIT 4;`,
	},
	withTimeRange: {
		`SELECT g, (SELECT count(*) FROM p WHERE at::date = g::date) FROM generate_series('2020-01-10'::date, '2020-01-12', '1 day') g`,
		`SELECT id FROM p WHERE at::date = '2020-01-11' OR date(at) > '2020-01-12'`,
		`SELECT p.id, c.id FROM p JOIN c ON date_trunc('week', c.at) = date_trunc('week', p.at)`,
	},
	asSubqueries: {
		`SELECT p.id, count(DISTINCT c.id), count(DISTINCT d.a) AS n FROM p LEFT JOIN c ON c.k = p.id LEFT JOIN d ON d.k = p.a GROUP BY p.id ORDER BY count(DISTINCT c.id), 1;`,
		`SELECT h.k, max(c.s), count(DISTINCT d.id) FILTER (WHERE d.a IS NULL), min(h.a) FROM heap h JOIN c ON c.k = h.k LEFT JOIN d ON d.a = h.k GROUP BY h.k`,
		`SELECT p.id, count(DISTINCT CASE WHEN c.a IS NULL THEN c.id END), sum(DISTINCT h.b), count(DISTINCT d.id) FROM p LEFT JOIN c ON c.k = p.id
			LEFT JOIN d ON d.k = p.id LEFT JOIN heap h ON h.k = c.a WHERE d.b > 0 GROUP BY p.id HAVING count(DISTINCT c.b) < 2`,
	},
	asExists: {
		`SELECT DISTINCT p.id, p.s FROM p JOIN c ON c.k = p.id AND p.a > 0 WHERE c.a < $1 ORDER BY p.id LIMIT 3;`,
		`SELECT DISTINCT p.a FROM c JOIN p ON c.k = p.k JOIN d ON d.a = c.b JOIN heap h ON h.m = p.m`,
		`SELECT DISTINCT h.id FROM heap h, c, d WHERE c.k = h.k AND (d.a = c.a OR h.b IS NULL)`,
		`SELECT count(DISTINCT p.id), max(l.s) FROM p JOIN c ON c.k = p.k LEFT JOIN d l ON l.a = p.a WHERE l.b IS NULL OR c.b > 1`,
		`SELECT p.k, min(d.a) FROM p JOIN c ON c.k = p.id JOIN d ON d.k = c.m GROUP BY p.k HAVING count(DISTINCT d.b) < 2`,
		`SELECT p.a FROM p JOIN (SELECT k AS x FROM c UNION ALL SELECT a FROM d) u ON x = k GROUP BY 1`,
		`SELECT DISTINCT ON (p.k) p.k, p.id FROM p JOIN c ON c.a = p.a ORDER BY p.k, p.id`,
		`WITH x AS MATERIALIZED (SELECT p.id, c.s AS v FROM p JOIN c ON c.k = p.id) SELECT count(DISTINCT v) FROM x JOIN d ON d.k = x.id`,
		`SELECT DISTINCT p.id FROM p JOIN c ON c.k = p.k LEFT JOIN d ON d.k = p.a JOIN heap h ON h.a = c.a`,
		`SELECT DISTINCT d.a FROM p JOIN c ON c.k = p.k LEFT JOIN d ON d.k = $1`,
	},
	withoutOrderedIndex: {
		`SELECT * FROM p WHERE k > $1 ORDER BY id DESC LIMIT 2;`,
		`SELECT s AS x FROM p WHERE a = $1 ORDER BY a, x NULLS FIRST, id LIMIT 2;`,
		`SELECT at, id FROM p WHERE k > 0 ORDER BY 1 DESC FETCH FIRST 2 ROWS WITH TIES`,
		`SELECT id FROM p WHERE k > 0 ORDER BY e, id LIMIT 3;`,
		`SELECT max(id) FROM p WHERE k = $1`,
	},
	asMaterialized: {`WITH x AS (SELECT * FROM c WHERE a > $1) SELECT p.id, x.doc FROM p JOIN x ON x.k = p.id`},
	asNotMaterialized: {
		`WITH x AS (SELECT k, count(*) AS n FROM c GROUP BY k) SELECT * FROM x, x y WHERE x.k = $1 AND y.n = x.n`,
		`WITH x AS MATERIALIZED (SELECT * FROM c) UPDATE p SET a = 1 FROM x WHERE x.id = p.k RETURNING p.id`,
	},
}

// unproven are statements for which a rule must not fire. Where the rewrite that it would have
// made is given, the test's data must show that one to be wrong.
var unproven = []struct {
	purpose
	query, wrong string
}{
	{asNotExists, `SELECT id FROM p WHERE (a, b) NOT IN (SELECT a, b FROM c)`, `SELECT id FROM p WHERE NOT EXISTS (SELECT FROM c WHERE c.a = p.a AND c.b = p.b)`},
	{asNotExists, `SELECT id FROM p WHERE (k NOT IN (SELECT a FROM c)) IS NULL`, `SELECT id FROM p WHERE (NOT EXISTS (SELECT FROM c WHERE c.a = p.k)) IS NULL`},
	{asNotExists, `SELECT id FROM p WHERE k NOT IN (SELECT k FROM c ORDER BY id LIMIT 1)`, `SELECT id FROM p WHERE NOT EXISTS (SELECT FROM c WHERE c.k = p.k LIMIT 1)`},
	{asNotExists, `SELECT id FROM p WHERE k NOT IN (SELECT k FROM c WHERE random() < 0.5)`, ""},
	{asNotExists, `SELECT id FROM p WHERE k NOT IN (SELECT k FROM luckier)`, ""},
	{asNotExists, `SELECT id FROM p WHERE k NOT IN (SELECT k FROM few)`, ""},
	{asRowComparison, `SELECT id FROM p WHERE a > $1 OR (a = $3 AND b > $2)`, `SELECT id FROM p WHERE (a, b) > ($1, $2)`},
	{withLeadingBound, `SELECT id FROM p WHERE a > $1 OR (a = $3 AND b > $2)`, `SELECT id FROM p WHERE a >= $1 AND (a > $1 OR (a = $3 AND b > $2))`},
	{asRowComparison, `SELECT id FROM p WHERE a > $1 OR (a = $1 AND b < $2)`, `SELECT id FROM p WHERE (a, b) > ($1, $2)`},
	{asRowComparison, `SELECT id FROM p WHERE a >= $1 OR (a = $1 AND b > $2)`, `SELECT id FROM p WHERE (a, b) > ($1, $2)`},
	{withLeadingBound, `SELECT id FROM p WHERE a > $1 OR a IS NULL OR (a = $1 AND b > $2)`, `SELECT id FROM p WHERE a > $1 OR (a = $1 AND b > $2)`},
	{asOneMembership, `SELECT id FROM p WHERE NOT (EXISTS (SELECT FROM c WHERE c.a = p.k) OR EXISTS (SELECT FROM d WHERE d.a = p.k))`,
		`SELECT id FROM p WHERE NOT k IN (SELECT a FROM c UNION ALL SELECT a FROM d)`},
	{asOneMembership, `SELECT id FROM p WHERE EXISTS (SELECT count(*) FROM c WHERE c.a = p.k) OR EXISTS (SELECT FROM d WHERE d.a = p.k)`,
		`SELECT id FROM p WHERE k IN (SELECT a FROM c UNION ALL SELECT a FROM d)`},
	{asOneMembership, `SELECT id FROM p WHERE EXISTS (SELECT FROM c WHERE c.a = p.k LIMIT $1) OR EXISTS (SELECT FROM d WHERE d.a = p.k)`,
		`SELECT id FROM p WHERE k IN (SELECT a FROM c UNION ALL SELECT a FROM d)`},
	{asUnion, `SELECT id FROM heap WHERE a = $1 OR b = $2`, `SELECT id FROM heap WHERE id IN (SELECT id FROM heap WHERE a = $1 OR b = $2)`},
	{asUnion, `SELECT id FROM parent WHERE a = $1 OR b = $2`, `SELECT id FROM parent WHERE id IN (SELECT id FROM parent WHERE a = $1 OR b = $2)`},
	{asUnion, `SELECT id FROM partly WHERE a = $1 OR b = $2`, `SELECT id FROM partly WHERE id IN (SELECT id FROM partly WHERE a = $1 OR b = $2)`},
	{asLateral, `SELECT a, max(b) FROM p GROUP BY a`,
		`SELECT a, max(b) FROM p WHERE a IN (SELECT a FROM p) GROUP BY a`},
	{asLateral, `SELECT k, max(m), count(*) FROM p WHERE k = $1 GROUP BY k`,
		`SELECT k, max(m), count(*) FROM (SELECT * FROM p WHERE k = $1 ORDER BY m DESC LIMIT 1) p GROUP BY k`},
	{asLateral, `SELECT DISTINCT ON (k) k, count(*) OVER () FROM p WHERE k = $1 ORDER BY k, m`,
		`SELECT DISTINCT ON (k) k, count(*) OVER () FROM (SELECT * FROM p WHERE k = $1 ORDER BY m LIMIT 1) p ORDER BY k, m`},
	{asLateral, `SELECT p.id, max(c.m) FROM p LEFT JOIN c ON c.k = p.id WHERE c.a IS NULL GROUP BY p.id`,
		`SELECT p.id, max(c.m) FROM p LEFT JOIN LATERAL (SELECT * FROM c WHERE c.k = p.id ORDER BY m DESC LIMIT 1) c ON true WHERE c.a IS NULL GROUP BY p.id`},
	{asLateral, `SELECT DISTINCT ON (a) a, m FROM p WHERE a = ANY ($6::float8[]) ORDER BY a, m`, ""},
	{asSubqueries, `SELECT p.id, count(c.id), count(DISTINCT d.id) FROM p LEFT JOIN c ON c.k = p.id LEFT JOIN d ON d.k = p.id GROUP BY p.id`,
		`SELECT p.id, (SELECT count(c.id) FROM c WHERE c.k = p.id), (SELECT count(DISTINCT d.id) FROM d WHERE d.k = p.id) FROM p`},
	{asSubqueries, `SELECT p.id, count(DISTINCT coalesce(c.a, 9)) FROM p LEFT JOIN c ON c.k = p.id LEFT JOIN d ON d.k = p.id GROUP BY p.id`,
		`SELECT p.id, (SELECT count(DISTINCT coalesce(c.a, 9)) FROM c WHERE c.k = p.id) FROM p`},
	{asSubqueries, `SELECT p.k, count(DISTINCT c.a), count(DISTINCT d.a) FROM p LEFT JOIN c ON c.k = p.id LEFT JOIN d ON d.k = p.id GROUP BY p.k`, ""},
	{asLateral, `SELECT id FROM (SELECT id, row_number() OVER (PARTITION BY k ORDER BY id) n FROM p) x WHERE n <= 2`, ""},
	{asLateral, `SELECT id FROM (SELECT id, row_number() OVER (PARTITION BY k ORDER BY id) n, count(*) OVER () FROM p) x WHERE n = 1`, ""},
	{asLateral, `SELECT x.id FROM (SELECT id, row_number() OVER (PARTITION BY k ORDER BY id) n FROM p) x LEFT JOIN c ON n = 1`, ""},
	{asLateral, `WITH x AS (SELECT id, row_number() OVER (PARTITION BY k ORDER BY id) n FROM p) SELECT y.id FROM x, x y WHERE x.n = 1`, ""},
	{withJoinKey, `SELECT p.id, n FROM p JOIN (SELECT k, count(*) OVER () n FROM c GROUP BY k) x ON x.k = p.id`,
		`SELECT p.id, n FROM p JOIN LATERAL (SELECT k, count(*) OVER () n FROM c WHERE k = p.id GROUP BY k) x ON x.k = p.id`},
	{withJoinKey, `SELECT p.id FROM p JOIN (SELECT k FROM c GROUP BY k ORDER BY k LIMIT 1) x ON x.k = p.id`,
		`SELECT p.id FROM p JOIN LATERAL (SELECT k FROM c WHERE k = p.id GROUP BY k ORDER BY k LIMIT 1) x ON x.k = p.id`},
	{withJoinKey, `SELECT p.id FROM p JOIN (SELECT k FROM c GROUP BY k) x ON true LEFT JOIN d ON x.k = p.id`, ""},
	{withJoinKey, `SELECT p.id FROM p JOIN (SELECT k FROM p GROUP BY k) x ON x.k = p.id`, ""},
	{withJoinKey, `SELECT x.id FROM p JOIN (SELECT DISTINCT ON (k) k, id FROM c) x ON x.k = p.k`, ""},
	{withJoinKey, `SELECT p.id FROM p JOIN (SELECT k FROM few GROUP BY k) x ON x.k = p.id`, ""},
	{withJoinKey, `WITH x AS (SELECT k FROM c GROUP BY k), c AS (SELECT 1 AS k) SELECT p.id FROM p JOIN x ON x.k = p.id`, ""},
	{withJoinKey, `WITH x AS (SELECT k FROM c GROUP BY k) SELECT p.id FROM p JOIN x ON x.k = p.id, x y`, ""},
	{asAntiJoin, `SELECT p.id FROM p LEFT JOIN c ON c.k = p.id WHERE c.a IS NULL`, `SELECT p.id FROM p WHERE NOT EXISTS (SELECT FROM c WHERE c.k = p.id)`},
	{asAntiJoin, `SELECT * FROM p LEFT JOIN c ON c.k = p.id WHERE c.id IS NULL`, ""},
	{asSubqueryOfPage, `SELECT p.id, count(*) FROM p LEFT JOIN c ON c.k = p.id GROUP BY p.id LIMIT 9`, `SELECT p.id, (SELECT count(*) FROM c WHERE c.k = p.id) FROM p`},
	{asSubqueryOfPage, `SELECT p.k, count(c.id) FROM p LEFT JOIN c ON c.k = p.k GROUP BY p.k LIMIT 9`, `SELECT p.k, (SELECT count(c.id) FROM c WHERE c.k = p.k) FROM p GROUP BY p.k`},
	{asSubqueryOfPage, `SELECT p.id, count(c.id), sum(p.k) FROM p LEFT JOIN c ON c.k = p.id GROUP BY p.id LIMIT 9`, ""},
	{withTimeRange, `SELECT id FROM p WHERE NOT at::date = '2020-01-11'`, ""},
	{withTimeRange, `SELECT id FROM p WHERE extract(year FROM at) = 0`, ""},
	{asExists, `SELECT count(DISTINCT p.a), count(*) FROM p JOIN c ON c.k = p.k`, `SELECT count(DISTINCT p.a), count(*) FROM p WHERE EXISTS (SELECT FROM c WHERE c.k = p.k)`},
	{asExists, `SELECT p.id FROM p JOIN c ON c.k = p.k`, `SELECT p.id FROM p WHERE EXISTS (SELECT FROM c WHERE c.k = p.k)`},
	{asExists, `SELECT DISTINCT p.id FROM p LEFT JOIN c ON c.k = p.k`, `SELECT p.id FROM p WHERE EXISTS (SELECT FROM c WHERE c.k = p.k)`},
	{asExists, `SELECT DISTINCT p.id, count(*) OVER () FROM p JOIN c ON c.k = p.k`, `SELECT p.id, count(*) OVER () FROM p WHERE EXISTS (SELECT FROM c WHERE c.k = p.k)`},
	{asExists, `SELECT DISTINCT * FROM (SELECT k FROM p) x JOIN (SELECT a FROM c) y ON a = k`, ""},
	{asExists, `SELECT DISTINCT p.id, d.a FROM p JOIN c ON c.k = p.k LEFT JOIN d ON d.k = c.a`, ""},
	{asExists, `SELECT DISTINCT p.id, n FROM p JOIN c ON c.k = p.k, generate_series(1, c.a) g(n)`, ""},
	{withoutOrderedIndex, `SELECT DISTINCT a FROM p WHERE k > 0 ORDER BY a LIMIT 2`, `SELECT DISTINCT a FROM p WHERE k > 0 ORDER BY a + 0 LIMIT 2`},
	{asNotMaterialized, `WITH x AS MATERIALIZED (SELECT k FROM c WHERE k + m - m > 0) SELECT * FROM x WHERE 6 / k > 2`,
		`WITH x AS NOT MATERIALIZED (SELECT k FROM c WHERE k + m - m > 0) SELECT * FROM x WHERE 6 / k > 2`},
	{asMaterialized, `WITH x AS (SELECT k, 6 / k AS r FROM c) SELECT * FROM x WHERE k > 0`,
		`WITH x AS MATERIALIZED (SELECT k, 6 / k AS r FROM c) SELECT * FROM x WHERE k > 0`},
	{asNotMaterialized, `WITH x AS (SELECT * FROM c LIMIT 2) SELECT * FROM x, x y`, ""},
}

const seeds = 40

func (sub subject) has(p purpose) bool {
	return slices.ContainsFunc(sub.rewrites, func(r Rewrite) bool { return r.Summary == p.summary })
}

func paramsBySeed() (params [][]value.Value) {
	for seed := range uint64(seeds) {
		params = append(params, clientParams(rand.New(rand.NewPCG(seed, 1))))
	}
	return params
}

func TestRewritesReturnTheSameForAnyData(t *testing.T) {
	s := newSite(t, tables)
	subjects, hadRows := map[string]subject{}, map[string]bool{}
	for p, queries := range proven {
		for _, query := range queries {
			if subjects[query] = s.propose(query, paramsBySeed()...); !subjects[query].has(p) {
				t.Errorf("did not %s: %s", p.summary, query)
			}
		}
	}
	for seed := range seeds {
		s.fill(rand.New(rand.NewPCG(uint64(seed), 2)))
		for query, sub := range subjects {
			ordered := strings.HasSuffix(query, ";")
			want := s.outcome(sub.statement.Shape.Text, sub.executions[seed], ordered)
			firstRows := !hadRows[query] && !strings.HasSuffix(want, " []")
			hadRows[query] = hadRows[query] || firstRows
			sub.statement.Values = sub.executions[seed]
			for _, r := range sub.rewrites {
				if got := s.outcome(r.Query, sub.executions[seed], ordered); got != want || strings.HasPrefix(got, "error") {
					t.Errorf("seed %d:\n%s\n%s\n%s\n%s", seed, query, want, r.Query, got)
					delete(subjects, query)
				} else if firstRows && !s.agree(sub, r) {
					t.Errorf("seed %d: the comparison tells apart:\n%s\n%s", seed, query, r.Query)
				}
			}
		}
	}
	for query := range subjects {
		if !hadRows[query] {
			t.Errorf("no seed gives it a row: %s", query)
		}
	}
}

func TestNothingIsProposedWithoutProof(t *testing.T) {
	s := newSite(t, tables)
	doubted := map[int]subject{}
	params := paramsBySeed()
	for i, c := range unproven {
		sub := s.propose(c.query, params...)
		if sub.has(c.purpose) {
			t.Errorf("would %s: %s", c.summary, c.query)
		}
		if c.wrong != "" {
			doubted[i] = sub
		}
	}
	for seed := range seeds {
		s.fill(rand.New(rand.NewPCG(uint64(seed), 2)))
		for i := range doubted {
			if want := s.outcome(unproven[i].query, params[seed], false); strings.HasPrefix(want, "error") {
				t.Fatalf("%s: %s", unproven[i].query, want)
			} else if s.outcome(unproven[i].wrong, params[seed], false) != want {
				delete(doubted, i)
			}
		}
	}
	for i := range doubted {
		t.Errorf("no seed shows this to be wrong: %s", unproven[i].wrong)
	}
}

// Havana's midnight comes twice or never, and Apia left a day out.
func TestATimeRangeLosesNoRowInAnyZone(t *testing.T) {
	s := newSite(t, tables)
	var conditions []string
	for _, day := range []string{"2019-11-03", "2020-01-01", "2020-03-08", "2011-12-31", "infinity"} {
		for _, form := range []string{"%s::date = '%s'", "date(%s) BETWEEN '%s' AND '%[2]s'", "'%[2]s' > %[1]s::date", "date_trunc('day', %s) = '%s'", "date_trunc('month', %s) <= '%s'"} {
			conditions = append(conditions, fmt.Sprintf(form, "tz", day), fmt.Sprintf(form, "t", day))
		}
	}
	conditions = append(conditions, "date_trunc('hour', tz) = '2019-11-03 23:00+14'", "extract(year FROM tz) >= 2020", "date_part('year', t) < 2020",
		"extract(year FROM tz) = 2019 AND extract(month FROM tz) = 12")
	for _, condition := range conditions {
		sub := s.propose("SELECT count(*) FROM moments WHERE " + condition)
		if !sub.has(withTimeRange) {
			t.Fatalf("no range for %s", condition)
		}
		for _, zone := range []string{"America/Havana", "Pacific/Apia", "Etc/GMT+12"} {
			s.Conn.Run("SET TimeZone = '" + zone + "'")
			want, got := s.outcome(sub.statement.Shape.Text, sub.executions[0], false), s.outcome(sub.rewrites[0].Query, sub.executions[0], false)
			if got != want || strings.HasPrefix(got, "error") {
				t.Errorf("in %s, %s gives %s for %s", zone, sub.rewrites[0].Example(sub.executions[0]), got, want)
			}
		}
	}
}
