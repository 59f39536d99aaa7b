// Package wire is the encoding that all synopses share:
//
//	family   1 byte
//	version  1 byte
//	domain   4 numbers: min, max, step, values
//	body     numbers, laid out by the family
//	checksum 4 bytes, CRC-32 (IEEE) of all that precedes
//
// A number is a float64. Everything is little-endian.
package wire

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math"

	"github.com/pgfeedback/pgfeedback/internal/relay/codec"
	"github.com/pgfeedback/pgfeedback/synopsis"
)

// Family is the first byte of an encoding.
type Family byte

// The families.
const (
	Spline    Family = 'L'
	Histogram Family = 'H'
	Wavelet   Family = 'W'
	Serial    Family = 'S'
)

const (
	version       = 1
	headerBytes   = 2
	numberBytes   = 8
	checksumBytes = 4
	domainNumbers = 4
)

// Encode frames a family's numbers.
func Encode(family Family, d synopsis.Domain, body []float64) []byte {
	c := codec.Codec{Data: []byte{byte(family), version}}
	for _, x := range append([]float64{d.Min, d.Max, d.Step, d.Values}, body...) {
		c.FixedFloat(&x)
	}
	return binary.LittleEndian.AppendUint32(c.Data, crc32.ChecksumIEEE(c.Data))
}

// Decode undoes Encode. The numbers it returns are finite.
func Decode(family Family, data []byte) (synopsis.Domain, []float64, error) {
	numbers, err := unframe(family, data)
	if err != nil {
		return synopsis.Domain{}, nil, err
	}
	d := synopsis.Domain{Min: numbers[0], Max: numbers[1], Step: numbers[2], Values: numbers[3]}
	if d.Min < -synopsis.MaxValue || d.Max > synopsis.MaxValue || d.Step < 0 || d.Step > d.Max-d.Min || !IsCount(d.Values, 1<<53) {
		return synopsis.Domain{}, nil, Invalid("impossible domain")
	}
	return d, numbers[domainNumbers:], nil
}

func unframe(family Family, data []byte) ([]float64, error) {
	end := len(data) - checksumBytes
	switch {
	case end < headerBytes+domainNumbers*numberBytes:
		return nil, Invalid("too short")
	case Family(data[0]) != family:
		return nil, Invalid("another family")
	case data[1] != version:
		return nil, Invalid(fmt.Sprintf("format version %d, where this release reads %d", data[1], version))
	case (end-headerBytes)%numberBytes != 0 || crc32.ChecksumIEEE(data[:end]) != binary.LittleEndian.Uint32(data[end:]):
		return nil, Invalid("damaged or cut short")
	}
	numbers := make([]float64, (end-headerBytes)/numberBytes)
	c := codec.Codec{Reading: true, Data: data[headerBytes:end]}
	for i := range numbers {
		c.FixedFloat(&numbers[i])
		if math.IsNaN(numbers[i]) || math.IsInf(numbers[i], 0) {
			return nil, Invalid("a number is not finite")
		}
	}
	return numbers, nil
}

// IsCount reports whether x is a whole number from 0 to limit.
func IsCount(x, limit float64) bool { return x >= 0 && x <= limit && x == math.Trunc(x) }

// Invalid returns the error for a bad encoding.
func Invalid(reason string) error { return fmt.Errorf("%w: %s", synopsis.ErrEncoding, reason) }

// Afford returns how many items of the given cost a budget pays for, and an
// error if that is none.
func Afford(budget, cost int, item string) (int, error) {
	if budget < cost {
		return 0, fmt.Errorf("%w: %s takes %d numbers, and the budget is %d", synopsis.ErrBudget, item, cost, budget)
	}
	return budget / cost, nil
}
