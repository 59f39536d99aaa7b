package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"os"
	"path/filepath"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/model"
	"github.com/pgfeedback/pgfeedback/internal/model/workload"
)

// result is one scenario's q-errors on its test queries.
type result struct {
	Name string
	Goal workload.Errors
	// Planner is PostgreSQL at its default statistics target and Largest at 10,000.
	// Extended is zero where extended statistics have nothing to cover.
	Planner, Largest, Extended workload.Errors
	// Curve ends with all feedbacks. If Shifts is set it counts those after the shift.
	Curve  []checkpoint
	Shifts bool
}

type checkpoint struct {
	Feedbacks        int
	Learned, Nearest workload.Errors
}

var checkpoints = []int{0, 3, 10, 30, 100, 300}

// result runs a scenario, unless an earlier run has left its result.
func (b *bench) result(ctx context.Context, s *workload.Scenario) (r result, err error) {
	if b.keep == "" {
		return b.run(ctx, s)
	}
	file := filepath.Join(b.keep, fmt.Sprintf("%s-%d-%d-%d.json", s.Name, b.seed, b.tests, b.orders))
	kept, err := os.ReadFile(file)
	if !errors.Is(err, fs.ErrNotExist) {
		err = errors.Join(err, json.Unmarshal(kept, &r))
		return r, err
	}
	if r, err = b.run(ctx, s); err != nil {
		return r, err
	}
	if kept, err = json.Marshal(r); err != nil {
		return r, err
	}
	return r, errors.Join(os.MkdirAll(b.keep, 0o755), os.WriteFile(file, kept, 0o644))
}

func (b *bench) run(ctx context.Context, s *workload.Scenario) (r result, err error) {
	if err := b.start(ctx); err != nil {
		return r, err
	}
	log.Print(s.Name)
	train, recovery, test := s.Split(b.seed, b.tests)
	r = result{Name: s.Name, Goal: s.Goal, Shifts: s.Shifts()}
	if r.Largest, err = b.rival(ctx, s, test, largestTarget); err != nil {
		return r, err
	}
	if len(s.Extended) > 0 {
		if r.Extended, err = b.rival(ctx, s, test, extended); err != nil {
			return r, err
		}
	}
	db, err := b.create(ctx, s, slices.Concat(train, recovery, test), defaultTarget)
	if err != nil {
		return r, err
	}
	p, err := b.serve(ctx, db)
	if err != nil {
		return r, err
	}
	defer p.stop()
	t := &trial{product: p}
	if s.Shifts() {
		if err := t.learnThenShift(ctx, train); err != nil {
			return r, err
		}
		train = recovery
	}
	err = t.climb(ctx, train, test, &r)
	return r, err
}

// rival scores PostgreSQL with better statistics, taken at the same moment of the data's history.
func (b *bench) rival(ctx context.Context, s *workload.Scenario, test []model.Feedback, kind statistics) (workload.Errors, error) {
	db, err := b.create(ctx, s, test, kind)
	if err == nil {
		err = db.shift(ctx)
	}
	if err != nil {
		return workload.Errors{}, err
	}
	queries := make([]model.Query, len(test))
	for i, f := range test {
		queries[i] = f.Query
	}
	rows, err := db.plan(ctx, queries)
	if err != nil {
		return workload.Errors{}, err
	}
	return workload.Score(test, rows), nil
}

// trial gives pgfeedback and the baseline the same feedback.
type trial struct {
	*product
	known []point
}

func (t *trial) learn(ctx context.Context, feedbacks []model.Feedback) error {
	points, err := t.db.locate(ctx, feedbacks)
	t.known = append(t.known, points...)
	return errors.Join(err, t.train(ctx, feedbacks))
}

func (t *trial) learnThenShift(ctx context.Context, feedbacks []model.Feedback) error {
	if err := t.learn(ctx, feedbacks); err != nil {
		return err
	}
	// Asking for an estimate waits until the learner has caught up.
	if _, _, err := t.estimate(ctx, feedbacks[:1]); err != nil {
		return err
	}
	return t.db.shift(ctx)
}

// climb trains in steps, and tests after each.
func (t *trial) climb(ctx context.Context, train, test []model.Feedback, r *result) error {
	points, err := t.db.locate(ctx, test)
	if err != nil {
		return err
	}
	done := 0
	for _, n := range append(slices.DeleteFunc(slices.Clone(checkpoints), func(n int) bool { return n >= len(train) }), len(train)) {
		if err := t.learn(ctx, train[done:n]); err != nil {
			return err
		}
		planner, learned, err := t.estimate(ctx, test)
		if err != nil {
			return err
		}
		baseline := make([]float64, len(test))
		for i, p := range points {
			baseline[i] = nearest(t.known, p, planner[i])
		}
		r.Planner, done = workload.Score(test, planner), n
		r.Curve = append(r.Curve, checkpoint{n, workload.Score(test, learned), workload.Score(test, baseline)})
	}
	return nil
}
