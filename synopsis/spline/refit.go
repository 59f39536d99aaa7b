package spline

import (
	"cmp"
	"errors"
	"fmt"
	"math"

	"gonum.org/v1/gonum/mat"

	"github.com/pgfeedback/pgfeedback/synopsis"
	"github.com/pgfeedback/pgfeedback/synopsis/internal/buckets"
)

// Feedback is the true size of a closed range.
type Feedback struct {
	Low, High float64
	Rows      float64
	// Weight multiplies the squared error, to favour costly or badly estimated
	// queries. Zero means 1.
	Weight float64
}

const (
	// priorWeight is how much a bucket's present rows count, next to an observation
	// of weight 1. It settles what the feedback leaves open, and little else.
	priorWeight = 1e-4
	maxWeight   = 1e9
	// maxRefitBuckets bounds the m×m matrices.
	maxRefitBuckets = 4096
)

func (f Feedback) validate() error {
	switch {
	case !(f.Low <= f.High):
		return fmt.Errorf("range from %g to %g is empty", f.Low, f.High)
	case !(f.Rows >= 0 && f.Rows <= synopsis.MaxFrequency):
		return fmt.Errorf("%g rows are not between 0 and %g", f.Rows, synopsis.MaxFrequency)
	case !(f.Weight >= 0 && f.Weight <= maxWeight):
		return fmt.Errorf("weight %g is not between 0 and %g", f.Weight, maxWeight)
	}
	return nil
}

// Refit returns the spline whose range densities fit the feedback best by least
// squares. Bounds, lines and the densities for grouping stay as they are, so
// the result stores one more number a bucket. No density is made negative.
func (s *Spline) Refit(feedback []Feedback) (*Spline, error) {
	rows, err := s.bucketRows()
	if err != nil {
		return nil, err
	}
	m := rows.Len()
	normal, target := scaledIdentity(m, priorWeight), mat.NewVecDense(m, nil)
	target.ScaleVec(priorWeight, rows)
	fractions := mat.NewVecDense(m, nil)
	for i, f := range feedback {
		if err := f.validate(); err != nil {
			return nil, fmt.Errorf("feedback %d: %w", i, err)
		}
		s.fractions(f, fractions)
		weight := cmp.Or(f.Weight, 1)
		normal.SymRankOne(normal, weight, fractions)
		target.AddScaledVec(target, weight*f.Rows, fractions)
	}
	var factors mat.Cholesky
	if !factors.Factorize(normal) {
		return nil, errors.New("refit densities: the weights are too large to solve for; scale them down")
	}
	var covariance mat.SymDense
	if err := cmp.Or(factors.SolveVecTo(rows, target), factors.InverseTo(&covariance)); err != nil {
		return nil, fmt.Errorf("refit densities: %w", err)
	}
	return s.withRows(withoutNegatives(rows, &covariance)), nil
}

// Refitter reaches the result of [Spline.Refit] one feedback at a time, by
// recursive least squares: O(m²) for each, with no history kept. It is not safe
// for concurrent use.
type Refitter struct {
	base                  *Spline
	covariance            *mat.SymDense
	rows, fractions, gain *mat.VecDense
}

// NewRefitter starts from the densities of s.
func NewRefitter(s *Spline) (*Refitter, error) {
	rows, err := s.bucketRows()
	if err != nil {
		return nil, err
	}
	m := rows.Len()
	return &Refitter{s, scaledIdentity(m, 1/priorWeight), rows, mat.NewVecDense(m, nil), mat.NewVecDense(m, nil)}, nil
}

// Observe takes one feedback into account.
func (r *Refitter) Observe(f Feedback) error {
	if err := f.validate(); err != nil {
		return err
	}
	r.base.fractions(f, r.fractions)
	r.gain.MulVec(r.covariance, r.fractions)
	variance := 1/cmp.Or(f.Weight, 1) + math.Abs(mat.Dot(r.fractions, r.gain))
	r.rows.AddScaledVec(r.rows, (f.Rows-mat.Dot(r.fractions, r.rows))/variance, r.gain)
	r.covariance.SymRankOne(r.covariance, -1/variance, r.gain)
	return nil
}

// Spline returns the fit to all feedback so far. It takes O(m²), and as much
// again for each density that has to be held at zero.
func (r *Refitter) Spline() *Spline { return r.base.withRows(withoutNegatives(r.rows, r.covariance)) }

// bucketRows returns the unknowns of a refit. A bucket's rows are proportional
// to its range density, and unlike it are on one scale in all buckets.
func (s *Spline) bucketRows() (*mat.VecDense, error) {
	m := s.table.Len()
	if m == 0 || m > maxRefitBuckets {
		return nil, fmt.Errorf("refit densities: the spline has %d buckets, and needs from 1 to %d", m, maxRefitBuckets)
	}
	rows := mat.NewVecDense(m, nil)
	for i, b := range s.table.Buckets() {
		rows.SetVec(i, s.table.UnscaledRows(i)*b.Scale)
	}
	return rows, nil
}

func (s *Spline) fractions(f Feedback, into *mat.VecDense) {
	for i := range into.Len() {
		into.SetVec(i, s.table.Fraction(i, f.Low, f.High))
	}
}

func (s *Spline) withRows(rows *mat.VecDense) *Spline {
	list := s.table.Buckets()
	for i := range list {
		// A bucket whose line is nowhere above zero cannot be made to hold rows.
		if want, unscaled := rows.AtVec(i), s.table.UnscaledRows(i); unscaled > want*1e-100 {
			list[i].Scale = want / unscaled
		}
	}
	return &Spline{table: buckets.New(s.table.Domain(), list), density: s.density, refitted: true, caveat: s.caveat}
}

func scaledIdentity(m int, scale float64) *mat.SymDense {
	identity := mat.NewSymDense(m, nil)
	for i := range m {
		identity.SetSym(i, i, scale)
	}
	return identity
}
