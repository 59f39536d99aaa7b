package try

import "testing"

func TestAFixHoldsOnlyWithRoomForTheNextAnalyze(t *testing.T) {
	for _, c := range []struct {
		estimates []float64
		want      bool
	}{
		{[]float64{200}, true},
		{[]float64{201}, false},
		{[]float64{95, 104, 99, 110}, true},
		{[]float64{100, 100, 100, 40}, false},
		{[]float64{60, 170, 90, 140}, false},
	} {
		var found residuals
		for _, estimate := range c.estimates {
			found = append(found, residual(estimate, 100))
		}
		if found.hold() != c.want {
			t.Errorf("estimates %v of 100 rows: holds is %t", c.estimates, !c.want)
		}
	}
}
