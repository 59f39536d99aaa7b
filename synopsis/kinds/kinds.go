// Package kinds builds and decodes every synopsis by name, for programs that
// let the user choose. Its functions are safe for concurrent use.
package kinds

import (
	"fmt"
	"strings"

	"github.com/pgfeedback/pgfeedback/synopsis"
	"github.com/pgfeedback/pgfeedback/synopsis/histogram"
	"github.com/pgfeedback/pgfeedback/synopsis/internal/wire"
	"github.com/pgfeedback/pgfeedback/synopsis/serial"
	"github.com/pgfeedback/pgfeedback/synopsis/spline"
	"github.com/pgfeedback/pgfeedback/synopsis/wavelet"
)

// Kind names a family of synopses and a way to build it.
type Kind string

// The kinds.
const (
	SplineOptimal     Kind = "spline-optimal"
	SplineGreedyMerge Kind = "spline-greedy-merge"
	SplineGreedySplit Kind = "spline-greedy-split"
	EquiWidth         Kind = "equi-width"
	EquiDepth         Kind = "equi-depth"
	MaxDiff           Kind = "maxdiff"
	VOptimal          Kind = "v-optimal"
	VOptimalApprox    Kind = "v-optimal-approx"
	Serial            Kind = "serial"
	EndBiased         Kind = "end-biased"
	Wavelet           Kind = "wavelet"
	WaveletGreedy     Kind = "wavelet-greedy"
	WaveletMinL2      Kind = "wavelet-minl2"
	WaveletMinRelVar  Kind = "wavelet-minrelvar"

	// Default is the kind to use when the user has not chosen.
	Default = SplineGreedyMerge
)

// Options hold the settings that only some kinds have. The zero value is the default.
type Options struct {
	// Density is what a spline's densities are made right for.
	Density spline.Density
	// Epsilon is the slack of v-optimal-approx. Zero means 0.1.
	Epsilon float64
	// Seed decides the coin flips of the probabilistic wavelets.
	Seed uint64
}

type builder func(synopsis.Distribution, int, Options) (synopsis.Synopsis, error)

var builders = []struct {
	kind  Kind
	build builder
}{
	{SplineOptimal, splineBy(spline.Optimal)},
	{SplineGreedyMerge, splineBy(spline.GreedyMerge)},
	{SplineGreedySplit, splineBy(spline.GreedySplit)},
	{EquiWidth, histogramBy(histogram.EquiWidth)},
	{EquiDepth, histogramBy(histogram.EquiDepth)},
	{MaxDiff, histogramBy(histogram.MaxDiff)},
	{VOptimal, histogramBy(histogram.VOptimal)},
	{VOptimalApprox, histogramBy(histogram.VOptimalApprox)},
	{Serial, serialBy(serial.Optimal)},
	{EndBiased, serialBy(serial.EndBiased)},
	{Wavelet, waveletBy(wavelet.Largest)},
	{WaveletGreedy, waveletBy(wavelet.GreedySwap)},
	{WaveletMinL2, waveletBy(wavelet.MinL2)},
	{WaveletMinRelVar, waveletBy(wavelet.MinRelVar)},
}

func splineBy(method spline.Method) builder {
	return func(data synopsis.Distribution, budget int, opts Options) (synopsis.Synopsis, error) {
		return widen(spline.Build(data, budget, spline.Options{Method: method, Density: opts.Density}))
	}
}

func histogramBy(method histogram.Method) builder {
	return func(data synopsis.Distribution, budget int, opts Options) (synopsis.Synopsis, error) {
		return widen(histogram.Build(data, budget, histogram.Options{Method: method, Epsilon: opts.Epsilon}))
	}
}

func serialBy(method serial.Method) builder {
	return func(data synopsis.Distribution, budget int, _ Options) (synopsis.Synopsis, error) {
		return widen(serial.Build(data, budget, serial.Options{Method: method}))
	}
}

func waveletBy(method wavelet.Method) builder {
	return func(data synopsis.Distribution, budget int, opts Options) (synopsis.Synopsis, error) {
		return widen(wavelet.Build(data, budget, wavelet.Options{Method: method, Seed: opts.Seed}))
	}
}

// widen keeps a nil pointer from becoming an interface that is not nil.
func widen[S synopsis.Synopsis](s S, err error) (synopsis.Synopsis, error) {
	if err != nil {
		return nil, err
	}
	return s, nil
}

// All returns every kind, family by family.
func All() []Kind {
	all := make([]Kind, len(builders))
	for i, b := range builders {
		all[i] = b.kind
	}
	return all
}

// Parse returns the kind of a name, or an error that lists the names.
func Parse(name string) (Kind, error) {
	for _, kind := range All() {
		if strings.EqualFold(strings.TrimSpace(name), string(kind)) {
			return kind, nil
		}
	}
	return "", unknown(name)
}

func unknown(name string) error {
	var names []string
	for _, kind := range All() {
		names = append(names, string(kind))
	}
	return fmt.Errorf("unknown synopsis kind %q: choose from %s", name, strings.Join(names, ", "))
}

// Build makes a synopsis of a kind that stores at most budget numbers.
func Build(kind Kind, data synopsis.Distribution, budget int, opts Options) (synopsis.Synopsis, error) {
	for _, b := range builders {
		if b.kind == kind {
			return b.build(data, budget, opts)
		}
	}
	return nil, unknown(string(kind))
}

// Decode reads what the MarshalBinary of any kind wrote.
func Decode(data []byte) (synopsis.Synopsis, error) {
	if len(data) == 0 {
		return nil, wire.Invalid("empty")
	}
	switch wire.Family(data[0]) {
	case wire.Spline:
		return widen(spline.Decode(data))
	case wire.Histogram:
		return widen(histogram.Decode(data))
	case wire.Serial:
		return widen(serial.Decode(data))
	case wire.Wavelet:
		return widen(wavelet.Decode(data))
	}
	return nil, wire.Invalid("unknown family")
}
