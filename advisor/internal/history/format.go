package history

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"math"
)

// Periods are stored in order, each as unsigned varints: the minutes since the end of the one
// before, its length, its microseconds, the number of its bins, and each bin's index and calls.

var errDamaged = errors.New("the history is damaged")

func encode(periods []period) []byte {
	var out []byte
	var end int64
	for _, p := range periods {
		for _, n := range []uint64{uint64(p.start - end), uint64(p.length), p.micros, uint64(len(p.bins))} {
			out = binary.AppendUvarint(out, n)
		}
		for _, b := range p.bins {
			out = binary.AppendUvarint(binary.AppendUvarint(out, uint64(b.index)), b.calls)
		}
		end = p.end()
	}
	return bytes.Clone(out)
}

func decode(in []byte) (periods []period, err error) {
	next := func(least, most uint64) uint64 {
		n, size := binary.Uvarint(in)
		if size <= 0 || n < least || n > most {
			in, err = nil, errDamaged
			return 0
		}
		in = in[size:]
		return n
	}
	const mostCalls = 1 << 48
	for end := int64(0); len(in) > 0; {
		p := period{start: end + int64(next(0, math.MaxInt32))}
		p.length = int64(next(1, day))
		p.micros = next(0, math.MaxUint64)
		p.bins = make([]bin, next(1, math.MaxUint8))
		for i := range p.bins {
			p.bins[i].index = uint8(next(0, math.MaxUint8))
			p.bins[i].calls = next(1, mostCalls)
		}
		periods, end = append(periods, p), p.end()
	}
	if err != nil {
		return nil, err
	}
	return periods, nil
}

// MarshalText gives the stored form, in base 64.
func (h *History) MarshalText() ([]byte, error) {
	return base64.StdEncoding.AppendEncode(nil, encode(h.periods())), nil
}

// UnmarshalText undoes MarshalText.
func (h *History) UnmarshalText(text []byte) error {
	packed, err := base64.StdEncoding.AppendDecode(nil, text)
	if err != nil {
		return errDamaged
	}
	periods, err := decode(packed)
	if len(periods) > 0 {
		h.newest = periods[len(periods)-1].end() - 1
		h.pack(periods)
	}
	return err
}
