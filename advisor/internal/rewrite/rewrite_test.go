package rewrite

import (
	"strings"
	"testing"
)

func TestRewriteShowsItsChangeAndWhatItAssumes(t *testing.T) {
	s := newSite(t, tables)
	sub := s.propose(`SELECT id FROM p WHERE k IN (1, 2) AND (a > 7 OR (a = 7 AND b > 8))`)
	want := Rewrite{
		Query: "SELECT id FROM p WHERE k IN ($1 /*, ... */) AND (a, b) > ($2, $4)",
		Old:   "a > $2 OR (a = $3 AND b > $4)", New: "(a, b) > ($2, $4)",
		Summary: asRowComparison.summary, Why: asRowComparison.why,
		Note: "It is the same query only if $2 = $3, as in every recorded execution. It no longer uses $3.",
	}
	if len(sub.rewrites) != 1 || sub.rewrites[0] != want {
		t.Fatalf("got %+v", sub.rewrites)
	}
	if got := want.Example(sub.executions[0]); got != "SELECT id FROM p WHERE k IN (1, 2) AND (a, b) > (7, 8)" {
		t.Errorf("the example is %s", got)
	}
}

func TestNotInHasGuardsOnlyWhereANullCanBe(t *testing.T) {
	s := newSite(t, tables, "CREATE TABLE parts (k int NOT NULL) PARTITION BY LIST (k)")
	for list, tests := range map[string]int{"k FROM c": 1, "k FROM parts": 1, "a FROM c WHERE a > 0": 1, "a FROM c": 2, "k FROM parent": 2, "k FROM plain": 2} {
		if got := s.propose("SELECT id FROM p WHERE k NOT IN (SELECT " + list + ")").rewrites[0].New; strings.Count(got, "EXISTS") != tests {
			t.Errorf("%s: %s", list, got)
		}
	}
}

func TestTheCatalogCanVoidAProof(t *testing.T) {
	s := newSite(t, tables, `CREATE TABLE late (id int PRIMARY KEY DEFERRABLE, a int, b int); CREATE TABLE loose (id int UNIQUE, a int, b int);
		CREATE TABLE sorted (s text COLLATE "C" NOT NULL)`)
	for _, query := range []string{
		"SELECT * FROM late WHERE a = 1 OR b = 1",
		"SELECT * FROM loose WHERE a = 1 OR b = 1",
		"SELECT * FROM heap WHERE s IN (SELECT s FROM sorted) OR s IN (SELECT s FROM c)",
	} {
		if got := s.propose(query).rewrites; got != nil {
			t.Errorf("%s: %+v", query, got)
		}
	}
	const keyset = "SELECT * FROM p WHERE s > 'a' OR (s = 'a' AND id > 1)"
	before := s.propose(keyset).rewrites
	s.Conn.Run(`CREATE FUNCTION alike(varchar, varchar) RETURNS bool IMMUTABLE LANGUAGE sql AS 'SELECT lower($1) = lower($2)';
		CREATE OPERATOR = (LEFTARG = varchar, RIGHTARG = varchar, FUNCTION = alike)`)
	if after := s.propose(keyset).rewrites; before == nil || after != nil {
		t.Errorf("with the server's own =: %+v; with a user's: %+v", before, after)
	}
}

func TestComparison(t *testing.T) {
	s := newSite(t, `CREATE TABLE r (id int, r int, doc json); INSERT INTO r VALUES (1, 1, '[1]'), (2, 1, '[1]'), (3, 2, NULL), (4, 3, '[]')`)
	for _, c := range []struct {
		original, other string
		agree           bool
	}{
		{"SELECT r, doc FROM r", "SELECT r, doc FROM (SELECT * FROM r ORDER BY id DESC) r", true},
		{"SELECT r FROM r", "SELECT DISTINCT r FROM r", false},
		{"SELECT doc FROM r", "SELECT coalesce(doc, '[]') FROM r", false},
		{"SELECT * FROM r WHERE false", "SELECT * FROM r WHERE id < 0", true},
		{"SELECT * FROM r ORDER BY r", "SELECT * FROM (SELECT * FROM r ORDER BY id DESC) r ORDER BY r", true},
		{"SELECT * FROM r ORDER BY 2", "SELECT * FROM r ORDER BY 2 DESC", false},
		{"SELECT * FROM r ORDER BY id LIMIT 2", "SELECT * FROM r ORDER BY id + 0 LIMIT 2", true},
		{"SELECT doc FROM r ORDER BY id", "SELECT doc FROM r ORDER BY id DESC", false},
		{"SELECT id FROM r UNION SELECT r FROM r ORDER BY id", "SELECT r FROM r UNION SELECT id FROM r ORDER BY 1", true},
	} {
		if got := s.agree(s.propose(c.original), Rewrite{Query: c.other}); got != c.agree {
			t.Errorf("%s and %s: %v", c.original, c.other, got)
		}
	}
}

func TestOnlyTheChangedPartOfALongQueryIsShown(t *testing.T) {
	r := newSite(t, tables).propose(`WITH x AS (SELECT id, k, a FROM p WHERE a > b AND k < m) SELECT DISTINCT x.a FROM x JOIN c ON c.k = x.k ORDER BY 1`).rewrites[0]
	if r.Old != "FROM x JOIN c ON c.k = x.k" || r.New != "FROM x WHERE EXISTS (SELECT 1 FROM c WHERE c.k = x.k)" {
		t.Errorf("got %q for %q", r.New, r.Old)
	}
}
