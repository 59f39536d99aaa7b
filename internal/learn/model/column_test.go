package model_test

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/testutil/workload"
	"github.com/pgfeedback/pgfeedback/synopsis/kinds"
)

func TestEachFormOfFeedbackCorrectsRanges(t *testing.T) {
	point := func(i int) float64 { return math.Floor(1000 * math.Pow(float64(i)/150, 2)) }
	for name, filter := range map[string]func(i int) model.Filter{
		"equality": func(i int) model.Filter { return in("x", point(i)) },
		"in":       func(i int) model.Filter { return in("x", point(i), point(i)+1, point(i)+2) },
		"range":    func(i int) model.Filter { return between("x", point(i), point(i)+40) },
		"from":     func(i int) model.Filter { f := between("x", point(i), 0); f.High = nil; return f },
		"up to":    func(i int) model.Filter { f := between("x", 0, point(i)); f.Low = nil; return f },
	} {
		t.Run(name, func(t *testing.T) {
			h := stale(t, bent())
			for _, i := range h.random.Perm(150) {
				h.run(where(filter(i)))
			}
			for _, f := range []model.Filter{between("x", 3, 17), between("x", 100, 250), between("x", 600, 900)} {
				h.knows(where(f), 1.4)
			}
		})
	}
}

func TestNullFeedbackAlsoCorrectsTheRest(t *testing.T) {
	h := stale(t, numbers(workload.Integer, func(i int) (x, y float64) {
		return []float64{float64(i / 10), math.NaN(), math.NaN(), math.NaN()}[i%4], 0
	}))
	h.run(where(model.Filter{Column: "x", Op: model.IsNull}))
	h.believes(where(model.Filter{Column: "x", Op: model.NotIn}), 2500, 1.1)
	h.believes(where(between("x", 0, 399)), 1000, 1.1)
}

func TestFeedbackThatAgreesChangesNothing(t *testing.T) {
	for _, f := range []model.Filter{in("x", 5), in("x", 5, 700), between("x", 10, 20), between("x", 990, 5000), {Column: "x", Op: model.IsNull}} {
		h := start(t, workload.Database{even()})
		h.run(where(f))
		h.knows(where(between("x", 300, 599)), 1.02)
	}
}

func TestRangesAreLearnedBeyondBothEndsOfTheHistogram(t *testing.T) {
	h := stale(t, numbers(workload.Integer, func(i int) (x, y float64) { return float64(i*3/10 - 1000), 0 }))
	h.train(rangesOnX, 100)
	h.knows(where(between("x", -800, -650)), 1.1)
	h.knows(where(between("x", 1500, 1720)), 1.1)
	h.reaches(rangesOnX, 1.1, 1.6)
}

func TestAColumnWithoutStatisticsIsLearnedFromRangesAlone(t *testing.T) {
	h := start(t, workload.Database{bent()})
	h.catalog[0].Columns[1].Stats = nil
	h.tell(0)
	h.train(rangesOnX, 200)
	h.reaches(rangesOnX, 1.1, 1.6)
}

func TestHeavyValuesAreKeptExactly(t *testing.T) {
	h := stale(t, numbers(workload.Integer, func(i int) (x, y float64) { return []float64{float64(i / 10), 500}[i%2], 0 }),
		func(o *model.Options) { o.Window = 32 })
	h.run(where(in("x", 500)))
	h.train(rangesOnX, 200) // Many times the window.
	picture, _ := h.Picture(0, "x")
	if heavy := picture.Learned.Heavy; len(heavy) == 0 || heavy[0].Value.Num != 500 || math.Abs(heavy[0].Rows-5005) > 1e-6 {
		t.Errorf("heavy values are %v, want first 500 with 5005 rows", heavy)
	}
	h.knows(where(between("x", 499, 501)), 1.01)
	h.knows(where(between("x", 501, 510)), 1.3)
}

func TestLowerBoundsOnlyPushUp(t *testing.T) {
	h := stale(t, bent())
	atLeast := func(f model.Filter, rows float64) {
		feedback := h.feedback(where(f))
		feedback.Rows, feedback.AtLeast = rows, true
		h.Learn(feedback)
	}
	for low := 300.0; low < 400; low += 5 {
		atLeast(between("x", low, low+200), 10)
	}
	h.believes(where(between("x", 310, 499)), 1900, 1.02)

	atLeast(between("x", 0, 9), 1500)
	if got := h.estimate(where(between("x", 0, 9))); got.Rows < 1500 {
		t.Errorf("got %+v after seeing at least 1500 rows", got)
	}
	if got := h.Synopsis(where(between("x", 0, 11))); got.Rows < 1400 {
		t.Errorf("got %+v for a range around at least 1500 rows", got)
	}
}

func TestCategoricalValuesGetEqualityAndLists(t *testing.T) {
	h := start(t, workload.Database{numbers(workload.Text, func(i int) (x, y float64) { return float64(i % 10), 0 })})
	h.db[0] = numbers(workload.Text, func(i int) (x, y float64) { return []float64{77, 77, 77, 77, 77, 77, 88, 88, 1, 2}[i%10], 0 })
	h.run(where(xIs("v77")), where(xIs("v88", "v1")), where(xIs("v1")), where(xIs("v3", "v4")))
	h.believes(where(xIs("v88")), 2000, 1.1)
	h.believes(where(xIs("v77", "v1")), 7000, 1.01)
	h.believes(where(model.Filter{Column: "x", Op: model.NotIn, Values: []model.Value{{Text: "v77"}}}), 4000, 1.3)
	if got := h.Synopsis(where(xIs("v3"))); got.Rows > 10 {
		t.Errorf("got %+v for a value that is gone", got)
	}
}

func TestEveryKindOfSynopsisCanHoldAColumn(t *testing.T) {
	answers := map[float64]bool{}
	for _, kind := range kinds.All() {
		t.Run(string(kind), func(t *testing.T) {
			h := stale(t, bent(), func(o *model.Options) { o.Kind, o.Budget = string(kind), 256 })
			h.train(rangesOnX, 100)
			h.reaches(rangesOnX, 1.1, 5) // The probabilistic wavelets are noisy by design.
			checkRanges(t, h.Model, h.random, 1000)
			answers[float64(h.Synopsis(where(between("x", 123, 456))).Rows)] = true
		})
	}
	if len(answers) < 4 {
		t.Errorf("the kinds gave only %d different answers: the setting has no effect", len(answers))
	}
}

// checkRanges widens ranges on x, within about ±reach, that were never observed.
func checkRanges(t *testing.T, m *model.Model, r *rand.Rand, reach float64) {
	t.Helper()
	for range 20 {
		low := reach * (2*r.Float64() - 1)
		high, before := low+reach*0.0031, 0.0
		for range 12 {
			rows := float64(m.Synopsis(where(between("x", low, high))).Rows)
			if !(rows >= max(before*(1-1e-6), 1)) || math.IsInf(rows, 0) {
				t.Fatalf("%g to %g has %g rows, a range inside it %g", low, high, rows, before)
			}
			low, high, before = low-(high-low)*r.Float64(), high+(high-low)*r.Float64(), rows
		}
	}
}

func TestNoFeedbackCanMakeAnEstimateAbsurd(t *testing.T) {
	for seed := range uint64(60) {
		r := rand.New(rand.NewPCG(seed, 0))
		a := arbitrary{r, []float64{1e-9, 10, 1e6, 1e18, 1e300}[seed%5]}
		m := model.New(model.DefaultOptions())
		for step := range 80 {
			if step%30 == 0 {
				m.SetTable(a.table(0))
				m.SetTable(a.table(1))
			}
			if r.IntN(20) == 0 {
				m.Wrote(0, a.count(), a.count(), a.count())
			}
			f := model.Feedback{Query: a.query(), Rows: a.count(), Planner: a.count(), AtLeast: r.IntN(6) == 0}
			for _, e := range []model.Estimate{m.Learn(f), m.Synopsis(a.query())} {
				if !(e.Rows >= 0) || math.IsInf(float64(e.Rows), 0) {
					t.Fatalf("seed %d, step %d: got %+v", seed, step, e)
				}
			}
		}
		m.Refit(0)
		if a.reach > 100 && a.reach < 1e15 {
			checkRanges(t, m, r, a.reach)
		}
		reload(t, save(t, m, entries{}))
	}
}

// arbitrary draws statistics and feedback that contradict one another.
type arbitrary struct {
	*rand.Rand
	reach float64
}

func (a arbitrary) number() float64 { return a.reach * float64(a.IntN(41)-20) / 20 }

func (a arbitrary) count() float64 {
	return []float64{0, 1, 2, 1e30, math.Floor(math.Exp(14 * a.Float64())), 500}[a.IntN(6)]
}

func (a arbitrary) values(n int) (values []model.Value) {
	for range a.IntN(n) {
		if v := (model.Value{Num: a.number()}); !slices.Contains(values, v) {
			values = append(values, v)
		}
	}
	return values
}

func (a arbitrary) table(id model.TableID) model.Table {
	t := model.Table{ID: id, PlannerRows: a.count(), LiveRows: a.count(), Modified: a.count()}
	for i, name := range []string{"x", "y", "z"} {
		c := model.Column{Name: name, Kind: []model.Kind{model.Continuous, model.Discrete}[(i+int(id))%2], Unique: i == 2 && id == 1}
		if a.IntN(4) > 0 {
			c.Stats = &model.Stats{NullFraction: float64(a.IntN(4)) / 3, Distinct: float64(a.IntN(30) - 1), Common: a.values(5), Bounds: a.values(20)}
			for range c.Stats.Common {
				c.Stats.Frequencies = append(c.Stats.Frequencies, a.Float64()/2)
			}
		}
		t.Columns = append(t.Columns, c)
	}
	return t
}

func (a arbitrary) query() model.Query {
	q := model.Query{Opaque: a.IntN(20) == 0}
	for id := range 1 + a.IntN(4)/3 {
		relation := model.Relation{Table: model.TableID(id)}
		for _, name := range []string{"x", "y", "z"}[:a.IntN(4)] {
			f := between(name, a.number(), a.number())
			if f.Op = model.Op(a.IntN(7) % 4); f.Op != model.Range {
				f.Low, f.High, f.Values = nil, nil, a.values(4)
			} else if a.IntN(3) == 0 {
				f.High = nil
			}
			relation.Filters = append(relation.Filters, f)
		}
		q.Relations = append(q.Relations, relation)
	}
	if len(q.Relations) > 1 {
		q.Joins = []model.Join{{Left: model.ColumnRef{Column: "y"}, Right: model.ColumnRef{Relation: 1, Column: []string{"x", "z"}[a.IntN(2)]}}}
	}
	if a.IntN(6) == 0 {
		q.Groups = []model.ColumnRef{{Column: "y"}, {Column: "z"}}[:1+a.IntN(2)]
	}
	return q
}
