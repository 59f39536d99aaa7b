package indexes

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

var orders = readTables().named("orders")

// sketch is an index on orders, written as "equal keys | other keys | included | predicate". A + or - before a key asks for order.
func sketch(text string) Index {
	parts := append(strings.Split(text, "|"), "", "", "")
	ix := Index{Table: orders, Relation: nameOf(orders), Method: BTree, Equal: len(strings.Fields(parts[0])), Include: strings.Fields(parts[2])}
	for _, name := range strings.Fields(parts[0] + " " + parts[1]) {
		ix.Keys = append(ix.Keys, facts.Key{Column: strings.TrimLeft(name, "+-"), Descending: name[0] == '-', NullsFirst: name[0] == '-'})
		ix.Sorted = ix.Sorted || name[0] == '+' || name[0] == '-'
	}
	for _, c := range (scope{table: orders}).conditionsIn(strings.TrimSpace(parts[3])) {
		ix.Where = append(ix.Where, c.asPredicate())
	}
	return ix
}

func TestCovers(t *testing.T) {
	for _, c := range []struct {
		a, b string
		want bool
	}{
		{"a b | +c", "b a", true},
		{"a b | +c", "b", false},
		{"a b | +c", "a | +c", false},
		{"a b | +c", "a | -b", true},
		{"a", "a b", false},
		{"a | +b -c", "a | -b +c", true},
		{"a | +b -c", "a | +b +c", false},
		{"a | +b -c", "a | b c", true},
		{"a | b", "a || b", true},
		{"a | b", "a || c", false},
		{"a ||| archived", "a", false},
		{"a", "a ||| due IS NULL", false},
		{"archived a | +b", "a | +b || NOT archived", true},
		{"a | +b", "a | +b || NOT archived", false},
		{"a ||| archived = false", "a ||| NOT archived", true},
		{"a ||| status = 'open'", "a ||| status = 'held'", false},
	} {
		if got := Covers(sketch(c.a), sketch(c.b)); got != c.want {
			t.Errorf("%s covers %s: got %v", c.a, c.b, got)
		}
	}
}

func TestConsolidate(t *testing.T) {
	live := sketch("a | +b")
	live.Given = sketch("||| due IS NULL").Where
	for want, wanted := range map[string][]Index{
		"(c, b, a, d) [0 1 2]":                    {sketch("a b c | +d"), sketch("c"), sketch("b c")},
		"(b, a) INCLUDE (c) [0 1]":                {sketch("b || c"), sketch("a b")},
		"(b, a) [0 1]; (a, c) [2]":                {sketch("a b"), sketch("b"), sketch("a | c")},
		"(a, b DESC, c) [0 1]":                    {sketch("a | b"), sketch("a | -b +c")},
		"(a, status, b) [0 1]":                    {sketch("a | +b || status = 'open'"), sketch("a | +b || status = 'held'")},
		"(a, b) WHERE due IS NULL [0 1]":          {live, sketch("a ||| due IS NULL")},
		"(a, b) [0 1]; (a) WHERE due IS NULL [2]": {live, sketch("a"), sketch("a ||| due IS NULL")},
	} {
		got := joined(Consolidate(wanted), func(s Shared) string {
			return fmt.Sprint(strings.TrimPrefix(s.Index.SQL(), "USING btree "), " ", s.Serves)
		}, "; ")
		if got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestConsolidateServesEachIndexOnceAndChangesNone(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	merged := 0
	for range 100 {
		var wanted []Index
		for range 8 {
			keys := strings.Fields("a b c d")
			random.Shuffle(len(keys), func(i, j int) { keys[i], keys[j] = keys[j], keys[i] })
			tail := []string{"", keys[3], "+" + keys[3], "-" + keys[3]}[random.IntN(4)]
			where := []string{"", "", "archived", "due IS NULL"}[random.IntN(4)]
			wanted = append(wanted, sketch(strings.Join(keys[:1+random.IntN(3)], " ")+"|"+tail+"||"+where))
		}
		before := joined(wanted, Index.SQL, "; ")
		var served []int
		for _, shared := range Consolidate(wanted) {
			served, merged = append(served, shared.Serves...), merged+len(shared.Serves)-1
			if !every(shared.Serves, func(i int) bool { return Covers(shared.Index, wanted[i]) }) {
				t.Fatalf("%s does not cover %v of %s", shared.Index, shared.Serves, before)
			}
		}
		if slices.Sort(served); !slices.Equal(served, []int{0, 1, 2, 3, 4, 5, 6, 7}) || joined(wanted, Index.SQL, "; ") != before {
			t.Fatalf("%v are served of %s", served, before)
		}
	}
	if merged < 100 {
		t.Errorf("only %d were merged", merged)
	}
}

func TestWhatAnIndexCostsItsTable(t *testing.T) {
	for text, want := range map[string]string{
		"shop_id | +made":             "[orders_shop_id_idx] [] []",
		"id shop_id":                  "[] [] []",
		"shop_id ||| status = 'open'": "[] [status] []",
		"status notes | made | paid":  "[] [status paid] [notes]",
	} {
		ix := sketch(text)
		redundant := joined(ix.Redundant(), func(have facts.Index) string { return have.Name }, " ")
		if got := fmt.Sprintf("[%s] %v %v", redundant, ix.EndsHOT([]string{"shop_id", "status", "paid"}), ix.Unbounded()); got != want {
			t.Errorf("%s: got %s, want %s", text, got, want)
		}
	}
	for expression, want := range map[string][]string{"lower(notes)": {"lower(notes)"}, "md5(notes)": nil, "notes::int": nil} {
		if got := (Index{Table: orders, Method: BTree, Keys: []facts.Key{{Expression: expression}}}).Unbounded(); !slices.Equal(got, want) {
			t.Errorf("%s: got %v", expression, got)
		}
	}
}

func TestStringHasNoConstant(t *testing.T) {
	ix := sketch("shop_id ||| status = 'secret'")
	if got := ix.String(); got != "orders (shop_id) WHERE status = …" || !ix.HasConstants() || sketch("a ||| NOT archived").HasConstants() {
		t.Errorf("got %s", got)
	}
}

func TestSelection(t *testing.T) {
	for filter, want := range map[string]string{
		"": "true", "((o.a = 1) OR (o.b < now()))": "(a = 1 OR b < now())",
		"(o.a = p.a)": "", "(o.a = $1)": "", "(o.a = (InitPlan 1).col1)": "", "(NOT (hashed SubPlan 1))": "", "(ANY (o.a = (hashed SubPlan 1).col1))": "",
	} {
		if got, ok := Selection(&plan.Node{Alias: "o", Filter: filter}); got != want || ok != (want != "") {
			t.Errorf("%s: got %q, %v", filter, got, ok)
		}
	}
}
