package regress

import (
	"math"
	"testing"
)

func TestAQuadrantHasItsKnownProbability(t *testing.T) {
	for _, correlation := range []float64{-0.7, 0, 0.3, 0.9} {
		var d Design
		d.Reset(0.25, []Side{{0, Open}, {0, Open}})
		d.Add(d.Pair(0, 1), 1, math.Atanh(correlation))
		d.Adopt(Weights{1: 1})
		if got, want := d.Rows(), 0.25+math.Asin(correlation)/(2*math.Pi); math.Abs(got-want) > 0.01 {
			t.Errorf("at correlation %g: got %g, want %g", correlation, got, want)
		}
	}
}

func TestDerivativesAgreeWithDifferences(t *testing.T) {
	var d Design
	var x box
	d.Reset(100, []Side{{0.5, 1}, {-Open, 0.2}, {-1, 2}})
	d.slots[d.Pair(0, 1)], d.slots[d.Pair(0, 2)], d.slots[d.Pair(1, 2)] = 0.6, -0.3, 0.2
	slopes := d.Clone().slots
	at := math.Log(d.evaluate(slopes, &x))
	d.differentiate(slopes, &x)
	for slot, slope := range slopes {
		const step = 1e-6
		moved := d.Clone()
		moved.slots[slot] += step
		if want := (math.Log(moved.Rows()) - at) / step; math.Abs(slope-want) > 1e-4 {
			t.Errorf("slot %d: got %g, want %g", slot, slope, want)
		}
	}
}
