package logfile

import (
	"cmp"
	"maps"
	"slices"
)

// A backend is let go of when it has been silent for a whole round, which ends after so many messages or bytes.
// One whose statement is still running may stay for many, while there are few such.
const (
	roundMessages = 4096
	roundBytes    = 8 << 20
)

// backends makes one entry of the messages about one execution: its parse, bind and execute
// steps, its statement and its later duration, and its plan.
type backends struct {
	out       *collector
	byProcess map[string]*backend
	// round is the present one, and messages and bytes what it has had.
	round, messages, bytes int
}

type backend struct {
	// preparing is a parse or a bind step, and running a statement of log_statement's that has no duration yet.
	preparing, running *event
	// done waits for its other half. The plan comes first, except that of a portal, which is logged when that is dropped.
	done *event
	// delivered says that done went out when the pipe fell silent, so that its other half must not.
	delivered bool
	// round and line are those of its last message.
	round, line int
}

func (s *backends) take(m *message) {
	e := m.read()
	if e == nil {
		return
	}
	e.content = e.fingerprint()
	b := s.byProcess[m.process]
	if b == nil {
		b = &backend{}
		s.byProcess[m.process] = b
	}
	b.round, b.line = s.round, e.line
	s.advance(b, e)
	s.messages++
	if s.bytes += len(m.text) + len(m.detail); s.messages == roundMessages || s.bytes > roundBytes {
		s.endRound()
	}
}

func (s *backends) advance(b *backend, e *event) {
	switch e.step {
	case stepPlan:
		if e.Nested || e.text == "" {
			s.out.finish(e.draft, e.reason)
		} else {
			s.complete(b, e)
		}
		return
	case stepDuration:
		// Any other is that of a step whose text is not logged.
		if b.running != nil && e.follows(b.running) {
			b.running.Time, b.running.Duration, b.running.timed = e.Time, b.running.Duration+e.Duration, true
		}
		s.stopRunning(b)
		return
	}
	s.stopRunning(b)
	if before := b.preparing; before != nil && before.step < e.step && before.text == e.text && e.follows(before) &&
		(before.step == stepParse || sameValues(before, e)) {
		e.Duration += before.Duration
		if before.step == stepBind {
			e.content, e.line = before.content, before.line
		}
		b.preparing = nil
	}
	s.stopPreparing(b)
	switch {
	case e.step == stepParse || e.step == stepBind:
		b.preparing = e
	case !e.timed:
		b.running = e
	default:
		s.complete(b, e)
	}
}

func (s *backends) stopRunning(b *backend) {
	if b.running != nil {
		s.complete(b, b.running)
	}
	b.running = nil
}

// stopPreparing takes a bind for an execution whose last step was too fast to be logged. A parse alone is none.
func (s *backends) stopPreparing(b *backend) {
	if b.preparing != nil && b.preparing.step == stepBind {
		s.complete(b, b.preparing)
	}
	b.preparing = nil
}

func (s *backends) complete(b *backend, e *event) {
	before := b.done
	switch {
	case before == nil || before.text != e.text || !sameValues(before, e):
	case e.step == stepFetch && before.step != stepPlan:
		before.Time = e.Time
		before.Duration += e.Duration
		return
	case before.step == stepPlan && e.step != stepPlan && isPlanOf(before, e) && e.follows(before):
		b.done = merge(before, e)
		s.release(b)
		return
	case e.step == stepPlan && before.step != stepPlan && before.step != stepSimple && isPlanOf(e, before):
		b.done = merge(e, before)
		s.release(b)
		return
	}
	s.release(b)
	b.done = e
}

// isPlanOf goes by the time, since only some executions of a statement may have their plans logged.
func isPlanOf(plan, statement *event) bool {
	return !statement.timed || statement.step == stepBind || plan.Duration <= statement.Duration
}

// sameValues reports that nothing says otherwise.
func sameValues(a, b *event) bool {
	return a.Parameters == nil || b.Parameters == nil || slices.EqualFunc(a.Parameters, b.Parameters, func(x, y *string) bool {
		return x == y || (x != nil && y != nil && *x == *y)
	})
}

// merge keeps the ID of the earlier, which a log that is still being written may hold alone.
func merge(plan, statement *event) *event {
	merged := plan
	if plan.reason != "" && statement.reason == "" {
		merged = statement
	}
	if statement.line < plan.line {
		merged.content = statement.content
	} else {
		merged.content = plan.content
	}
	if !statement.several {
		// The statement's includes the planning.
		merged.Duration = max(plan.Duration, statement.Duration)
		if merged.Parameters == nil {
			merged.Parameters = statement.Parameters
		}
		merged.lostValues = merged.Parameters == nil && statement.lostValues
	}
	return merged
}

func (s *backends) release(b *backend) {
	if b.done != nil && !b.delivered {
		s.out.finish(b.done.draft, b.done.reason)
	}
	b.done, b.delivered = nil, false
}

func (s *backends) letGo(process string) {
	b := s.byProcess[process]
	s.stopRunning(b)
	s.stopPreparing(b)
	s.release(b)
	delete(s.byProcess, process)
}

// inOrder returns the processes by their last message.
func (s *backends) inOrder() []string {
	return slices.SortedFunc(maps.Keys(s.byProcess), func(a, b string) int {
		return cmp.Or(s.byProcess[a].line-s.byProcess[b].line, cmp.Compare(a, b))
	})
}

func (s *backends) endRound() {
	var running, runningBytes int
	for _, process := range slices.Backward(s.inOrder()) {
		b := s.byProcess[process]
		if b.round == s.round {
			continue
		}
		if b.running != nil {
			running++
			runningBytes += b.running.size() + len(b.running.text)
		}
		if b.running == nil || running > roundMessages || runningBytes > roundBytes {
			s.letGo(process)
		} else {
			s.release(b)
		}
	}
	s.round++
	s.messages, s.bytes = 0, 0
}

func (s *backends) pause() {
	for _, process := range s.inOrder() {
		b := s.byProcess[process]
		if b.done != nil && !b.delivered {
			s.out.finish(b.done.draft, b.done.reason)
			b.delivered = true
		}
	}
}

func (s *backends) end() {
	for _, process := range s.inOrder() {
		s.letGo(process)
	}
}
