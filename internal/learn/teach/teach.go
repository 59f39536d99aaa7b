// Package teach writes what the model has learned of a column into PostgreSQL
// 18's own statistics, and takes it back. docs/teach.md is the manual.
//
// The observer drafts an update and reads all that it can; the role with MAINTAIN
// only writes and replans.
// What an update replaces is durable in the store before it is written.
//
// A Teacher is safe for concurrent use; requests take turns.
package teach

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/observe"
)

// firstVersion is the server_version_num that brought pg_restore_attribute_stats.
const firstVersion = 180000

// Teacher teaches the planner from one Observer's models.
type Teacher struct {
	opts     Options
	observer *observe.Observer
	logger   *slog.Logger
	records  *records
	// unstored holds the recent questions if the store may not hold their values.
	unstored *journal
	// turn admits one request at a time.
	turn sync.Mutex
	stop func()
}

// Open loads the saved updates and keeps them from the observer's models. Call it
// before the observer is given any batch.
func Open(observer *observe.Observer, opts Options, logger *slog.Logger) (*Teacher, error) {
	records, err := loadRecords(observer.Store())
	if err != nil {
		return nil, fmt.Errorf("read the saved statistics: %w", err)
	}
	t := &Teacher{opts: opts, observer: observer, logger: logger, records: records, stop: func() {}}
	observer.FilterStats(records.evidence)
	if observer.Mask() != nil {
		t.unstored = newJournal()
		observer.Follow(func(observations []observe.Observation) {
			for _, o := range observations {
				t.unstored.add(o)
			}
		})
	}
	if len(opts.Continuous) > 0 {
		return t, t.startAutomatic()
	}
	return t, nil
}

// Close ends the continuous mode and waits for the request under way.
func (t *Teacher) Close() {
	t.stop()
	t.turn.Lock()
	defer t.turn.Unlock()
}

// mode is what is done with a proposal.
type mode uint8

const (
	previewing mode = iota
	scripting
	applying
	continuing
)

// Preview tells what Apply would try. It changes nothing.
func (t *Teacher) Preview(ctx context.Context, selection observe.Selection) (Report, error) {
	return t.teach(ctx, selection, previewing)
}

// Script is Preview with the SQL. It saves the present statistics, so that Undo
// works after the script has run.
func (t *Teacher) Script(ctx context.Context, selection observe.Selection) (Report, error) {
	if t.observer.Mask() != nil {
		return Report{}, Refusal("a script would show values that store.hide_values hides: use --apply")
	}
	return t.teach(ctx, selection, scripting)
}

// Apply writes each update that the planner bears out.
func (t *Teacher) Apply(ctx context.Context, selection observe.Selection) (Report, error) {
	return t.teach(ctx, selection, applying)
}

// open checks that a database can be taught, and connects the writing role if asked to.
func (t *Teacher) open(ctx context.Context, database string, writing bool) (*catalog.Database, *session, error) {
	cluster, err := t.observer.Cluster()
	if err != nil {
		return nil, nil, err
	}
	db := cluster.Database(database)
	server, err := db.Server(ctx)
	switch {
	case err != nil:
		return nil, nil, err
	case server.Version < firstVersion:
		return nil, nil, Refusal(fmt.Sprintf("this server is PostgreSQL %d, and teaching needs pg_restore_attribute_stats, which came with PostgreSQL 18: "+
			"use the fixes in \"pgfeedback report\" instead", server.Version/10000))
	case server.Standby:
		return nil, nil, Refusal("this server is a standby, whose statistics come from its primary and cannot be written: " +
			"teach the primary, or run the fixes in \"pgfeedback report\" there")
	case !writing:
		return db, nil, nil
	case t.opts.Upstream == "":
		return nil, nil, Refusal("no role is set that may write statistics. " + Setup)
	}
	s, err := connect(ctx, t.opts.Upstream, db)
	return db, s, err
}

// pass is one request's way through a database's tables.
type pass struct {
	*Teacher
	mode    mode
	db      *catalog.Database
	session *session
	journal *journal
	report  Report
}

func (t *Teacher) teach(ctx context.Context, selection observe.Selection, how mode) (_ Report, err error) {
	t.turn.Lock()
	defer t.turn.Unlock()
	c := &pass{Teacher: t, mode: how, report: Report{Updates: []Update{}}}
	if c.db, c.session, err = t.open(ctx, selection.Database, how >= applying); err != nil {
		return Report{}, err
	}
	if c.session != nil {
		defer c.session.Close()
	}
	columns, err := t.observer.Columns()
	if err != nil {
		return Report{}, err
	}
	var tables []string
	byTable := map[string][]observe.LearnedColumn{}
	for _, column := range columns {
		if selection.Covers(column.Database, column.TableName) {
			tables, byTable[column.TableName] = append(tables, column.TableName), append(byTable[column.TableName], column)
		}
	}
	slices.Sort(tables)
	tables = slices.Compact(tables)
	if c.journal, err = t.journalOf(c.db.Name, tables); err != nil {
		return Report{}, err
	}
	for _, table := range tables {
		if err := c.teachTable(ctx, byTable[table]); err != nil {
			return Report{}, err
		}
	}
	if how == scripting {
		c.report.Script = scriptHeader + cmp.Or(c.report.Script, "\n-- No column is expected to improve.\n")
	}
	return c.report, nil
}

func (c *pass) teachTable(ctx context.Context, columns []observe.LearnedColumn) error {
	c.db.Invalidate()
	since := time.Now()
	table, err := c.db.Table(ctx, uint32(columns[0].Table), since)
	if errors.Is(err, catalog.ErrNoTable) {
		return nil
	}
	if err != nil {
		return err
	}
	s := &subject{db: c.db, table: table, model: c.observer.Model(c.db.Name, table), mask: c.observer.Mask()}
	if err = teachable(ctx, s); err == nil {
		s.bound, err = c.bind(ctx, c.journal.about(c.db.Name, columns[0].TableName), since)
	}
	if err != nil {
		return c.conclude(ctx, &proposal{subject: s, Update: Update{Table: table.String()}}, err)
	}
	// The worst column goes first, since it may be all that is wrong with the others' queries.
	slices.SortStableFunc(columns, func(a, b observe.LearnedColumn) int { return cmp.Compare(b.PlannerQError, a.PlannerQError) })
	for _, learned := range columns {
		d := &proposal{subject: s, column: table.Column(learned.Column), Update: Update{Table: table.String(), Column: learned.Column}}
		if d.column == nil || d.column.Type.Class() == value.Other {
			continue
		}
		if err := c.conclude(ctx, d, c.teachColumn(ctx, d)); err != nil {
			return err
		}
	}
	return nil
}

func teachable(ctx context.Context, s *subject) error {
	switch {
	case s.table.Children || s.table.Kind == catalog.Partitioned:
		return declined("the planner estimates each partition or child by its own statistics, and a count through the parent does not tell them apart")
	case s.table.RowSecurity:
		return declined("row-level security hides the table's statistics, so they could not be saved")
	}
	_, err := plannedSize(ctx, s.db, s.table)
	return err
}

func (c *pass) teachColumn(ctx context.Context, d *proposal) error {
	if err := c.prepare(ctx, d); err != nil || c.mode == previewing {
		return err
	}
	if c.mode >= applying {
		return c.apply(ctx, c.session, d)
	}
	err := c.remember(d, d.seen)
	if err == nil {
		c.report.Script += scriptBlock(&d.Update, d.steps(d.final, d.seen))
	}
	return err
}

// conclude reports a proposal. It returns only an error that ends the whole request.
func (c *pass) conclude(ctx context.Context, d *proposal, err error) error {
	if _, lost := errors.AsType[*catalog.ConnectError](err); lost || (err != nil && ctx.Err() != nil) {
		return err
	}
	tried := d.Outcome != ""
	if _, isDeclined := errors.AsType[declined](err); isDeclined {
		d.Outcome, d.Reason = Declined, err.Error()
	} else if err != nil {
		if d.Outcome, d.Reason = Failed, err.Error(); tried && c.session != nil {
			d.Reason = c.session.remedy(err, d.table)
		}
	}
	if c.mode >= applying && (tried || d.Outcome == Failed) {
		c.audit(c.db.Name, d.Update, c.mode == continuing)
	}
	c.report.Updates = append(c.report.Updates, d.Update)
	return nil
}
