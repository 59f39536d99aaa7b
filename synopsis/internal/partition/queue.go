package partition

// queue is a heap of ids by cost, least first, in which a cost can change. It
// is four-way and holds costs inline because, on a million entries, cache
// misses are most of the time.
type queue struct {
	heap  []entry
	place []int32 // an id's index in heap plus one, or 0
}

type entry struct {
	cost float64
	id   int32
}

const fanOut = 4

func newQueue(ids int) *queue {
	return &queue{heap: make([]entry, 0, ids), place: make([]int32, ids)}
}

// set adds an id or changes its cost.
func (q *queue) set(id int32, cost float64) {
	e, i := entry{cost, id}, int(q.place[id])-1
	switch {
	case i < 0:
		q.heap = append(q.heap, e)
		q.raise(len(q.heap)-1, e)
	case cost < q.heap[i].cost:
		q.raise(i, e)
	default:
		q.sink(i, e)
	}
}

// pop removes the id of least cost.
func (q *queue) pop() int32 {
	id, last := q.heap[0].id, q.heap[len(q.heap)-1]
	q.heap = q.heap[:len(q.heap)-1]
	if len(q.heap) > 0 {
		q.sink(0, last)
	}
	q.place[id] = 0
	return id
}

func (q *queue) put(i int, e entry) {
	q.heap[i] = e
	q.place[e.id] = int32(i + 1)
}

func (q *queue) raise(i int, e entry) {
	for i > 0 {
		parent := (i - 1) / fanOut
		if q.heap[parent].cost <= e.cost {
			break
		}
		q.put(i, q.heap[parent])
		i = parent
	}
	q.put(i, e)
}

func (q *queue) sink(i int, e entry) {
	for {
		least, cost := i, e.cost
		for child := i*fanOut + 1; child <= i*fanOut+fanOut && child < len(q.heap); child++ {
			if q.heap[child].cost < cost {
				least, cost = child, q.heap[child].cost
			}
		}
		if least == i {
			break
		}
		q.put(i, q.heap[least])
		i = least
	}
	q.put(i, e)
}
