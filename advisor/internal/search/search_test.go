package search

import (
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor/internal/choose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/advisor/internal/try"
)

func TestTheDeepPassesGoByTheTimeThatIsLeft(t *testing.T) {
	for _, c := range []struct {
		name string
		// A query of largeMS, of which savedMS are saved, stands beside 30 of 100 ms and 200 of 10 ms.
		largeMS, savedMS float64
		deepened         int
	}{
		{"the large one is cured", 100_000, 99_900, 31},
		{"the large one is not", 100_000, 0, leastDeepened},
	} {
		s := &Search{Queries: []*Query{{TotalMS: c.largeMS, EarlierMS: c.savedMS}}}
		for i := range 230 {
			s.Queries = append(s.Queries, &Query{TotalMS: 10})
			if i >= 200 {
				s.Queries[i+1].TotalMS = 100
			}
		}
		s.Workload.TotalMS = c.largeMS + 5000
		s.markMinor()
		deepened := 0
		for _, q := range s.Queries {
			if !q.Minor && q.TotalMS < 100 {
				t.Errorf("%s: a query of %g ms is searched deeply", c.name, q.TotalMS)
			} else if !q.Minor {
				deepened++
			}
		}
		if deepened != c.deepened {
			t.Errorf("%s: %d are searched deeply, want %d", c.name, deepened, c.deepened)
		}
	}
}

func TestAPlanIsSteerableIfItSavesAQuarterAndHarmsNoValues(t *testing.T) {
	for _, c := range []struct {
		// Each sample took 100 ms before. A shownMS of 0 stands for no plan to steer to.
		afterMS   []float64
		confirmed bool
		shownMS   float64
	}{
		{[]float64{40, 100}, true, 40},
		{[]float64{80, 60}, true, 60},
		{[]float64{80, 60}, false, 0},
		{[]float64{80, 90}, true, 0},
		{[]float64{51, 51, 51, 51, 51, 160}, true, 0},
	} {
		trial := &try.Trial{Fix: remedy.Fix{remedy.Settings{remedy.NoJIT}}, Confirmed: c.confirmed}
		for _, ms := range c.afterMS {
			trial.Outcomes = append(trial.Outcomes, try.Outcome{Sample: try.Sample{Calls: 1, TotalMS: 100}, Changed: true, BeforeMS: 100, AfterMS: ms, LeastMS: ms, MostMS: ms})
		}
		q := &Query{Query: choose.Query{Options: []*choose.Option{{Trial: trial}}}}
		if _, shown := q.Steerable(); (shown == nil) != (c.shownMS == 0) || (shown != nil && shown.AfterMS != c.shownMS) {
			t.Errorf("%+v: got %+v", c, shown)
		}
	}
}
