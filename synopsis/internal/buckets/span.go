package buckets

import "math"

// Bucket is what can be stored of a bucket. Of Density and Rows, one that is
// zero is worked out from the other.
type Bucket struct {
	Low float64
	// Intercept is the frequency at Low. Measuring from there, not from zero,
	// keeps the precision of large values such as timestamps.
	Intercept float64
	Slope     float64
	// Density is the number of values.
	Density float64
	Rows    float64
	// Scale multiplies the rows of ranges, and nothing else.
	Scale float64
}

// span is a bucket with what estimates need worked out. Offsets are from Low.
type span struct {
	Bucket
	width        float64 // offset of the last possible value
	from, to     float64 // offsets between which the other values' rows lie
	start, end   float64 // the line's height at from and at to
	first, rest  float64 // unscaled rows of the first value, and of the others
	ceiling      float64 // of a frequency
	values       float64
	rowsBefore   float64
	valuesBefore float64
}

func newSpan(b Bucket, width, step float64) span {
	s := span{Bucket: b, width: width, to: width, values: b.Density, ceiling: math.Inf(1)}
	if b.Rows > 0 {
		s.ceiling, s.first = b.Rows, min(max(b.Intercept, 0), b.Rows)
		s.rest = b.Rows - s.first
	}
	// The value at offset x is spread over (x-step, x], whose middle is half a step lower.
	height := b.Intercept + b.Slope*step/2
	reaches := func(level float64) float64 { return min(max((level-height)/b.Slope, 0), width) }
	if b.Slope < 0 {
		s.to = reaches(0)
	} else if b.Slope > 0 {
		// No value has more rows than its bucket, so a line that rises on into a
		// gap shows where the values must have ended.
		s.from, s.to = reaches(0), reaches(s.ceiling)
		s.width = s.to
	}
	s.start, s.end = max(height+b.Slope*s.from, 0), max(height+b.Slope*s.to, 0)

	switch mean := (s.start + s.end) / 2; {
	case b.Rows == 0:
		s.first, s.rest = min(b.Density, 1)*max(b.Intercept, 0), max(b.Density-1, 0)*mean
	case b.Density == 0 && s.rest > 0 && step > 0:
		s.values = 1 + min(s.rest/mean, max(width/step, 1), 1<<53)
	case b.Density == 0:
		s.values = 1
	}
	return s
}

// rowsTo counts the first value's rows and those of the others up to offset.
func (s *span) rowsTo(offset float64) float64 {
	switch {
	case offset >= s.to:
		return s.first + s.rest
	case offset <= s.from || s.start+s.end == 0:
		return s.first
	}
	covered := (offset - s.from) / (s.to - s.from)
	return s.first + s.rest*covered*((2*s.start+(s.end-s.start)*covered)/(s.start+s.end))
}

// valuesTo counts the first value and the others up to offset.
func (s *span) valuesTo(offset float64) float64 {
	switch {
	case offset >= s.width || s.values <= 1:
		return s.values
	case offset <= 0:
		return 1
	}
	return 1 + (s.values-1)*(offset/s.width)
}
