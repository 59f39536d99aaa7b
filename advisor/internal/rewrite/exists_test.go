package rewrite

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
)

// randomJoin has two to four tables, in joins of every kind and nesting, and a result that ignores repeats.
func randomJoin(random *rand.Rand) string {
	pick := func(options ...string) string { return options[random.IntN(len(options))] }
	column := func(from, to int) string {
		return fmt.Sprintf("t%d.%s", from+random.IntN(to-from), pick("id", "k", "a"))
	}
	var item func(from, to int) string
	item = func(from, to int) string {
		if to-from == 1 {
			return fmt.Sprintf("%s t%d", pick("p", "c", "d", "heap"), from)
		}
		middle := from + 1 + random.IntN(to-from-1)
		return fmt.Sprintf("(%s %s JOIN %s ON %s = %s%s)", item(from, middle), pick("", "", "", "", "", "LEFT", "LEFT", "RIGHT", "FULL"), item(middle, to),
			column(from, middle), column(middle, to), pick("", "", " AND "+column(from, to)+" < 3"))
	}
	n := 2 + random.IntN(3)
	where := pick("true", column(0, n)+" <> "+column(0, n), column(0, n)+" IS NULL OR "+column(0, n)+" > 1")
	result := pick("DISTINCT %[1]s FROM %[3]s", "DISTINCT %s, %s FROM %s", "count(DISTINCT %s), max(%s) FROM %s", "%s, min(%s) FROM %s GROUP BY 1")
	return "SELECT " + fmt.Sprintf(result, column(0, n), column(0, n), item(0, n)+" WHERE "+where)
}

func TestRandomJoinsReturnTheSameWithExists(t *testing.T) {
	const queries, fills = 150, 8
	s, random := newSite(t, tables), rand.New(rand.NewPCG(1, 3))
	var subjects []subject
	for range queries {
		if sub := s.propose(randomJoin(random)); sub.has(asExists) {
			subjects = append(subjects, sub)
		}
	}
	if len(subjects) < queries/4 {
		t.Fatalf("only %d of %d were rewritten", len(subjects), queries)
	}
	for range fills {
		s.fill(random)
		for _, sub := range subjects {
			want := s.outcome(sub.statement.Shape.Text, sub.executions[0], false)
			for _, r := range sub.rewrites {
				if got := s.outcome(r.Query, sub.executions[0], false); got != want || strings.HasPrefix(got, "error") {
					t.Fatalf("%s\n%s\n%s\n%s", sub.statement.Shape.Text, want, r.Query, got)
				}
			}
		}
	}
}

func TestDistinctGoesWithTheJoinOnlyWhereAKeyIsShown(t *testing.T) {
	s := newSite(t, tables)
	for columns, want := range map[string]string{"p.id, p.a": "SELECT p.id, p.a", "p.a": "SELECT DISTINCT p.a"} {
		rewrites := s.propose("SELECT DISTINCT " + columns + " FROM p JOIN c ON c.k = p.id").rewrites
		if want += " FROM p WHERE EXISTS (SELECT 1 FROM c WHERE c.k = p.id)"; len(rewrites) != 1 || rewrites[0].Query != want {
			t.Errorf("got %+v, want %s", rewrites, want)
		}
	}
}
