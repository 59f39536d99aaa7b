package proof

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/internal/catalog"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/parser"
)

const (
	// maxSamples bounds the copies that are kept from one finding to the next.
	maxSamples = 6
	// maxOthers bounds the other executions that are planned again for a table, and
	// maxNeighbours the other findings' cases that share a trial.
	maxOthers     = 200
	maxNeighbours = 100
)

// lab is the work on one database.
type lab struct {
	*Prover
	conn *session
	// noCopies says why nothing can be copied here, or is nil.
	noCopies error

	cases, others []*observe.Observation
	executions    map[*observe.Observation]*execution
	// samples are the present copies, the last used last.
	samples []*sample
	failed  map[*facts.Table]error
	trials  map[string]*trial
	// distinct holds the counted values of columns.
	distinct map[string]float64
}

func (p *Prover) open(ctx context.Context, db *catalog.Database) (*lab, error) {
	server, err := p.Facts.Server(ctx, db)
	if err != nil {
		return nil, err
	}
	l := &lab{
		Prover: p, executions: map[*observe.Observation]*execution{}, failed: map[*facts.Table]error{},
		trials: map[string]*trial{}, distinct: map[string]float64{},
	}
	if l.conn, err = connect(ctx, db); err != nil {
		return nil, err
	}
	switch {
	case server.Standby:
		l.noCopies = errStandby
	case !server.Temp:
		l.noCopies = fmt.Errorf("the observer may not make a temporary sample: GRANT TEMPORARY ON DATABASE %s TO %s",
			parser.QuoteIdentifier(db.Name), parser.QuoteIdentifier(p.Cluster.User()))
	default:
		l.noCopies = l.conn.checkDirect(ctx)
	}
	return l, nil
}

func (l *lab) close() { l.conn.close(l.noCopies == nil) }

func (l *lab) maxRows() float64 { return float64(l.SampleRows) }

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

// sample returns the copy of a table, and makes it if need be.
func (l *lab) sample(ctx context.Context, table *facts.Table) (*sample, error) {
	if s := sampleOf(l.samples, table.Table); s != nil {
		l.samples = append(slices.DeleteFunc(l.samples, func(other *sample) bool { return other == s }), s)
		return s, nil
	}
	if l.noCopies != nil {
		return nil, l.noCopies
	}
	if l.failed[table] == nil {
		s := &sample{table: table}
		if l.failed[table] = l.build(ctx, s); l.failed[table] == nil {
			l.samples = append(l.samples, s)
			return s, nil
		}
		l.drop(ctx, s)
	}
	return nil, l.failed[table]
}

func (l *lab) build(ctx context.Context, s *sample) error {
	if err := copyable(s.table); err != nil {
		return err
	}
	executions := slices.Concat(l.on(ctx, s.table, l.cases, len(l.cases)), l.on(ctx, s.table, l.others, maxOthers))
	if err := vetTable(ctx, s.table, executions); err != nil {
		return err
	}
	s.columns = neededColumns(s.table, executions)
	if s.share = shareOf(s.table, s.columns, l.maxRows()); s.whole() {
		l.Progress(fmt.Sprintf("copying %s", s.table))
	} else {
		l.Progress(fmt.Sprintf("sampling %.2g%% of %s", 100*s.share, s.table))
	}
	if err := s.make(ctx, l.conn, l.maxRows()); err != nil {
		return err
	}
	var texts []string
	for _, e := range executions {
		texts = append(texts, e.text)
	}
	mirror := s.mirror(rangedColumns(s.table, executions), strings.Join(texts, " "))
	return l.conn.transaction(ctx, "COMMIT", func() error { return l.conn.run(ctx, mirror...) })
}

// vetTable checks that reading the table runs no client's code, by any statement that reads it.
func vetTable(ctx context.Context, table *facts.Table, executions []*execution) error {
	err := fmt.Errorf("no recorded statement reads %s", table)
	for _, e := range executions {
		if slices.ContainsFunc(e.tables(), func(t *catalog.Table) bool { return t.OID == table.OID }) {
			if _, err = judge.Vet(ctx, e.statement); err == nil {
				break
			}
		}
	}
	return err
}

func rangedColumns(table *facts.Table, executions []*execution) (columns []string) {
	ranges := []parser.Op{parser.Less, parser.LessEqual, parser.Greater, parser.GreaterEqual, parser.Between}
	for _, e := range executions {
		for _, conjunct := range e.statement.Shape.Conjuncts {
			if p := conjunct.Predicate; p != nil && slices.Contains(ranges, p.Op) {
				if source, column := e.statement.Column(p.Column); column != nil && e.statement.Source(source).OID == table.OID {
					columns = append(columns, column.Name)
				}
			}
		}
	}
	return columns
}

func (l *lab) drop(ctx context.Context, s *sample) {
	_ = l.conn.transaction(ctx, "COMMIT", func() error { return l.conn.run(ctx, s.drop()) })
}

// tidy drops the copies that were used longest ago.
func (l *lab) tidy(ctx context.Context) {
	for ; len(l.samples) > maxSamples; l.samples = l.samples[1:] {
		l.drop(ctx, l.samples[0])
	}
}
