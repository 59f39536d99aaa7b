package teach

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/catalog"
	"github.com/pgfeedback/pgfeedback/observe"
)

// Undo restores the statistics from before the first lesson, wherever ours are
// still in force. The continuous mode then leaves those tables alone for a day.
func (t *Teacher) Undo(ctx context.Context, selection observe.Selection) (Report, error) {
	return t.undoAll(ctx, selection, "")
}

// undoAll is for the continuous mode if it has a reason.
func (t *Teacher) undoAll(ctx context.Context, selection observe.Selection, reason string) (Report, error) {
	t.turn.Lock()
	defer t.turn.Unlock()
	report := Report{Lessons: []Lesson{}}
	db, s, err := t.open(ctx, selection.Database, true)
	if err != nil {
		return report, err
	}
	defer s.close()
	for _, r := range t.records.of(db.Name) {
		table, err := t.tableOf(ctx, db, r)
		if err != nil {
			return report, err
		}
		if table == nil || !selection.Covers(db.Name, table.String()) {
			continue
		}
		lessons, err := t.undo(ctx, db, s, table, r)
		if err != nil {
			lessons = []Lesson{{Table: table.String(), Outcome: Failed, Reason: s.remedy(err, table)}}
		}
		for _, lesson := range lessons {
			if lesson.Outcome == Restored {
				lesson.Reason = reason
			}
			report.Lessons = append(report.Lessons, lesson)
			t.audit(db.Name, lesson, reason != "")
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
func (t *Teacher) undo(ctx context.Context, db *catalog.Database, s *session, table *catalog.Table, r *record) (lessons []Lesson, err error) {
	defer s.rollback()
	columns, names := r.columnsIn(table)
	now, err := s.lock(ctx, table, names...)
	if err != nil {
		return nil, err
	}
	var steps []step
	for _, column := range columns {
		if saved := r.saved(column); r.ours(column, now.Rows[column.Name]) {
			steps = append(steps, columnSteps(table, column.Name, saved.Previous)...)
			lessons = append(lessons, Lesson{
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
		if err := vetTypes(ctx, db, columns); err != nil {
			return nil, err
		}
		if err := s.write(ctx, append(steps, sizeSteps(table, previous)...)...); err != nil {
			return nil, err
		}
		if err := s.finish("COMMIT"); err != nil {
			return nil, err
		}
		db.Invalidate()
	}
	// The marks stay: a printed script may yet be run.
	return append(lessons, r.replaced(table, now)...), t.records.update(db.Name, table, func(r *record) {
		for i := range r.Columns {
			r.Columns[i].Taught = false
		}
		r.Baseline, r.Paused = nil, time.Now().Add(pause)
	})
}

// vetTypes fails if reading a column's values could run a client's code. Undoing
// plans nothing, so no other hazard stands in its way.
func vetTypes(ctx context.Context, db *catalog.Database, columns []*catalog.Column) error {
	hazards, err := db.Hazards(ctx, time.Now())
	if err == nil && slices.ContainsFunc(columns, func(c *catalog.Column) bool { return slices.Contains(hazards.TypeOIDs, c.Type.OID) }) {
		return errors.New("a column's type now calls a user's function, which must not run with pgfeedback's rights: ANALYZE ends the lesson")
	}
	return err
}
