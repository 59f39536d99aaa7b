package main

import (
	"context"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/testutil/workload"
)

// estimator names a source of estimates. Learners are scored at each checkpoint.
type estimator struct {
	name string
	// observations is how many it had learned from; numbers is its storage, if not the default.
	observations, numbers int
}

// The learners. PostgreSQL's own estimates go by their statistics.
const (
	inProcess    = "pgfeedback"
	throughProxy = "pgfeedback, through the proxy"
	paper        = "König and Weikum"
)

// early is the checkpoint that the tables show beside the last.
const early = 50

var checkpoints = []int{0, 3, 10, early, 100, 300}

// result is one scenario's test queries and the estimates for them, over all seeds.
type result struct {
	scenario    *workload.Scenario
	checkpoints []int
	test        []model.Feedback
	// sql has the test queries' text.
	sql       []string
	estimates map[estimator][]float64
}

func newResult(s *workload.Scenario) *result {
	observations := s.Observations
	if s.Shifts() {
		observations = workload.Recovery
	}
	earlier := slices.DeleteFunc(slices.Clone(checkpoints), func(n int) bool { return n >= observations })
	return &result{scenario: s, checkpoints: append(earlier, observations), estimates: map[estimator][]float64{}}
}

func (r *result) last() int { return r.checkpoints[len(r.checkpoints)-1] }

func (r *result) add(e estimator, rows ...float64) { r.estimates[e] = append(r.estimates[e], rows...) }

// learner is an estimator that takes feedback.
type learner interface {
	learn([]model.Feedback)
	// estimate is given no count.
	estimate(q model.Query, planner float64) float64
}

// climb trains a learner in steps, and tests it after each of the given checkpoints.
func (r *result) climb(e estimator, l learner, rec *recording, checkpoints ...int) {
	for _, n := range checkpoints {
		l.learn(rec.Train.Feedback[e.observations:n])
		e.observations = n
		for _, f := range rec.Test {
			r.add(e, math.Round(l.estimate(f.Query, f.Planner)))
		}
	}
}

func (b *bench) run(ctx context.Context, s *workload.Scenario, seed uint64, r *result) error {
	rec, err := b.recording(ctx, s, seed)
	if err != nil {
		return err
	}
	for _, f := range rec.Test {
		r.test = append(r.test, f)
		r.sql = append(r.sql, s.DB.SQL(f.Query))
		r.add(estimator{name: string(defaultTarget)}, f.Planner)
	}
	for _, kind := range slices.Sorted(maps.Keys(rec.Rivals)) {
		r.add(estimator{name: string(kind)}, rec.Rivals[kind]...)
	}
	r.climb(estimator{name: inProcess}, newOwnModel(rec, model.DefaultOptions()), rec, r.checkpoints...)
	if b.rivals {
		for _, variant := range variants {
			r.climb(estimator{name: variant.name}, newNeighbours(rec.Train.Tables, variant), rec, r.checkpoints...)
		}
	}
	if b.rivals && oneColumn(rec.Test) {
		r.climb(estimator{name: paper}, newSplines(rec.Train.Tables, model.DefaultOptions().Budget), rec, r.checkpoints...)
		r.varyStorage(rec)
	}
	if b.proxy {
		return b.runProxy(ctx, s, rec, r)
	}
	return nil
}

// oneColumn reports whether each query counts one table's rows under one filter.
func oneColumn(test []model.Feedback) bool {
	return !slices.ContainsFunc(test, func(f model.Feedback) bool {
		return len(f.Query.Relations) > 1 || len(f.Query.Groups) > 0 || len(f.Query.Relations[0].Filters) > 1
	})
}

var (
	// budgets are in stored numbers, of bytesPerNumber each.
	budgets = []int{16, 32, 64, 128, 256, 1024}
	// compactions are the model's default, and the histograms that compete with it.
	compactions = []string{"spline-greedy-merge", "v-optimal", "equi-depth"}
)

const bytesPerNumber = 8

// varyStorage scores a column's learners at each budget.
func (r *result) varyStorage(rec *recording) {
	for _, budget := range budgets {
		for _, kind := range compactions {
			opts := model.DefaultOptions()
			opts.Kind = kind
			opts.Budget = budget
			r.climb(estimator{name: kind, numbers: budget}, newOwnModel(rec, opts), rec, r.last())
		}
		r.climb(estimator{name: paper, numbers: budget}, newSplines(rec.Train.Tables, budget), rec, r.last())
	}
}

// ownModel is pgfeedback's model. Unlike the other learners it also gets the
// feedback from before a shift, and has to find out that this is outdated.
type ownModel struct {
	*model.Model
	now time.Time
}

// pace is the time from one observation to the next.
const pace = 10 * time.Millisecond

func newOwnModel(rec *recording, opts model.Options) *ownModel {
	m := &ownModel{Model: model.New(opts), now: time.Date(2025, 6, 1, 0, 0, 0, 0, time.UTC)}
	for _, table := range rec.Before.Tables {
		m.SetTable(table)
	}
	m.learn(rec.Before.Feedback)
	for _, table := range rec.Train.Tables {
		m.SetTable(table)
	}
	return m
}

// learn ends with the refit that "estimate --wait" waits for.
func (m *ownModel) learn(feedback []model.Feedback) {
	for _, f := range feedback {
		m.now = m.now.Add(pace)
		f.At = m.now
		m.Learn(f)
	}
	m.Refit(0)
}

func (m *ownModel) estimate(q model.Query, planner float64) float64 {
	return float64(m.Estimate(q, planner).Rows)
}
