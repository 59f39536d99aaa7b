package parser

import (
	"fmt"
	"regexp"
	"testing"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
)

// forms are expressions with a _ for each operand.
var forms = []string{
	"_ + _", "_ - _", "_ * _", "_ ^ _", "- _", "@ _", "_ = _", "_ < _", "_ || _", "_ -> _", "_ OPERATOR(s.+) _", "_ AND _", "_ OR _", "NOT _",
	"_ IS NULL", "_ IS NOT TRUE", "_ IS DISTINCT FROM _", "_ IS NOT DISTINCT FROM _", "_ BETWEEN _ AND _", "_ NOT BETWEEN SYMMETRIC _ AND _",
	"_ IN (_, _)", "_ NOT IN (SELECT _)", "_ = ANY (_)", "_ LIKE ALL (_)", "_ < ALL (SELECT _)", "EXISTS (SELECT _)", "(SELECT _)", "ARRAY(SELECT _)",
	"_ LIKE _", "_ NOT ILIKE _ ESCAPE _", "_ SIMILAR TO _", "_ NOT SIMILAR TO _ ESCAPE _", "_::int", "_::numeric(3, 1)[]", `_::"char"`, "_::bit", "_::char",
	"_::timestamp(2) with time zone", "_::interval day to second(1)", "_::s.t", "_::bool", "_::point", "_::float(3)", `_ COLLATE "C"`, "_ AT TIME ZONE _", "_ AT LOCAL",
	"_[_]", "_[_:]", "_.f", "ARRAY[_, _]", "ROW(_)", "(_, _)", "(_, _) OVERLAPS (_, _)", "CASE _ WHEN _ THEN _ ELSE _ END", "CASE WHEN _ THEN _ END",
	"coalesce(_, _)", "nullif(_, _)", "greatest(_, _)", "f(_, n => _)", `"F"(VARIADIC _)`, "extract(year FROM _)", "position(_ IN _)", "substring(_ FROM _ FOR _)",
	"substring(_ SIMILAR _ ESCAPE _)", "trim(LEADING _ FROM _)", "trim(_)", "overlay(_ PLACING _ FROM _)", "_ IS NFC NORMALIZED", "normalize(_, NFD)", "collation for (_)",
	"_ IS DOCUMENT", "xmlexists(_ PASSING _)", "xmlelement(NAME x, _)", "xmlserialize(CONTENT _ AS text)", "_ IS JSON OBJECT", "json_value(_, _ DEFAULT _ ON ERROR)",
	"json_object(_ : _)", "json_array(_, _)", "json_exists(_, _ PASSING _ AS v)",
	"(SELECT sum(_ ORDER BY _) FILTER (WHERE _) FROM u)", "(SELECT f(_) OVER (PARTITION BY _ ORDER BY _ ROWS _ PRECEDING))",
	"(SELECT _ ORDER BY _ OFFSET _ FETCH FIRST _ ROWS WITH TIES)", "(SELECT _ LIMIT _)", "((SELECT _ LIMIT _) UNION (SELECT _ EXCEPT SELECT _))",
	"((WITH w AS (SELECT _) SELECT 1) INTERSECT VALUES (_))", "(SELECT FROM u LEFT JOIN (v FULL JOIN w ON _) ON _, LATERAL g(_) x GROUP BY _ HAVING _)",
}

var operandMark = regexp.MustCompile(`\b_\b`)

var leaves = []string{"a", `"B"`, "t.c", "1", "-2", "1.5", "'x'", `E'\\'''`, "true", "NULL", "$1", "date 'x'", "interval '1' hour", "bit '1'", "x'F'", "current_user"}

func expression(t *rapid.T, depth int) string {
	if depth == 0 || rapid.IntRange(0, 4).Draw(t, "leaf") == 0 {
		return rapid.SampledFrom(leaves).Draw(t, "leaf")
	}
	// Scrambled, since rapid favours small numbers.
	form := forms[rapid.Uint32().Draw(t, "form")*2654435761>>8%uint32(len(forms))]
	return operandMark.ReplaceAllStringFunc(form, func(string) string { return "(" + expression(t, depth-1) + ")" })
}

// meaningOf is a statement's tree without what spelling alone can change.
func meaningOf(sql string) (*pg.Node, error) {
	tree, err := pg.Parse(sql)
	if err != nil {
		return nil, err
	}
	if len(tree.Stmts) != 1 {
		return nil, fmt.Errorf("%d statements", len(tree.Stmts))
	}
	rewrite(tree.Stmts[0].Stmt)
	parsetree.Walk(tree.Stmts[0].Stmt, func(m proto.Message) bool {
		for _, name := range []string{"location", "name_location"} {
			if field := m.ProtoReflect().Descriptor().Fields().ByTextName(name); field != nil {
				m.ProtoReflect().Clear(field)
			}
		}
		switch m := m.(type) {
		case *pg.TypeName:
			if name := builtin(m.Names); name != "" {
				m.Names = nameNodes(name)
			}
		case *pg.FuncCall:
			m.Funcformat = 0
		}
		return true
	})
	return tree.Stmts[0].Stmt, nil
}

type failer interface{ Fatalf(string, ...any) }

// expectRoundTrip wants Whole, with the values put back, to be the statement again.
func expectRoundTrip(t failer, sql string) {
	want, err := meaningOf(sql)
	if err != nil {
		t.Fatalf("%s: %v", sql, err)
	}
	shape, b, err := parseWithValues(sql)
	if err != nil {
		t.Fatalf("%s: %v", sql, err)
	}
	whole := shape.Whole.Render(b)
	if got, err := meaningOf(whole); err != nil || !proto.Equal(got, want) {
		t.Fatalf("%s\nbecomes\n%s\n%v", sql, whole, err)
	}
}

func TestTemplatesKeepTheMeaningOfAnyExpression(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) { expectRoundTrip(t, "SELECT FROM t WHERE "+expression(t, 3)) })
}

func TestTemplatesKeepParenthesesThatTheDeparserDrops(t *testing.T) {
	for _, form := range forms {
		for _, operand := range []string{"(a OR b)", "(a < ALL (SELECT 1))", "(date 'x')", "(NULL)"} {
			expectRoundTrip(t, "SELECT FROM t WHERE "+operandMark.ReplaceAllLiteralString(form, operand))
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, path := range goldenFiles(f) {
		for _, c := range readGolden(f, path) {
			f.Add(c.sql)
		}
	}
	for _, c := range normalizations {
		f.Add(c[0])
	}
	f.Fuzz(func(t *testing.T, sql string) {
		shape, err := Parse(sql)
		if err != nil {
			return
		}
		if again, err := Parse(shape.Text); err != nil || again.Text != shape.Text || describe(again, nil) != describe(shape, nil) {
			t.Fatalf("%q does not parse the same again: %v", shape.Text, err)
		}
	})
}
