package kinds_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"math"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/pgfeedback/pgfeedback/internal/testutil/testdist"
	"github.com/pgfeedback/pgfeedback/synopsis"
	"github.com/pgfeedback/pgfeedback/synopsis/kinds"
	"github.com/pgfeedback/pgfeedback/synopsis/spline"
)

var inf = math.Inf(1)

type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

func build(t failer, kind kinds.Kind, data synopsis.Distribution, budget int, opts kinds.Options) synopsis.Synopsis {
	t.Helper()
	s, err := kinds.Build(kind, data, budget, opts)
	if err != nil {
		t.Fatalf("%s: %v", kind, err)
	}
	if s.Size() > budget {
		t.Fatalf("%s stores %d numbers on a budget of %d", kind, s.Size(), budget)
	}
	return s
}

// checkContract tries every range between the probes, before and after encoding.
func checkContract(t failer, s synopsis.Synopsis, probes []float64) {
	t.Helper()
	encoded, _ := s.MarshalBinary()
	decoded, err := kinds.Decode(encoded)
	if err != nil {
		t.Fatalf("%T: %v", s, err)
	}
	if again, _ := decoded.MarshalBinary(); !bytes.Equal(again, encoded) || decoded.Size() != s.Size() {
		t.Fatalf("%T changed in a round trip", s)
	}
	probes = slices.Sorted(slices.Values(append(probes, -inf, inf)))
	for _, x := range append(probes, math.NaN()) {
		if got := s.Equal(x); !(got >= 0 && got < inf) || got != decoded.Equal(x) {
			t.Fatalf("%T: Equal(%g) = %g, and %g after decoding", s, x, got, decoded.Equal(x))
		}
	}
	checkRanges(t, s.Range, decoded.Range, probes)
	checkRanges(t, s.Distinct, decoded.Distinct, probes)
}

func checkRanges(t failer, estimate, decoded func(low, high float64) float64, probes []float64) {
	t.Helper()
	if estimate(inf, -inf) != 0 || estimate(math.NaN(), inf) != 0 || estimate(-inf, math.NaN()) != 0 {
		t.Fatalf("a reversed or NaN range matches something")
	}
	rounding := 1e-9*estimate(-inf, inf) + 1e-300
	for i, low := range probes {
		for j := i; j < len(probes); j++ {
			got := estimate(low, probes[j])
			if !(got >= 0 && got < inf) || got != decoded(low, probes[j]) {
				t.Fatalf("[%g, %g] = %g, and %g after decoding", low, probes[j], got, decoded(low, probes[j]))
			}
			if j > i && got+rounding < max(estimate(probes[i+1], probes[j]), estimate(low, probes[j-1])) {
				t.Fatalf("[%g, %g] = %g is less than a range within it", low, probes[j], got)
			}
		}
	}
}

func probesFor(data synopsis.Distribution) []float64 {
	probes := []float64{0}
	for _, p := range data.Points() {
		probes = append(probes, p.Value, p.Value+0.4, math.Nextafter(p.Value, -inf))
	}
	return probes
}

func TestEveryKindKeepsTheContract(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		data := testdist.Small(t, 14)
		budget := rapid.IntRange(5, 40).Draw(t, "budget")
		opts := kinds.Options{Seed: rapid.Uint64().Draw(t, "seed"), Density: spline.Density(rapid.IntRange(0, 2).Draw(t, "density"))}
		for _, kind := range kinds.All() {
			checkContract(t, build(t, kind, data, budget, opts), probesFor(data))
		}
	})
}

func TestEveryKindKeepsTheContractOnWildNumbers(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		points := make([]synopsis.Point, rapid.IntRange(0, 9).Draw(t, "values"))
		for i := range points {
			points[i] = synopsis.Point{
				Value:     rapid.Float64Range(-synopsis.MaxValue, synopsis.MaxValue).Draw(t, "value"),
				Frequency: rapid.Float64Range(0, synopsis.MaxFrequency).Draw(t, "frequency"),
				Weight:    rapid.Float64Range(0, synopsis.MaxFrequency).Draw(t, "weight"),
			}
		}
		data, kind := testdist.Of(points...), rapid.SampledFrom(kinds.All()).Draw(t, "kind")
		opts := kinds.Options{Density: spline.Density(rapid.IntRange(0, 2).Draw(t, "density"))}
		checkContract(t, build(t, kind, data, rapid.IntRange(5, 20).Draw(t, "budget"), opts), probesFor(data))
	})
}

func at(values ...float64) synopsis.Distribution {
	points := make([]synopsis.Point, len(values))
	for i, value := range values {
		points[i] = synopsis.Point{Value: value, Frequency: float64(1 + i*i)}
	}
	return testdist.Of(points...)
}

func TestAwkwardColumns(t *testing.T) {
	for name, data := range map[string]synopsis.Distribution{
		"empty":          {},
		"single value":   at(7),
		"huge gap":       at(1, 2, 3, 4, 1e15, 1e15+1, 1e15+2),
		"int64 extremes": at(math.MinInt64, -1, 0, 1, math.MaxInt64),
		"timestamps":     at(1.7e15, 1.7e15+1, 1.7e15+2, 1.7e15+5, 1.7e15+6),
		"decimals":       at(0.1, 0.2, 0.3, 0.7, 1.1),
	} {
		t.Run(name, func(t *testing.T) {
			for _, kind := range kinds.All() {
				for _, budget := range []int{4, 9, math.MaxInt} {
					s := build(t, kind, data, budget, kinds.Options{})
					checkContract(t, s, probesFor(data))
					if got := s.Distinct(-inf, inf); !testdist.Near(got, data.Domain().Values) {
						t.Errorf("%s at %d: %g values, want %g", kind, budget, got, data.Domain().Values)
					}
					keepsRows := !strings.HasPrefix(string(kind), "wavelet") || budget == math.MaxInt
					if got := s.Range(-inf, inf); keepsRows && !testdist.Near(got, data.Rows()) {
						t.Errorf("%s at %d: %g rows, want %g", kind, budget, got, data.Rows())
					}
				}
			}
		})
	}
}

func TestAmpleBudgetIsExact(t *testing.T) {
	data := testdist.Random(40, 1)
	for _, kind := range kinds.All() {
		s := build(t, kind, data, 1000, kinds.Options{})
		var rows float64
		for _, p := range data.Points() {
			rows += p.Frequency
			if !testdist.Near(s.Equal(p.Value), p.Frequency) || !testdist.Near(s.Range(0, p.Value), rows) {
				t.Fatalf("%s at %g: %g and %g rows, want %g and %g", kind, p.Value, s.Equal(p.Value), s.Range(0, p.Value), p.Frequency, rows)
			}
		}
	}
}

func TestStorageIsEqual(t *testing.T) {
	// The frame, the domain and two numbers that describe the layout do not grow with the budget.
	const overhead = 6 + 8*(4+2)
	data := testdist.Random(500, 1)
	for _, kind := range kinds.All() {
		for _, budget := range []int{12, 60, 240} {
			s := build(t, kind, data, budget, kinds.Options{})
			encoded, _ := s.MarshalBinary()
			if extra := len(encoded) - 8*s.Size(); extra < 0 || extra > overhead {
				t.Errorf("%s claims %d numbers and takes %d bytes", kind, s.Size(), len(encoded))
			}
			if s.Size() < budget-2 {
				t.Errorf("%s uses only %d numbers of %d", kind, s.Size(), budget)
			}
		}
	}
}

func TestLargeInputsAreCoarsenedAndSaySo(t *testing.T) {
	data := testdist.Random(20_000, 1)
	for kind, budget := range map[kinds.Kind]int{
		kinds.SplineOptimal: 8000, kinds.SplineGreedySplit: 60_000, kinds.VOptimal: 6000,
		kinds.VOptimalApprox: 4500, kinds.Serial: 2000, kinds.Wavelet: 60, kinds.WaveletMinRelVar: 60,
	} {
		if build(t, kind, data, budget, kinds.Options{}).Caveat() == "" {
			t.Errorf("%s has no caveat on a large input", kind)
		}
		if caveat := build(t, kind, testdist.Random(30, 1), 60, kinds.Options{}).Caveat(); caveat != "" {
			t.Errorf("%s on a small input: %s", kind, caveat)
		}
	}
}

func TestEstimatesDoNotAllocate(t *testing.T) {
	for _, kind := range kinds.All() {
		s := build(t, kind, testdist.Random(200, 1), 60, kinds.Options{})
		if n := testing.AllocsPerRun(10, func() { _ = s.Equal(40) + s.Range(10, 500) + s.Distinct(10, 500) }); n > 0 {
			t.Errorf("%s allocates %g times", kind, n)
		}
	}
}

func TestWrongCalls(t *testing.T) {
	for _, kind := range kinds.All() {
		if s, err := kinds.Build(kind, at(1, 2), 0, kinds.Options{}); s != nil || !errors.Is(err, synopsis.ErrBudget) {
			t.Errorf("%s with no budget: %v, %v", kind, s, err)
		}
	}
	if _, err := kinds.Parse("splin"); err == nil || !strings.Contains(err.Error(), "wavelet-minrelvar") {
		t.Errorf("an unknown name should list the kinds: %v", err)
	}
	if kind, err := kinds.Parse(" MaxDiff"); kind != kinds.MaxDiff {
		t.Errorf("Parse = %q, %v", kind, err)
	}
	if _, err := kinds.Build(kinds.VOptimalApprox, at(1), 9, kinds.Options{Epsilon: -1}); err == nil {
		t.Error("a negative epsilon was accepted")
	}
}

func TestDamageIsNoticed(t *testing.T) {
	for _, kind := range kinds.All() {
		encoded, _ := build(t, kind, at(1, 2, 5, 9), 8, kinds.Options{}).MarshalBinary()
		for i := range encoded {
			flipped := slices.Clone(encoded)
			flipped[i] ^= 4
			for _, damaged := range [][]byte{flipped, encoded[:i]} {
				if _, err := kinds.Decode(damaged); !errors.Is(err, synopsis.ErrEncoding) {
					t.Fatalf("%s damaged at byte %d: %v", kind, i, err)
				}
			}
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, kind := range kinds.All() {
		encoded, _ := build(f, kind, at(1, 2, 5, 9, 10), 9, kinds.Options{}).MarshalBinary()
		f.Add(encoded[:len(encoded)-4])
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		s, err := kinds.Decode(binary.LittleEndian.AppendUint32(slices.Clone(data), crc32.ChecksumIEEE(data)))
		if err != nil {
			return
		}
		for _, x := range []float64{-inf, 0, 1, 4.5, 9, 1e50, inf} {
			for _, got := range []float64{s.Equal(x), s.Range(x, inf), s.Range(2, x), s.Distinct(x, 9)} {
				if !(got >= 0 && got < inf) {
					t.Fatalf("an estimate at %g is %g", x, got)
				}
			}
		}
	})
}
