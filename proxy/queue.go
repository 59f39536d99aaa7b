package proxy

import (
	"encoding/binary"
	"time"
)

// request is a client's message that the server has yet to answer.
type request struct {
	message
	arrived time.Duration // since epoch
}

// queue holds requests in order, packed into one buffer as kind (1 byte), cut
// (1), body length (4), arrival (8) and body.
type queue struct {
	buffer []byte
	front  int
}

const (
	recordHeader = 14
	// struck is the kind of a request that was removed from the middle.
	struck = 0
)

func (q *queue) size() int { return len(q.buffer) - q.front }

// push invalidates the bodies of earlier requests that the caller still holds.
func (q *queue) push(m message, arrived time.Duration) {
	if q.front > q.size() {
		q.buffer = q.buffer[:copy(q.buffer, q.buffer[q.front:])]
		q.front = 0
	}
	header := [recordHeader]byte{m.kind}
	if m.cut {
		header[1] = 1
	}
	binary.LittleEndian.PutUint32(header[2:], uint32(len(m.body)))
	binary.LittleEndian.PutUint64(header[6:], uint64(arrived))
	q.buffer = extend(extend(q.buffer, header[:]), m.body)
}

// at returns the request at an offset, and the offset of the one after it.
func (q *queue) at(offset int) (r request, next int) {
	record := q.buffer[offset:]
	end := recordHeader + int(binary.LittleEndian.Uint32(record[2:]))
	r.kind, r.cut, r.body = record[0], record[1] == 1, record[recordHeader:end]
	r.arrived = time.Duration(binary.LittleEndian.Uint64(record[6:]))
	return r, offset + end
}

// head returns the request that the server is working on; its kind is struck
// if there is none. The server ignores the end of a COPY that is not running.
func (q *queue) head() request {
	for q.size() > 0 {
		r, _ := q.at(q.front)
		if r.kind != struck && r.kind != msgCopyDone && r.kind != msgCopyFail {
			return r
		}
		q.pop()
	}
	return request{}
}

func (q *queue) pop() {
	if _, q.front = q.at(q.front); q.size() == 0 {
		q.clear()
	}
}

func (q *queue) clear() { q.buffer, q.front = recycle(q.buffer), 0 }

// strikeCopy removes what the COPY FROM at the head swallows: the Syncs up to
// the end of the data, and that end. clean is false if anything else is there.
func (q *queue) strikeCopy() (syncs int, clean bool) {
	_, offset := q.at(q.front)
	for offset < len(q.buffer) {
		r, next := q.at(offset)
		switch r.kind {
		case msgSync:
			q.buffer[offset] = struck
			syncs++
		case msgCopyDone, msgCopyFail:
			q.buffer[offset] = struck
			return syncs, true
		case struck:
		default:
			return syncs, false
		}
		offset = next
	}
	return syncs, true
}
