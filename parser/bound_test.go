package parser

import (
	"errors"
	"reflect"
	"sort"
	"strings"
	"testing"
)

// nestings are a start, a part repeated before the middle, the middle, and a part repeated after it.
var nestings = [][4]string{
	{"SELECT 1", "+1"},
	{"SELECT a", "::int"},
	{"SELECT a", " IS NULL"},
	{"SELECT a", " ISNULL"},
	{"SELECT a", ` COLLATE "C"`},
	{"SELECT a", " AT TIME ZONE b"},
	{"SELECT a", " OPERATOR(pg_catalog.+) b"},
	{"SELECT a", " BETWEEN 1 AND 2 IS TRUE"},
	{"SELECT a", " IN (b, c)"},
	{"SELECT a", " + t.and + t.end"},
	{"SELECT a", " + CASE WHEN b THEN c END"},
	{"SELECT a", " + f(b, c)"},
	{"SELECT ", "NOT ", "a"},
	{"SELECT ", "- ", "a"},
	{"SELECT ", "(", "a", " + b + c + d + e + f + g + h)"},
	{"SELECT ", "(a AND (b OR ", "c", "))"},
	{"SELECT ", "f(a, ", "b", ")"},
	{"SELECT ", "ARRAY[", "a", "]"},
	{"SELECT ", "a[", "b", "]"},
	{"SELECT ", "CASE WHEN a THEN b ELSE ", "c", " END"},
	{"SELECT ", "(SELECT ", "a", ")"},
	{"SELECT * FROM ", "(SELECT * FROM ", "t", ") s"},
	{"", "WITH c AS (", "TABLE t", ") TABLE c"},
	{"SELECT a, b", " UNION ALL SELECT a, b"},
	{"SELECT a case", " EXCEPT SELECT a case, b end"},
	{"SELECT * FROM t", " JOIN u ON a AND f(b, c)"},
	{"SELECT * FROM t", " JOIN u", "", " ON true"},
	{"SELECT FROM t GROUP BY ", "GROUPING SETS (a, ", "b", ")"},
}

func nested(parts [4]string, n int) string {
	return parts[0] + strings.Repeat(parts[1], n) + parts[2] + strings.Repeat(parts[3], n)
}

// If a bound is too wide, this test dies in C.
func TestDeepestAcceptedStatementsParse(t *testing.T) {
	for _, parts := range nestings {
		if _, err := Parse(nested(parts, 5000)); !errors.Is(err, ErrTooDeep) {
			t.Errorf("%q: got %v", parts, err)
			continue
		}
		most := sort.Search(5000, func(n int) bool { return checkBounds(nested(parts, n+1)) != nil })
		if _, err := Parse(nested(parts, most)); err != nil || most < 25 {
			t.Errorf("%q: %d levels give %v", parts, most, err)
		}
	}
}

func TestLongFlatStatementsParse(t *testing.T) {
	for _, sql := range []string{
		"SELECT * FROM t WHERE a IN (0" + strings.Repeat(", 1", 200_000) + ")",
		"SELECT * FROM t WHERE a IN ($1" + strings.Repeat(", $2", 5000) + ")",
		"SELECT * FROM t WHERE a = 0" + strings.Repeat(" OR (a = 1 AND b BETWEEN 2 AND 3)", 1000),
		"SELECT * FROM t WHERE a = 0" + strings.Repeat(" AND NOT a = 1", 1000),
		"SELECT CASE a" + strings.Repeat(" WHEN 1 THEN 2", 1000) + " END FROM t",
		"SELECT * FROM t, (VALUES (0, 0)" + strings.Repeat(", (1, 2)", 2000) + ") v",
	} {
		if shape, err := Parse(sql); err != nil || shape.Count.Meaning != RowCount {
			t.Errorf("%.60s: %v", sql, err)
		}
	}
}

func TestHugeStatementsAreRefused(t *testing.T) {
	for _, sql := range []string{"SELECT a" + strings.Repeat(",a", maxTokens), `SELECT "` + strings.Repeat("a", maxBytes) + `"`} {
		if _, err := Parse(sql); !errors.Is(err, ErrTooLarge) {
			t.Errorf("%.20s: got %v", sql, err)
		}
	}
}

func TestUsesNameAllThatPlanningMayCall(t *testing.T) {
	shape, err := Parse(`SELECT shown(a) FROM t JOIN u USING (id) WHERE s.f(t.x) OPERATOR(s.##) (y).z::s.mine
		AND b NOT BETWEEN 1 AND 2 AND EXISTS (SELECT inner_call() ORDER BY 1 USING <<<) AND now() IS NULL`)
	if err != nil {
		t.Fatal(err)
	}
	want := Uses{
		Functions: []Name{{"s", "f"}, {"", "inner_call"}},
		Operators: []Name{{"", "="}, {"s", "##"}, {"", "<"}, {"", ">"}, {"", "<<<"}},
		Types:     []Name{{"s", "mine"}},
		Fields:    []string{"x", "z"},
	}
	if !reflect.DeepEqual(shape.ProbeUses, want) || shape.WholeUses.Functions[0].Name != "shown" {
		t.Errorf("got %+v and %+v", shape.ProbeUses, shape.WholeUses)
	}
}

// Work that grew with the square of the length would take minutes here.
func TestRepeatedGroupKeysTakeLinearTime(t *testing.T) {
	many := strings.Repeat(", a", 20_000)
	if shape, err := Parse("SELECT coalesce(a" + many + ") AS a FROM t GROUP BY a" + many); err != nil || shape.Count.Meaning != GroupCount {
		t.Error(err)
	}
}
