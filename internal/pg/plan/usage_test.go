package plan

import (
	"fmt"
	"testing"
)

func TestComparisonsAreReadFromAScansConditions(t *testing.T) {
	for filter, want := range map[string]string{
		`(((t.kind)::text = 'a'::text) AND (NOT t.done) AND t."Odd")`: `[{{kind kind} 0 false 'a'::text} {{done done} 0 false } {{"Odd" Odd} 0 false }]`,
		`((u.id = t.owner) AND (t.at >= $1))`:                         `[{{owner owner} 0 true } {{at at} 2 false }]`,
		`((t.a = ANY ('{1,2}'::integer[])) AND (t.b IS NULL))`:        `[{{a a} 1 false } {{b b} 3 false }]`,
		`(lower((t.doc ->> 'k'::text)) = 'x'::text)`:                  `[{{lower((doc ->> 'k'::text)) } 0 false 'x'::text}]`,
		`((t.tags @> '{x}'::text[]) AND (t.a <> 1))`:                  `[{{tags tags} 5 false '{x}'::text[]} {{a a} 7 false 1}]`,
		`(((t.a)::text ~~ 'x%'::text) AND (t.b ~~ '%x'::text))`:       `[{{a a} 6 false 'x%'::text} {{b b} 7 false '%x'::text}]`,
		`((t.a ~~* 'x%'::text) AND (t.b ~~ $1))`:                      `[{{a a} 7 false 'x%'::text} {{b b} 7 false }]`,
		`((t.a = 1) OR (t.b = 2))`:                                    `[]`,
		`((t.a = t.b) AND (NOT (hashed SubPlan 1)))`:                  `[]`,
	} {
		if got := fmt.Sprint((&Node{Alias: "t", Filter: filter}).Comparisons()); got != want {
			t.Errorf("%s: got %s, want %s", filter, got, want)
		}
	}
}

func TestTheArmsOfAnOrAreReadOneByOne(t *testing.T) {
	for filter, want := range map[string]string{
		`((t.a = 1) OR (t.b = 2))`:                                       `[[[{{a a} 0 false 1}] [{{b b} 0 false 2}]]]`,
		`((t.c > 0) AND (((t.a = 1) AND t.done) OR (hashed SubPlan 1)))`: `[[[{{a a} 0 false 1} {{done done} 0 false }] []]]`,
		`((t.a = 1) AND (t.b = 'x or y'::text))`:                         `[]`,
		`(NOT ((t.a = 1) OR (t.b = 2)))`:                                 `[]`,
	} {
		if got := fmt.Sprint((&Node{Alias: "t", Filter: filter}).Disjunctions()); got != want {
			t.Errorf("%s: got %s, want %s", filter, got, want)
		}
	}
}

func TestAScansOrderEndsAtAnotherTablesKey(t *testing.T) {
	scan := &Node{Type: "Seq Scan", Relation: "t", Alias: "t"}
	tree := Link(&Plan{Root: &Node{Type: "Sort", SortKey: []string{"t.at DESC NULLS LAST", "t.id", "u.id", "t.x"}, Children: []*Node{scan}}})
	if got, want := fmt.Sprint(tree.Order(scan)), "[{{at at}  DESC NULLS LAST} {{id id} }]"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
