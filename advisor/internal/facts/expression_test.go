package facts

import "testing"

func TestExpressionsAreComparedByTheirTrees(t *testing.T) {
	for _, c := range []struct {
		a, b string
		same bool
	}{
		{"(d ->> 'user.id'::text)", "(d ->> 'org.id'::text)", false},
		{"((a + b) * c)", "(a + (b * c))", false},
		{"(a = 'x y'::text)", "(a = 'xy'::text)", false},
		{`lower("Name")`, "lower(name)", false},
		{"(a + 1", "(a + 1)", false},
		{"((t.d ->> 'user.id'::text))", "d ->> 'user.id'::text", true},
		{"a + b * c", "(t.a + (t.b * t.c))", true},
		{"public.unaccent((name)::pg_catalog.text)", "unaccent(t.name::text)", true},
	} {
		if got := SameExpression(c.a, c.b); got != c.same {
			t.Errorf("%s and %s: got %v", c.a, c.b, got)
		}
	}
}
