package partition

import (
	"math"
	"math/bits"
)

// queue yields ids by cost, least first, and lets a cost change. It is a
// tournament tree over the ids, eight ways so that a node is a cache line.
// Unlike in a heap, neighbouring ids share their paths and no comparison needs
// a branch.
type queue struct {
	levels [][][fanOut]uint64 // leaves first; a slot above holds the least of a node below
}

const (
	fanOut = 8
	absent = math.MaxUint64
)

func newQueue(ids int) *queue {
	q := &queue{}
	for slots := ids; len(q.levels) == 0 || slots > 1; {
		slots = (slots + fanOut - 1) / fanOut
		level := make([][fanOut]uint64, slots)
		for i := range level {
			level[i] = [fanOut]uint64{absent, absent, absent, absent, absent, absent, absent, absent}
		}
		q.levels = append(q.levels, level)
	}
	return q
}

// set adds an id or changes its cost.
func (q *queue) set(id int32, cost float64) {
	// Flipping these bits makes floats sort as integers.
	raw := math.Float64bits(cost)
	q.store(uint(id), min(raw^(uint64(int64(raw)>>63)|1<<63), absent-1))
}

func (q *queue) store(slot uint, key uint64) {
	for _, level := range q.levels {
		node := &level[slot/fanOut]
		if node[slot%fanOut] == key {
			return
		}
		node[slot%fanOut] = key
		slot, key = slot/fanOut, least(node)
	}
}

func least(n *[fanOut]uint64) uint64 {
	return min(min(min(n[0], n[1]), min(n[2], n[3])), min(min(n[4], n[5]), min(n[6], n[7])))
}

// pop removes the id of least cost, the lowest id among equals.
func (q *queue) pop() int32 {
	top := len(q.levels) - 1
	slot, key := uint(0), least(&q.levels[top][0])
	for depth := top; depth >= 0; depth-- {
		slot = slot*fanOut + indexOf(&q.levels[depth][slot], key)
	}
	q.store(slot, absent)
	return int32(slot)
}

// indexOf finds a node's least key by counting the larger ones before it.
func indexOf(node *[fanOut]uint64, key uint64) uint {
	var larger uint64
	for i := fanOut - 1; i >= 0; i-- {
		_, borrow := bits.Sub64(key, node[i], 0)
		larger = larger<<1 | borrow
	}
	return uint(bits.TrailingZeros64(^larger))
}
