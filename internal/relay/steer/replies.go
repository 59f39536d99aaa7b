package steer

import (
	"slices"
	"time"
)

// maxHead is how much of a reply is gathered before its fate is decided.
const maxHead = 8 << 10

// incoming is the state of the server's stream.
type incoming struct {
	// head is the start of a reply that spans reads.
	head message
	// missing bytes of a decided reply are still to come; passing says to whom.
	missing int
	passing bool
	// mark is the rule that steered the client's request that was last answered.
	mark string
	// held is a Query's CommandComplete. It waits for the commit, whose error would take its place.
	held message
}

func (s *script) done() bool { return s.at == len(s.steps) && s.missing == 0 }

// follow passes on the client's replies, and returns what comes after the script's end.
func (s *script) follow(data []byte, pass func([]byte, string)) (rest []byte) {
	for len(data) > 0 && !s.done() {
		if s.missing > 0 {
			n := min(s.missing, len(data))
			if s.passing {
				pass(data[:n], s.mark)
			}
			s.missing, data = s.missing-n, data[n:]
			continue
		}
		var m message
		if m, data = s.gather(s.passRows(data, pass)); m == nil {
			break
		}
		s.missing, s.passing = m.size()-len(m), s.sort(m, pass)
		if s.passing {
			pass(m, s.mark)
		}
	}
	return data
}

// passRows is the inner loop for a large result.
func (s *script) passRows(data []byte, pass func([]byte, string)) (rest []byte) {
	step := s.steps[s.at]
	if len(s.head) > 0 || step.purpose != clients {
		return data
	}
	rest = data
	for m, after := cutMessage(rest); m != nil && m.kind() == msgDataRow; m, after = cutMessage(rest) {
		rest = after
		if step.run != nil {
			step.run.rows++
		}
	}
	if len(rest) < len(data) {
		pass(data[:len(data)-len(rest)], s.mark)
	}
	return rest
}

// gather returns the next reply, up to maxHead, or nil if that takes another read.
func (s *script) gather(data []byte) (m message, rest []byte) {
	for {
		wanted := headerSize
		if len(s.head) >= headerSize {
			if wanted = min(s.head.size(), maxHead); len(s.head) == wanted {
				m, s.head = s.head, s.head[:0]
				return m, data
			}
		}
		if len(data) == 0 {
			return nil, nil
		}
		n := min(wanted-len(s.head), len(data))
		s.head, data = append(s.head, data[:n]...), data[n:]
	}
}

// sort applies a reply to the current step, and reports whether it is the client's.
func (s *script) sort(m message, pass func([]byte, string)) bool {
	step := s.steps[s.at]
	if step.purpose == clients {
		s.mark = step.run.mark()
	}
	switch m.kind() {
	case msgNotification, msgParameterStatus:
		s.release(pass)
		return true
	case msgNoticeResponse:
		// A commit's triggers and a stale statement's analysis would have spoken anyway.
		return step.purpose == clients || step.purpose == describes || (step.kind == msgSync && !s.decided)
	case msgErrorResponse:
		return s.fail(step, failureOf(m))
	case msgReadyForQuery:
		return s.ready(m, pass)
	}
	step.hear(m)
	if step.kind == msgQuery && m.kind() == msgCommandComplete && len(m) == m.size() {
		s.held = slices.Clone(m)
		return false
	}
	if step.endsWith(m.kind()) {
		s.advance(s.at + 1)
	}
	return step.purpose == clients
}

func (s *script) release(pass func([]byte, string)) {
	if s.held != nil {
		pass(s.held, s.mark)
		s.held = nil
	}
}

func (s *script) advance(to int) {
	if s.at = to; to < len(s.steps) && s.steps[to].run != nil {
		s.steps[to].run.begin(time.Now())
	}
}

// skipToSync does as the server does after an error. Every script ends with a Sync or a Query.
func (s *script) skipToSync() {
	if s.steps[s.at].kind == msgQuery {
		return
	}
	for ; s.steps[s.at].kind != msgSync && s.at < len(s.steps)-1; s.at++ {
		if r := s.steps[s.at].run; r != nil {
			r.drop()
		}
	}
}

// fail passes on the first error, even one of our own requests: it has ended the
// client's statement, and perhaps its transaction.
func (s *script) fail(step step, f failure) bool {
	isRehearsal := !s.endsReady
	if step.run != nil && !f.fatal && (!s.decided || isRehearsal) {
		step.run.fail(step, f)
	}
	passes := f.fatal || !s.decided
	s.decided, s.held = true, nil
	s.skipToSync()
	return passes
}

func (s *script) ready(m message, pass func([]byte, string)) bool {
	s.skipToSync()
	s.advance(s.at + 1)
	isLast := s.at == len(s.steps)
	if isLast || slices.Equal(m.body(), []byte{idle}) {
		s.decided = true
		s.release(pass)
	}
	if isLast {
		s.abandon()
	}
	return isLast && s.endsReady
}

// endsWith reports whether a reply is a step's last. Those of Sync and Query are ReadyForQuery.
func (s step) endsWith(reply byte) bool {
	switch s.kind {
	case msgParse:
		return reply == msgParseComplete
	case msgBind:
		return reply == msgBindComplete
	case msgClose:
		return reply == msgCloseComplete
	case msgDescribe:
		return reply == msgRowDescription || reply == msgNoData
	case msgExecute:
		return reply == msgCommandComplete || reply == msgPortalSuspended || reply == msgEmptyQueryResponse
	}
	return false
}

// hear takes from an ordinary reply what the step was for.
func (s step) hear(m message) {
	switch kind := m.kind(); {
	case kind == msgParameterDescription && s.learn != nil:
		if types, ok := decodeTypes(m.body()); ok {
			s.learn(types)
		}
	case s.run == nil:
	case kind == msgDataRow && s.purpose == applies:
		// After the number of columns and the first one's length.
		s.run.applied = len(m.body()) > 6 && m.body()[6] == 't'
	case kind == msgDataRow && s.purpose == restores:
		s.run.rule.setter.proven.Store(true)
	case s.purpose != clients:
	case kind == msgDataRow:
		s.run.rows++
	case kind == msgCommandComplete:
		tag, _ := cutText(m.body())
		s.run.complete(tag)
	case kind == msgPortalSuspended:
		s.run.complete("")
	}
}
