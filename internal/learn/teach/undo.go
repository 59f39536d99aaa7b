package teach

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/observe"
)

// Undo restores the statistics from before the first update, wherever ours are
// still in force. The continuous mode then leaves those tables alone for a day.
func (t *Teacher) Undo(ctx context.Context, selection observe.Selection) (Report, error) {
	return t.undoAll(ctx, selection, "")
}

// undoAll is for the continuous mode if it has a reason.
func (t *Teacher) undoAll(ctx context.Context, selection observe.Selection, reason string) (Report, error) {
	t.turn.Lock()
	defer t.turn.Unlock()
	report := Report{Updates: []Update{}}
	db, s, err := t.open(ctx, selection.Database, true)
	if err != nil {
		return report, err
	}
	defer s.Close()
	for _, r := range t.records.of(db.Name) {
		table, err := t.tableOf(ctx, db, r)
		if err != nil {
			return report, err
		}
		if table == nil || !selection.Covers(db.Name, table.String()) {
			continue
		}
		updates, err := t.undo(ctx, db, s, table, r)
		if err != nil {
			updates = []Update{{Table: table.String(), Outcome: Failed, Reason: s.remedy(err, table)}}
		}
		for _, update := range updates {
			if update.Outcome == Restored {
				update.Reason = reason
			}
			report.Updates = append(report.Updates, update)
			t.audit(db.Name, update, reason != "")
		}
	}
	return report, nil
}

// tableOf reads a record's table; if that was dropped, the record goes too.
func (t *Teacher) tableOf(ctx context.Context, db *catalog.Database, r *record) (*catalog.Table, error) {
	table, err := db.Table(ctx, r.OID, time.Now())
	if errors.Is(err, catalog.ErrNoTable) {
		return nil, t.records.remove(r)
	}
	return table, err
}

// undo restores a table's columns and size in one transaction.
func (t *Teacher) undo(ctx context.Context, db *catalog.Database, s *session, table *catalog.Table, r *record) (updates []Update, err error) {
	defer s.Rollback()
	columns, names := r.columnsIn(table)
	now, err := s.lock(ctx, table, names...)
	if err != nil {
		return nil, err
	}
	var steps []step
	for _, column := range columns {
		if saved := r.saved(column); r.ours(column, now.Rows[column.Name]) {
			steps = append(steps, columnSteps(table, column.Name, saved.Previous)...)
			updates = append(updates, Update{
				Table: table.String(), Column: column.Name, Outcome: Restored, InForce: true,
				Before: now.Rows[column.Name].summary(), After: saved.Previous.summary(),
			})
		}
	}
	var previous *size
	if slices.Contains(r.Sizes, now.Size) {
		previous = &r.PreviousSize
	}
	if len(steps) > 0 || previous != nil {
		if err := s.write(ctx, table, append(steps, sizeSteps(table, previous)...)...); err != nil {
			return nil, err
		}
		if err := s.Commit(ctx); err != nil {
			return nil, err
		}
		db.Invalidate()
	}
	// The marks stay: a printed script may yet be run.
	return append(updates, r.replaced(table, now)...), t.records.update(db.Name, table, func(r *record) {
		for i := range r.Columns {
			r.Columns[i].Taught = false
		}
		r.Baseline, r.Paused = nil, time.Now().Add(pause)
	})
}
