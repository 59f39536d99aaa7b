package proxy

import "encoding/binary"

// message is a protocol message, or the start of one. Its body is valid until
// the framer's next call.
type message struct {
	kind byte
	body []byte
	cut  bool // the body was longer than the framer's limit
}

// framer finds the messages in a stream that arrives in arbitrary pieces. It
// copies only a message that spans pieces, and of that only what limit asks for.
type framer struct {
	// limit says how many bytes to keep of a body.
	limit func(kind byte) int

	header  [headerSize]byte
	have    int // bytes of the header so far
	missing int // bytes of the body still to come
	body    []byte
	cut     bool
	// broken is set for good by a length that no peer would accept.
	broken bool
}

// between reports whether the stream is known to be between two messages.
func (f *framer) between() bool { return f.have == 0 && !f.broken }

// bodyLength is negative for an impossible length.
func bodyLength(header []byte) int {
	return int(max(int32(binary.BigEndian.Uint32(header[1:headerSize])), 0)) - 4
}

// next consumes p up to the end of a message. If none ends in p, ok is false
// and all of p is consumed.
func (f *framer) next(p []byte) (m message, rest []byte, ok bool) {
	if f.broken {
		return message{}, nil, false
	}
	if f.have == 0 {
		f.body = recycle(f.body)
		if len(p) >= headerSize {
			if n := bodyLength(p); n >= 0 && n <= len(p)-headerSize {
				kept := min(n, f.limit(p[0]))
				return message{kind: p[0], body: p[headerSize : headerSize+kept], cut: kept < n}, p[headerSize+n:], true
			}
		}
	}
	return f.assemble(p)
}

func (f *framer) assemble(p []byte) (m message, rest []byte, ok bool) {
	if f.have < headerSize {
		n := copy(f.header[f.have:], p)
		if f.have += n; f.have < headerSize {
			return message{}, nil, false
		}
		p = p[n:]
		f.missing, f.cut = bodyLength(f.header[:]), false
		if f.broken = f.missing < 0; f.broken {
			return message{}, nil, false
		}
	}
	n := min(f.missing, len(p))
	kept := 0
	if !f.cut {
		kept = min(n, max(f.limit(f.header[0])-len(f.body), 0))
	}
	f.body = extend(f.body, p[:kept])
	f.cut = f.cut || kept < n
	if f.missing -= n; f.missing > 0 {
		return message{}, nil, false
	}
	f.have = 0
	return message{kind: f.header[0], body: f.body, cut: f.cut}, p[n:], true
}

// skip counts and consumes the whole messages of one kind at the start of p.
// It is the inner loop for large results and COPY.
func (f *framer) skip(p []byte, kind byte) (count int64, rest []byte) {
	if !f.between() {
		return 0, p
	}
	for len(p) >= headerSize && p[0] == kind {
		n := bodyLength(p)
		if n < 0 || n > len(p)-headerSize {
			break
		}
		p = p[headerSize+n:]
		count++
	}
	return count, p
}
