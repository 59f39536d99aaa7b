package advisor

import (
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/observe"
)

func TestEstimatedWellLapsesWhenTheQueryBecomesSlower(t *testing.T) {
	const samePlan, otherPlan, replayed = -1, -2, -3 // stand for checks among the milliseconds
	for _, c := range []struct {
		name string
		ms   []int
		want QueryStatus
	}{
		{"steady", []int{2, 2, samePlan, 3, 2, 4}, StatusOK},
		{"one slow execution", []int{2, 2, samePlan, 2, 90, 2}, StatusOK},
		{"slower", []int{2, 2, replayed, 90, 90, 90}, StatusNotChecked},
		{"slower, whatever a plain EXPLAIN says", []int{2, 2, samePlan, 90, 90, 90, samePlan}, StatusNotChecked},
		{"slower, and counted again", []int{2, 2, samePlan, 90, 90, 90, replayed, 90}, StatusOK},
		{"fast again", []int{2, samePlan, 90, 90, 90, 2, 2, 2, samePlan}, StatusOK},
		{"another plan, slower at once", []int{2, 2, 2, samePlan, 2, 90, otherPlan}, StatusNotChecked},
		{"another plan, as fast", []int{2, 2, samePlan, otherPlan, 2, 90}, StatusOK},
	} {
		r := &record{}
		for _, ms := range c.ms {
			switch {
			case ms > 0:
				r.take(&observe.Observation{Time: time.Now(), Duration: time.Duration(ms) * time.Millisecond, Measure: observe.Uncounted}, DefaultOptions().threshold())
			case ms == replayed:
				r.Check = check{Time: time.Now(), Clean: true, Ran: true, Outline: 1}
			default:
				r.Check = check{Time: time.Now(), Clean: true, Outline: uint64(-ms)}.after(r.Check)
				r.Check.holdAgainst(&r.traffic)
			}
		}
		if got, reason := r.status(); got != c.want {
			t.Errorf("%s: got %s (%s)", c.name, got, reason)
		}
	}
}
