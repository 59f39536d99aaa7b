package model_test

import (
	"math"
	"math/rand/v2"
	"runtime"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/testutil/workload"
)

func heap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// farm is a model of many tables, each with the statistics of even and the x of bent.
type farm struct {
	*model.Model
	random *rand.Rand
	now    time.Time
}

func newFarm(tables int, maxBytes int64) *farm {
	opts := model.DefaultOptions()
	opts.MaxBytes = maxBytes
	f := &farm{model.New(opts), rand.New(rand.NewPCG(1, 1)), time.Unix(1.7e9, 0)}
	table := workload.Database{even()}.Analyze(0)
	for id := range tables {
		table.ID = model.TableID(id)
		f.SetTable(table)
	}
	return f
}

// feed counts a new range, with the given relative error.
func (f *farm) feed(table int, noise float64) {
	low := math.Floor(900 * f.random.Float64())
	high := low + math.Floor(100*f.random.Float64())
	q := where(between("x", low, high))
	q.Relations[0].Table = model.TableID(table)
	rows := 1e3 * (math.Cbrt(high+1) - math.Cbrt(low)) * math.Exp(noise*f.random.NormFloat64())
	f.Learn(model.Feedback{Query: q, Rows: math.Round(rows), Planner: 10 * (high - low + 1), At: f.now})
}

func TestMemoryIsBoundedAndWhatIsInUseStays(t *testing.T) {
	const bound, tables = 2 << 20, 40
	before := heap()
	f := newFarm(tables, bound)
	for table := 1; table < tables; table++ {
		for i := range 400 {
			if f.feed(table, 0); i%50 == 0 {
				f.feed(0, 0)
			}
		}
	}
	if used := heap() - before; f.Bytes() > bound || used > 1.15*bound || used < bound/2 {
		t.Errorf("the model counts %d bytes and holds %.0f, with a bound of %d", f.Bytes(), used, bound)
	}
	if columns := f.Columns(); len(columns) >= tables || columns[0].Table != 0 || columns[0].Support < 290 {
		t.Errorf("%d columns are left, the first %+v", len(columns), columns[0])
	}
}

// BenchmarkThousandColumns gives each of 1,000 columns with full windows one
// feedback a second, so noisy that every one calls for refitting, and then
// brings every fit up to date. An operation is 200 seconds of that.
func BenchmarkThousandColumns(b *testing.B) {
	const columns, seconds = 1000, 200
	before := heap()
	f := newFarm(columns, model.DefaultOptions().MaxBytes)
	run := func(seconds int) {
		for range seconds {
			for table := range columns {
				f.now = f.now.Add(time.Second / columns)
				f.feed(table, 0.1)
			}
		}
		f.Refit(0)
	}
	run(model.DefaultOptions().Window)
	for b.Loop() {
		run(seconds)
	}
	b.ReportMetric(100*b.Elapsed().Seconds()/float64(b.N)/seconds, "%core")
	b.ReportMetric((heap()-before)/(1<<20), "MiB")
	b.ReportMetric(float64(len(f.Columns())), "columns")
}

// BenchmarkLearn is the cost of an observation, fitting included, at 100 and at 50,000 a second.
func BenchmarkLearn(b *testing.B) {
	for _, kind := range []struct {
		name    string
		queries workload.Generator
	}{
		{"lookup", workload.On("orders", workload.Equal, "id")},
		{"range", workload.On("orders", workload.Fitting, "total")},
		{"set", workload.On("orders", workload.Fitting, "quantity weight total")},
		{"join", workload.Joining(map[string]string{"customers": "points age", "orders": "total"}, workload.Anywhere, 3, "orders.customer_id=customers.id")},
	} {
		for _, gap := range []time.Duration{10 * time.Millisecond, 20 * time.Microsecond} {
			b.Run(kind.name+"/every="+gap.String(), func(b *testing.B) {
				h := start(b, shop())
				observations, i := h.draw(kind.queries, 2000), 0
				for b.Loop() {
					f := observations[i%len(observations)]
					h.now, i = h.now.Add(gap), i+1
					f.At = h.now
					h.Learn(f)
				}
			})
		}
	}
}
