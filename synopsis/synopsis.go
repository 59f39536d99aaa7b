// Package synopsis defines what all summaries of a column have in common: the
// [Distribution] they are built from, the [Synopsis] interface they answer
// through, and measures of their error.
//
// The families are in the subpackages spline, histogram, wavelet and serial;
// subpackage kinds builds and decodes any of them by name. None does I/O.
//
// Storage is counted in numbers. A synopsis also knows its column's [Domain],
// which is the same for every kind and is not counted.
//
// Distributions and synopses never change once built, and are safe for
// concurrent use.
package synopsis

import "errors"

// Synopsis estimates row counts for one column. Estimates are finite and
// never negative, and widening a range never lowers one beyond rounding.
// Bounds may be infinite; a NaN or a reversed range matches nothing.
type Synopsis interface {
	// Equal estimates the rows that hold value, supposing that it occurs.
	Equal(value float64) float64
	// Range estimates the rows with low <= value <= high.
	Range(low, high float64) float64
	// Distinct estimates the different values with low <= value <= high: the
	// size of a projection or a grouping.
	Distinct(low, high float64) float64
	// Size is the count of stored numbers.
	Size() int
	// Caveat says how the builder coarsened an input too large for its exact
	// algorithm. It is empty if it did not, and after decoding.
	Caveat() string
	// MarshalBinary encodes the synopsis for its package's Decode.
	MarshalBinary() ([]byte, error)
}

var (
	// ErrBudget is wrapped by the error of a builder that was given too few
	// numbers for even the smallest synopsis of its kind.
	ErrBudget = errors.New("budget too small")
	// ErrEncoding is wrapped by the error of a decoder that was given anything
	// but an intact synopsis of its family.
	ErrEncoding = errors.New("not a valid synopsis")
)
