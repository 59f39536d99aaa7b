package model

import (
	"encoding/binary"
	"errors"
	"math"
)

// codec writes or reads one entry. Each part of the format is described once,
// by a function that passes the codec pointers to its fields.
//
// Whole numbers are varints. A float is the varint 2·zigzag(x) if x is whole,
// else the byte 1 and its eight bytes, little-endian. A list or a string is its
// length and then its elements.
type codec struct {
	reading bool
	data    []byte
	// bad stays set from the first fault on; reads then yield zeros.
	bad bool
}

var errCorrupt = errors.New("the entry is damaged")

func (c *codec) check(ok bool) { c.bad = c.bad || c.reading && !ok }

func whole[T ~uint8 | ~uint32 | ~uint64](c *codec, x *T) {
	if !c.reading {
		c.data = binary.AppendUvarint(c.data, uint64(*x))
		return
	}
	v, n := binary.Uvarint(c.data)
	if c.check(n > 0 && uint64(T(v)) == v); c.bad {
		*x = 0
		return
	}
	*x, c.data = T(v), c.data[n:]
}

func (c *codec) signed(x *int64) {
	zigzag := uint64(*x<<1) ^ uint64(*x>>63)
	whole(c, &zigzag)
	*x = int64(zigzag>>1) ^ -int64(zigzag&1)
}

// fixed is for hashes, which a varint would only lengthen.
func fixed[T ~uint64](c *codec, x *T) {
	if !c.reading {
		c.data = binary.LittleEndian.AppendUint64(c.data, uint64(*x))
	} else if c.check(len(c.data) >= 8); !c.bad {
		*x, c.data = T(binary.LittleEndian.Uint64(c.data)), c.data[8:]
	}
}

func (c *codec) flag(x *bool) {
	var b uint8
	if *x {
		b = 1
	}
	if whole(c, &b); c.reading {
		*x = b == 1
	}
}

// float passes any float, even NaN.
func (c *codec) float(x *float64) {
	head, bits := uint64(1), math.Float64bits(*x)
	if n := int64(*x); math.Abs(*x) < 1<<53 && float64(n) == *x {
		head = (uint64(n<<1) ^ uint64(n>>63)) << 1
	}
	if whole(c, &head); head == 1 {
		fixed(c, &bits)
	} else {
		bits = math.Float64bits(float64(int64(head>>2) ^ -int64(head>>1&1)))
	}
	if c.reading {
		*x = math.Float64frombits(bits)
	}
}

// within passes floats that must lie in [low, high].
func (c *codec) within(low, high float64, xs ...*float64) {
	for _, x := range xs {
		c.float(x)
		c.check(low <= *x && *x <= high)
	}
}

func (c *codec) single(low, high float32, x *float32) {
	bits := math.Float32bits(*x)
	whole(c, &bits)
	*x = math.Float32frombits(bits)
	c.check(low <= *x && *x <= high)
}

// length passes a count of things that take at least a byte each.
func (c *codec) length(n int) int {
	length := uint64(n)
	whole(c, &length)
	if c.check(length <= uint64(len(c.data))); c.bad {
		return 0
	}
	return int(length)
}

func (c *codec) text(s *string) {
	n := c.length(len(*s))
	if c.reading {
		*s, c.data = string(c.data[:n]), c.data[n:]
	} else {
		c.data = append(c.data, *s...)
	}
}

func list[T any](c *codec, xs *[]T, each func(*T)) {
	if n := c.length(len(*xs)); c.reading && n > 0 {
		*xs = make([]T, n)
	}
	for i := 0; i < len(*xs) && !c.bad; i++ {
		each(&(*xs)[i])
	}
}
