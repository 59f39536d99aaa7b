package teach

import (
	"context"
	"fmt"
	"slices"
	"time"
)

// apply writes a Proposed proposal in one transaction, and leaves it Taught if the
// planner bears it out. The check is written first, so that the held-out trials
// are new to it; what is committed has learned from them too.
func (t *Teacher) apply(ctx context.Context, s *session, d *proposal) (err error) {
	if d.others, _, err = plannable(ctx, d.db, d.others); err != nil {
		return err
	}
	if d.fitted, _, err = plannable(ctx, d.db, d.fitted); err != nil {
		return err
	}
	defer s.Rollback()
	now, err := s.lock(ctx, d.table, d.column.Name)
	if err != nil {
		return err
	}
	if err := t.remember(d, now); err != nil {
		return err
	}
	all, held, own := slices.Concat(d.heldOut, d.fitted, d.others), len(d.heldOut), len(d.heldOut)+len(d.fitted)
	before, err := replan(ctx, s, all)
	if err != nil {
		return err
	}
	after, err := d.try(ctx, s, d.check, now, d.heldOut)
	if err != nil {
		return err
	}
	d.HeldOut = compare(d.heldOut, before[:held], after, true)
	if shortfall := d.HeldOut.shortfall(); shortfall != "" {
		return verdict(shortfall)
	}
	if after, err = d.try(ctx, s, d.final, now, all); err != nil {
		return err
	}
	d.Others = compare(d.others, before[own:], after[own:], true)
	for _, reason := range []string{harm(all[:own], before, after), harm(d.others, before[own:], after[own:])} {
		if reason != "" {
			return verdict(reason)
		}
	}
	return t.commit(ctx, s, d, now)
}

// verdict is the error of an update that was written, judged and rolled back.
func verdict(reason string) error { return declined("rolled back: " + reason) }

// try writes a row and replans trials under it.
func (d *proposal) try(ctx context.Context, s *session, r *row, now *state, bound []*boundExecution) ([]float64, error) {
	if err := s.write(ctx, d.table, d.steps(r, now)...); err != nil {
		return nil, err
	}
	return replan(ctx, s, bound)
}

// remember saves durably what the proposal would replace, and how to recognise it.
func (t *Teacher) remember(d *proposal, now *state) error {
	err := t.records.update(d.db.Name, d.table, func(r *record) {
		r.expect(d.column, now.Rows[d.column.Name], d.complete(d.final, now))
		if taught := d.size(now); taught != nil {
			r.expectSize(now.Size, *taught)
		}
	})
	if err != nil {
		return fmt.Errorf("save the previous statistics: %w", err)
	}
	return nil
}

func (t *Teacher) commit(ctx context.Context, s *session, d *proposal, before *state) error {
	written, err := readState(ctx, s, d.table, d.column.Name)
	if err != nil {
		return err
	}
	if !t.records.get(d.db.Name, d.table.OID).ours(d.column, written.Rows[d.column.Name]) {
		return fmt.Errorf("pg_stats does not show what was written for %s, so it could not be undone", d.column.Name)
	}
	if err := s.Commit(ctx); err != nil {
		return fmt.Errorf("commit: %w", err)
	}
	d.db.Invalidate()
	d.Outcome, d.Before = Taught, before.Rows[d.column.Name].summary()
	// Undo goes by the marks, which are safe already; this serves the continuous mode.
	err = t.records.update(d.db.Name, d.table, func(r *record) {
		now := time.Now()
		if !r.watched(now) {
			r.Baseline = newBaseline(d.bound, now)
		}
		r.saved(d.column).Taught, r.Written, r.Paused = true, now, time.Time{}
	})
	if err != nil {
		t.logger.Warn("an update was committed, but its time could not be saved", "table", d.Table, "error", err)
	}
	return nil
}
