package kinds_test

import (
	"fmt"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/testutil/testdist"
	"github.com/pgfeedback/pgfeedback/synopsis/kinds"
)

func benchmarkBuild(b *testing.B, kind kinds.Kind, values, budget int) {
	data := testdist.Random(values, 1)
	for b.Loop() {
		build(b, kind, data, budget, kinds.Options{})
	}
}

func BenchmarkGreedyMerge(b *testing.B) {
	for _, n := range []int{10_000, 100_000, 1_000_000} {
		b.Run(fmt.Sprint(n), func(b *testing.B) { benchmarkBuild(b, kinds.SplineGreedyMerge, n, 400) })
	}
}

func BenchmarkBuild4000(b *testing.B) {
	for _, kind := range kinds.All() {
		b.Run(string(kind), func(b *testing.B) { benchmarkBuild(b, kind, 4000, 400) })
	}
}

func BenchmarkEstimate(b *testing.B) {
	data := testdist.Random(4000, 1)
	for _, kind := range []kinds.Kind{kinds.SplineGreedyMerge, kinds.EquiDepth, kinds.Serial, kinds.Wavelet} {
		s := build(b, kind, data, 400, kinds.Options{})
		for name, estimate := range map[string]func(low, high float64) float64{
			"equal": func(low, _ float64) float64 { return s.Equal(low) }, "range": s.Range, "distinct": s.Distinct,
		} {
			b.Run(string(kind)+"/"+name, func(b *testing.B) {
				b.ReportAllocs()
				// The bounds jump about, so that branch prediction does not flatter the searches.
				for state := uint32(1); b.Loop(); state = state*1664525 + 1013904223 {
					x, y := float64(state>>18), float64(state>>4&0x3FFF)
					estimate(min(x, y), max(x, y))
				}
			})
		}
	}
}

func BenchmarkBuildLarge(b *testing.B) {
	for _, kind := range []kinds.Kind{kinds.VOptimal, kinds.VOptimalApprox} {
		for _, n := range []int{10_000, 100_000} {
			b.Run(fmt.Sprintf("%s/%d", kind, n), func(b *testing.B) { benchmarkBuild(b, kind, n, 60) })
		}
	}
}
