package model_test

import (
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/testutil/workload"
)

// quantiles gives a column's value for each part of its rows, from 0 to below 1.
type quantiles func(part float64) float64

func evenly(low, high float64) quantiles {
	return func(part float64) float64 { return low + (high-low)*part }
}

// changed has the statistics of one column, and the data of another.
func changed(t *testing.T, kind workload.Type, analyzed, now quantiles) *harness {
	table := func(value quantiles) *workload.Table {
		return numbers(kind, func(i int) (x, y float64) { return math.Floor(value(float64(i) / 10_000)), 0 })
	}
	h := start(t, workload.Database{table(analyzed)})
	h.db[0] = table(now)
	return h
}

func upTo(x float64) model.Filter   { return model.Filter{Column: "x", High: &model.Bound{At: x}} }
func onFrom(x float64) model.Filter { return model.Filter{Column: "x", Low: &model.Bound{At: x}} }

func TestOpenEndsPutNoRowsBeyondTheStatistics(t *testing.T) {
	forms := map[string]func(float64) model.Filter{
		"up to": upTo, "from": onFrom, "from zero": func(x float64) model.Filter { return between("x", 0, x) },
	}
	for _, power := range []float64{0.4, 3} {
		for name, filter := range forms {
			t.Run(fmt.Sprint(name, " ", power), func(t *testing.T) {
				salary := evenly(30_000, 160_000)
				h := changed(t, workload.Integer, salary, func(part float64) float64 { return salary(math.Pow(part, power)) })
				for i := range 30 {
					h.run(where(filter(math.Floor(45_000 + 100_000*h.random.Float64()))))
					if i%10 == 2 {
						h.believes(where(upTo(29_000)), 0, 2)
						h.believes(where(onFrom(161_000)), 0, 2)
					}
				}
				h.knows(where(between("x", 70_000, 110_000)), 1.1)
			})
		}
	}
}

func TestRowsThatACountMissesLieBeyondItsBound(t *testing.T) {
	h := changed(t, workload.Integer, evenly(30_000, 90_000), evenly(30_000, 160_000))
	h.run(where(upTo(60_000)), where(upTo(100_000)))
	h.knows(where(between("x", 110_000, 140_000)), 1.3)
	h.believes(where(upTo(29_000)), 0, 2)
	h.believes(where(onFrom(180_000)), 0, 2)
	if picture, _ := h.Picture(0, "x"); picture.ShownLow != 30_000 || picture.ShownHigh != 100_000 {
		t.Errorf("rows are shown from %g to %g, want from 30000 to 100000 and the rest as a guess", picture.ShownLow, picture.ShownHigh)
	}
}

func TestAGuessStopsAtZeroUnlessARowLiesBelow(t *testing.T) {
	h := changed(t, workload.Integer, evenly(30_000, 160_000), func(part float64) float64 { return 160_000 * math.Pow(part, 4) })
	h.run(where(upTo(5000)), where(upTo(80_000)), where(in("x", 0)))
	h.believes(where(upTo(0)), 0, 2)
	h.knows(where(between("x", 0, 6000)), 1.1)

	h = changed(t, workload.Integer, evenly(30_000, 160_000), evenly(-100_000, 160_000))
	h.run(where(upTo(-10_000)), where(upTo(80_000)))
	h.knows(where(between("x", -60_000, -20_000)), 1.3)
}

func TestTimeRunsOnOnlyToThePresent(t *testing.T) {
	const day = float64(24 * time.Hour / time.Microsecond)
	present := float64(start(t, nil).now.UnixMicro())
	old, recent := evenly(present-2000*day, present-30*day), evenly(present-30*day, present)
	for name, filter := range map[string]func(float64) model.Filter{
		"up to": upTo, "from": onFrom, "to a far date": func(x float64) model.Filter { return between("x", x, present+1e6*day) },
	} {
		t.Run(name, func(t *testing.T) {
			// Half of the rows came in the month since ANALYZE, of which no query asks alone.
			h := changed(t, workload.Timestamp, old, func(part float64) float64 {
				if part < 0.5 {
					return old(2 * part)
				}
				return recent(2*part - 1)
			})
			for _, ago := range []float64{1500, 900, 400, 100, 50} {
				h.run(where(filter(present - ago*day)))
			}
			h.knows(where(onFrom(present-29*day)), 1.2)
			h.believes(where(onFrom(present+2*day)), 0, 2)
			h.believes(where(upTo(present-2010*day)), 0, 2)
		})
	}
}
