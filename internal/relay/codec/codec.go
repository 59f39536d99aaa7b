// Package codec reads and writes the binary formats: batches, the model's entries
// and synopses. A format is described once, by a function that passes a Codec
// pointers to its fields. Writing changes none of them.
//
//	unsigned  a varint, as in encoding/binary
//	signed    the varint of its zigzag form
//	flags     a varint whose lowest bit is the first flag
//	fixed     eight bytes, little-endian
//	float     the varint 2·zigzag(x) if x is whole, else the byte 1 and its bits, fixed
//	list      its length, unsigned, and then its elements; a string is a list of bytes
package codec

import (
	"bytes"
	"encoding/binary"
	"math"
)

// Codec appends to Data or, if Reading, consumes it.
type Codec struct {
	Reading bool
	Data    []byte
	// Damaged stays set from the first fault on; reads then yield zeros.
	Damaged bool
}

// Check marks what is being read as damaged unless ok.
func (c *Codec) Check(ok bool) { c.Damaged = c.Damaged || (c.Reading && !ok) }

// Done reports that all of Data was read without a fault.
func (c *Codec) Done() bool { return !c.Damaged && len(c.Data) == 0 }

// Set stores what was read.
func Set[T any](c *Codec, field *T, value T) {
	if c.Reading {
		*field = value
	}
}

// Unsigned passes a number that is not negative.
func Unsigned[T ~uint8 | ~uint32 | ~uint64](c *Codec, x *T) {
	if !c.Reading {
		c.Data = binary.AppendUvarint(c.Data, uint64(*x))
		return
	}
	v, n := binary.Uvarint(c.Data)
	c.Check(n > 0 && uint64(T(v)) == v)
	*x = 0
	if !c.Damaged {
		*x, c.Data = T(v), c.Data[n:]
	}
}

func zigzag(x int64) uint64   { return uint64(x<<1) ^ uint64(x>>63) }
func unzigzag(x uint64) int64 { return int64(x>>1) ^ -int64(x&1) }

// Signed passes any whole number.
func Signed[T ~int | ~int64](c *Codec, x *T) {
	folded := zigzag(int64(*x))
	Unsigned(c, &folded)
	Set(c, x, T(unzigzag(folded)))
}

// Fixed is for hashes, which a varint would only lengthen.
func Fixed[T ~uint64](c *Codec, x *T) {
	c.Check(len(c.Data) >= 8)
	if !c.Reading {
		c.Data = binary.LittleEndian.AppendUint64(c.Data, uint64(*x))
	} else if !c.Damaged {
		*x, c.Data = T(binary.LittleEndian.Uint64(c.Data)), c.Data[8:]
	}
}

// Flags passes up to eight as one number.
func (c *Codec) Flags(flags ...*bool) {
	var bits uint8
	for i, flag := range flags {
		if *flag {
			bits |= 1 << i
		}
	}
	Unsigned(c, &bits)
	for i, flag := range flags {
		Set(c, flag, bits>>i&1 == 1)
	}
}

// FixedFloat passes a float's bits.
func (c *Codec) FixedFloat(x *float64) {
	bits := math.Float64bits(*x)
	Fixed(c, &bits)
	Set(c, x, math.Float64frombits(bits))
}

// Float passes any float, even NaN.
func (c *Codec) Float(x *float64) {
	const notWhole = 1
	head := uint64(notWhole)
	if n := int64(*x); math.Abs(*x) < 1<<53 && float64(n) == *x {
		head = zigzag(n) << 1
	}
	Unsigned(c, &head)
	if head == notWhole {
		c.FixedFloat(x)
	} else {
		Set(c, x, float64(unzigzag(head>>1)))
	}
}

// Length passes a count of things that take at least a byte each.
func (c *Codec) Length(n int) int {
	length := uint64(n)
	Unsigned(c, &length)
	c.Check(length <= uint64(len(c.Data)))
	if c.Damaged {
		return 0
	}
	return int(length)
}

// Text passes strings or bytes. What is read shares no memory with Data.
func Text[T ~string | ~[]byte](c *Codec, texts ...*T) {
	for _, text := range texts {
		n := c.Length(len(*text))
		if c.Reading {
			*text, c.Data = T(bytes.Clone(c.Data[:n])), c.Data[n:]
		} else {
			c.Data = append(c.Data, *text...)
		}
	}
}

// List passes each element. A long list grows as they arrive, so that a false
// length allocates little.
func List[T any](c *Codec, xs *[]T, each func(*T)) {
	const trustedLength = 1024
	n := c.Length(len(*xs))
	if c.Reading && n > 0 {
		*xs = make([]T, 0, min(n, trustedLength))
	}
	for i := 0; i < n && !c.Damaged; i++ {
		if c.Reading {
			*xs = append(*xs, *new(T))
		}
		each(&(*xs)[i])
	}
}
