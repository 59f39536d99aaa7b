package vet_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
)

// A link makes objects out of something and stands for them. In its texts @ is that
// something, and # a new name.
type link struct {
	setup, use string
	since      int
}

// wrappers turn an immutable integer expression into another that leads to it.
var wrappers = []link{
	{use: "(@ + 0)"},
	{use: "CASE WHEN 1 = @ THEN 1 ELSE 1 END"},
	{use: "(ARRAY[1, @])[1]"},
	{use: "coalesce(nullif(@, 9), greatest(1, 0))"},
	{setup: "CREATE DOMAIN # AS int CHECK (@ IS NOT NULL)", use: "(1::#)::int"},
	{setup: "CREATE DOMAIN # AS int CHECK (@ IS NOT NULL); CREATE DOMAIN #_ AS #", use: "cardinality('{1}'::#_[])"},
	{setup: "CREATE DOMAIN # AS int CHECK (@ IS NOT NULL); CREATE TYPE #_ AS (a #[], b int)", use: "('({1},1)'::#_).b"},
	{setup: "CREATE DOMAIN # AS int CHECK (@ IS NOT NULL); CREATE TABLE #_ (a #, b int)", use: "('(1,1)'::#_).b"},
	{setup: "CREATE DOMAIN # AS int CHECK (@ IS NOT NULL); CREATE TYPE #_ AS RANGE (subtype = #)", use: "isempty('[1,1]'::#_)::int"},
}

// sinks turn such an expression into a relation.
var sinks = []link{
	{use: "(SELECT id FROM plain WHERE id = @) AS direct"},
	{setup: "CREATE VIEW # AS SELECT id FROM plain WHERE id = @", use: "#"},
	{setup: "CREATE VIEW # AS SELECT sum(id) OVER (ORDER BY id + @) AS id FROM plain", use: "#"},
	{setup: "CREATE TABLE # (id int); CREATE INDEX ON # ((id + @))", use: "#"},
	{setup: "CREATE TABLE # (id int); CREATE INDEX ON # (id) WHERE id > @", use: "#"},
	{setup: "CREATE TABLE # (id int); CREATE STATISTICS #_ ON (id + @) FROM #", use: "#", since: 14},
	{setup: "CREATE TABLE # (id int) PARTITION BY LIST ((id + @))", use: "#"},
	{setup: "CREATE TABLE #_ (id int) PARTITION BY LIST ((id + @)); CREATE TABLE # PARTITION OF #_ DEFAULT", use: "#"},
	{setup: "CREATE TABLE # (id int); CREATE TABLE #_ () INHERITS (#); CREATE INDEX ON #_ ((id + @))", use: "#"},
	{setup: "CREATE TABLE # (id int); ALTER TABLE # ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY; CREATE POLICY p ON # USING (id = @)", use: "#"},
	{setup: "CREATE DOMAIN #_ AS int CHECK (@ IS NOT NULL); CREATE TABLE # (id int, more #_[])", use: "#"},
}

// covers turn a relation into another that reads it.
var covers = []link{
	{setup: "CREATE VIEW # AS SELECT id FROM @", use: "#"},
	{setup: `CREATE VIEW # AS WITH "} :odd {" AS (SELECT id FROM @) SELECT id AS ":funcid" , id FROM "} :odd {" UNION ALL SELECT 1, 1`, use: "#"},
	{setup: "CREATE VIEW # AS SELECT id FROM plain WHERE EXISTS (SELECT FROM @)", use: "#"},
	{setup: "CREATE TABLE # (id int); ALTER TABLE # ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY; CREATE POLICY p ON # USING (id IN (SELECT id FROM @))", use: "#"},
	{use: "(WITH w AS (SELECT id FROM @) SELECT id FROM w) AS inlined"},
}

// The same chain is built twice: it must be planned if it ends in a constant, and refused if it ends in code.
func TestAChainOfObjectsIsJudgedByItsEnd(t *testing.T) {
	w := newWorld(t, "CREATE DOMAIN querying AS int CHECK ("+runsQuery+" > 0)", "CREATE OPERATOR ### (rightarg = int, function = tattle)")
	names := 0
	apply := func(l link, inner string) string {
		names++
		fill := strings.NewReplacer("@", inner, "#", fmt.Sprintf("o%d", names))
		w.app.Run(fill.Replace(l.setup))
		return fill.Replace(l.use)
	}
	available := func(l link) bool { return l.since <= w.db.Server.Major() }
	rapid.Check(t, func(t *rapid.T) {
		chain := rapid.SliceOfN(rapid.SampledFrom(wrappers), 0, 2).Draw(t, "wrappers")
		chain = append(chain, rapid.SampledFrom(sinks).Filter(available).Draw(t, "sink"))
		chain = append(chain, rapid.SliceOfN(rapid.SampledFrom(covers), 0, 2).Draw(t, "covers")...)
		code := rapid.SampledFrom([]string{"tattle(1)", "(### 1)", "cardinality('{1}'::querying[])"}).Draw(t, "end")
		for end, want := range map[string]error{"abs(1)": nil, code: vet.ErrClientCode} {
			from := end
			for _, l := range chain {
				from = apply(l, from)
			}
			if err := w.explain("SELECT id FROM " + from); !errors.Is(err, want) {
				t.Fatalf("a chain to %s: got %v, want %v", end, err, want)
			}
		}
	})
	w.wantNoRun()
}
