package verify

import (
	"context"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/copies"
	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/parser"
)

const (
	// maxOthers bounds the other executions that are planned again for a table, and
	// maxNeighbours the other findings' cases that share a trial.
	maxOthers     = 200
	maxNeighbours = 100
	// queryTimeout bounds a count or an EXPLAIN.
	queryTimeout = 10 * time.Second
)

// lab is the work on one database.
type lab struct {
	*Verifier
	db     *catalog.Database
	copies *copies.Set

	cases, others []*observe.Observation
	executions    map[*observe.Observation]*execution
	trials        map[string]*trial
	// analyzed are the copies that have statistics outside any trial.
	analyzed map[*copies.Copy]bool
	// distinct holds the counted values of columns.
	distinct map[string]float64
}

func (v *Verifier) open(ctx context.Context, db *catalog.Database, client vet.Client) (*lab, error) {
	set, err := copies.Open(ctx, db, client, v.SampleRows, v.Progress)
	return &lab{
		Verifier: v, db: db, copies: set, executions: map[*observe.Observation]*execution{},
		trials: map[string]*trial{}, analyzed: map[*copies.Copy]bool{}, distinct: map[string]float64{},
	}, err
}

// on binds those of the observations that read a table, up to a limit.
func (l *lab) on(ctx context.Context, table *facts.Table, observations []*observe.Observation, limit int) (found []*execution) {
	name := table.String()
	for _, o := range observations {
		if len(found) < limit && slices.Contains(o.Tables, name) {
			if e := l.execution(ctx, o); e.statement != nil {
				found = append(found, e)
			}
		}
	}
	return found
}

// sample returns the copy of a table, made for all the statements that may be planned on it.
func (l *lab) sample(ctx context.Context, table *facts.Table) (*copies.Copy, error) {
	return l.copies.Sample(ctx, table, func() (use copies.Use) {
		for _, e := range slices.Concat(l.on(ctx, table, l.cases, len(l.cases)), l.on(ctx, table, l.others, maxOthers)) {
			use.SQL += " " + e.text
			use.AllColumns = use.AllColumns || e.readsAll()
			use.Ranged = append(use.Ranged, e.rangedColumns(table)...)
		}
		return use
	})
}

func (e *execution) rangedColumns(table *facts.Table) (columns []string) {
	ranges := []parser.Op{parser.Less, parser.LessEqual, parser.Greater, parser.GreaterEqual, parser.Between}
	for _, conjunct := range e.statement.Shape.Conjuncts {
		if p := conjunct.Predicate; p != nil && slices.Contains(ranges, p.Op) {
			if source, column := e.statement.Column(p.Column); column != nil && e.statement.Source(source).OID == table.OID {
				columns = append(columns, column.Name)
			}
		}
	}
	return columns
}

// number runs a query for one number.
func (l *lab) number(ctx context.Context, client vet.Client, sql string) (float64, error) {
	results, err := l.copies.Session.Apply(ctx, vet.Select(client, sql).Within(queryTimeout))
	if err != nil {
		return 0, err
	}
	return results[0].Number()
}
