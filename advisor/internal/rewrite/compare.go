package rewrite

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v6"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
)

// Comparison runs the read-only forms of two executions in one statement, and so in one
// snapshot. Agreed reads its result. No row leaves the server.
func Comparison(schema *Schema, original, rewritten *probe.Statement) vet.Statement {
	var digests []string
	for _, s := range []*probe.Statement{original, rewritten} {
		if s.Shape.ReadOnly.Empty() {
			return vet.Refused(probe.ErrNoForm)
		}
		if slices.ContainsFunc(s.Shape.ReadOnly.Params(), func(n int) bool { return s.Value(n).Form == value.Unknown }) {
			return vet.Refused(probe.ErrUndecodable)
		}
		digest, err := digestSQL(s.Shape.ReadOnly.Render(s.Binding()), schema)
		if err != nil {
			return vet.Refused(err)
		}
		digests = append(digests, "("+digest+")")
	}
	return vet.Select(original.Client(), "SELECT "+strings.Join(digests, " = "))
}

// Agreed reports that the two statements of a Comparison returned the same rows equally
// often, with the same sort keys in the same places.
func Agreed(result catalog.Result) (bool, error) { return string(result.Value) == "t", result.Err }

// digestSQL sums hashes of each row's text, which every type has, and of each place with its
// sort keys. Rows that tie may so change places.
func digestSQL(query string, schema *Schema) (string, error) {
	s, err := analyze(query, schema, nil)
	if err != nil {
		return "", err
	}
	b := s.blockOf[s.root.GetSelectStmt()]
	if b == nil {
		return "", probe.ErrNoForm
	}
	place := []string{"pg_catalog.row_number() OVER ()"}
	var names []string
	for i, item := range b.selection.SortClause {
		key, name := item.GetSortBy().Node, fmt.Sprintf("pgfeedback_key_%d", i)
		// A key that is an output is added all the same, since in the other statement it may be none.
		key = cmp.Or(b.sortKey(key), key)
		if at := b.position(key); at >= 0 && b.selection.Larg != nil {
			for len(names) <= at {
				names = append(names, fmt.Sprintf("pgfeedback_%d", len(names)))
			}
			name = names[at]
		} else if b.selection.TargetList != nil && (b.sortKey(item.GetSortBy().Node) != nil || key.GetAConst() == nil) {
			b.selection.TargetList = append(b.selection.TargetList, pg.MakeResTargetNodeWithNameAndVal(name, key, 0))
		} else {
			break
		}
		place = append(place, "r."+name)
	}
	alias := "r"
	if names != nil {
		alias += "(" + strings.Join(names, ", ") + ")"
	}
	digest := fmt.Sprintf(`SELECT pg_catalog.concat_ws(' ', pg_catalog.count(*), pg_catalog.sum(content), pg_catalog.sum(place)) FROM (
		SELECT pg_catalog.hashtextextended(ROW(r.*)::pg_catalog.text, 0), pg_catalog.hashtextextended(ROW(%s)::pg_catalog.text, 0)
		FROM (%s) %s) hashes(content, place)`, strings.Join(place, ", "), s.show(b.selection), alias)
	return digest, s.err
}
