package rewrite

import (
	"testing"

	"github.com/jackc/pgx/v5/pgtype"
	pg "github.com/pganalyze/pg_query_go/v6"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/parser"
)

// permissiveSchema has every name of a statement, so that as many rules as possible fire.
func permissiveSchema(shape *parser.Shape) *Schema {
	integer, _ := value.Builtin(pgtype.Int4OID)
	table := &Table{Keys: []Key{{Columns: []string{"id"}, Primary: true}}}
	for _, name := range []string{"id", "k", "m", "a", "b", "s", "at", "e"} {
		table.Columns = append(table.Columns, Column{Name: name, Type: integer, NotNull: name != "a", Indexed: true})
	}
	schema := &Schema{Tables: map[parser.Name]*Table{}, Functions: map[string]catalog.Function{}}
	for _, name := range shape.Relations {
		schema.Tables[name] = table
	}
	tree, _ := pg.Parse(shape.Text)
	for _, call := range all[*pg.FuncCall](tree.Stmts[0]) {
		name := parsetree.LastName(call.Funcname)
		schema.Functions[name] = catalog.Function{Exists: true, Aggregate: name == "count" || name == "min" || name == "max"}
	}
	return schema
}

func FuzzPropose(f *testing.F) {
	for _, queries := range proven {
		for _, query := range queries {
			f.Add(query)
		}
	}
	f.Add(`SELECT DISTINCT ON (9, x) (t).*, f.* FROM (VALUES (1)) t, generate_series(1, 2) f WHERE ROW() NOT IN (SELECT) ORDER BY 9, x LIMIT 1`)
	f.Add(`WITH w AS (DELETE FROM p RETURNING *) SELECT max(), count(*) FROM w NATURAL JOIN c WHERE - a > 1 OR EXISTS (VALUES (1)) OR a IN (TABLE w)`)
	f.Fuzz(func(t *testing.T, sql string) {
		shape, err := parser.Parse(sql)
		if err != nil {
			return
		}
		for _, r := range Propose(shape.Text, permissiveSchema(shape), [][]value.Value{make([]value.Value, 20)}) {
			if _, err := pg.Parse(r.Query); err != nil {
				t.Errorf("%s: %v", r.Query, err)
			}
		}
	})
}
