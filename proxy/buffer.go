package proxy

import (
	"math/bits"
	"sync"
	"unsafe"
)

// Buffers have a power of two as their capacity. Small ones stay with their
// session; larger ones are shared, so that an idle session holds none.
const (
	smallestBuffer = 64
	largestKept    = 1024
)

// pools holds the first byte of each free buffer, by the logarithm of its size.
// Unlike a slice, a pointer enters a sync.Pool without an allocation.
var pools [bits.UintSize]sync.Pool

// newBuffer returns an empty buffer with room for size bytes.
func newBuffer(size int) []byte {
	class := bits.Len(uint(max(size, smallestBuffer) - 1))
	if first, ok := pools[class].Get().(*byte); ok {
		return unsafe.Slice(first, 1<<class)[:0]
	}
	return make([]byte, 0, 1<<class)
}

// extend is append for a buffer that is nil or came from newBuffer.
func extend(buffer, more []byte) []byte {
	if size := len(buffer) + len(more); size > cap(buffer) {
		larger := append(newBuffer(size), buffer...)
		free(buffer)
		buffer = larger
	}
	return append(buffer, more...)
}

// recycle empties a buffer. The caller may go on using only what it returns.
func recycle(buffer []byte) []byte {
	if cap(buffer) <= largestKept {
		return buffer[:0]
	}
	free(buffer)
	return nil
}

func free(buffer []byte) {
	if cap(buffer) > 0 {
		pools[bits.Len(uint(cap(buffer)))-1].Put(unsafe.SliceData(buffer))
	}
}
