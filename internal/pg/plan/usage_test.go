package plan

import (
	"fmt"
	"testing"
)

// spell shows each comparison as: term, column, test, whether joined.
func spell(comparisons []Comparison) (texts []string) {
	for _, c := range comparisons {
		texts = append(texts, fmt.Sprintf("{%v %d %t}", c.Term, c.Test, c.Joined))
	}
	return texts
}

func TestComparisonsAreReadFromAScansConditions(t *testing.T) {
	for filter, want := range map[string]string{
		`(((t.kind)::text = 'a'::text) AND (NOT t.done) AND t."Odd")`: `[{{kind kind} 0 false} {{done done} 0 false} {{"Odd" Odd} 0 false}]`,
		`((u.id = t.owner) AND (t.at >= $1))`:                         `[{{owner owner} 0 true} {{at at} 2 false}]`,
		`((t.a = ANY ('{1,2}'::integer[])) AND (t.b IS NULL))`:        `[{{a a} 1 false} {{b b} 3 false}]`,
		`(lower((t.doc ->> 'k'::text)) = 'x'::text)`:                  `[{{lower((doc ->> 'k'::text)) } 0 false}]`,
		`((t.tags @> '{x}'::text[]) AND (t.a <> 1))`:                  `[{{tags tags} 5 false} {{a a} 7 false}]`,
		`(((t.a)::text ~~ 'x%'::text) AND (t.b ~~ '%x'::text))`:       `[{{a a} 6 false} {{b b} 8 false}]`,
		`(t.a ~~ 'x'::text)`:                                          `[{{a a} 0 false}]`,
		`((t.a ~~* 'x%'::text) AND (t.b ~~ $1))`:                      `[{{a a} 8 false} {{b b} 8 false}]`,
		`((t.a = 1) OR (t.b = 2))`:                                    `[]`,
		`((t.a = t.b) AND (NOT (hashed SubPlan 1)))`:                  `[]`,
	} {
		if got := fmt.Sprint(spell((&Node{Alias: "t", Filter: filter}).Comparisons())); got != want {
			t.Errorf("%s: got %s, want %s", filter, got, want)
		}
	}
}

func TestAColumnAgainstLiteralsIsAPredicate(t *testing.T) {
	for filter, want := range map[string]string{
		`((t.state)::text <> 'done'::text)`:   `state <> 'done'::text`,
		`(t.state <> ALL ('{a,b}'::text[]))`:  `state <> ALL ('{a,b}'::text[])`,
		`(t.stage < 'busy'::work.stage)`:      `stage < 'busy'::work.stage`,
		`(3 < t.stage)`:                       ``,
		`(t.stage < $1)`:                      ``,
		`(t.at < now())`:                      ``,
		`(t.stage = ANY (ARRAY[u.first, 1]))`: ``,
	} {
		if got := (&Node{Alias: "t", Filter: filter}).Comparisons()[0].Predicate; got != want {
			t.Errorf("%s: got %q, want %q", filter, got, want)
		}
	}
}
