package indexes

import (
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

// Skips reports a scan that passes over entries of a B-tree, which no row count of its plan
// shows: it tests a key, but does not hold each key before that to a value. Made is as in Input.
func Skips(scan *plan.Node, table *facts.Table, made map[string]Index) bool {
	own := scope{table: table, aliases: []string{scan.Alias}}
	for n := range scan.All() {
		ix := made[n.Index]
		for _, m := range table.Members {
			if i := slices.IndexFunc(m.Indexes, func(have facts.Index) bool { return have.Name == n.Index }); i >= 0 {
				ix = existing(table, m.Indexes[i])
			}
		}
		conditions := own.conditionsIn(n.IndexCond)
		loose := slices.IndexFunc(ix.Keys, func(key facts.Key) bool { return !slices.ContainsFunc(on(key, conditions), is(equal, list, null)) })
		tested := func(key facts.Key) bool { return len(on(key, conditions)) > 0 }
		if ix.Method == BTree && loose >= 0 && slices.ContainsFunc(ix.Keys[loose+1:], tested) {
			return true
		}
	}
	return false
}
