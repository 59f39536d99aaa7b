package proxy

import (
	"runtime/debug"
	"time"
)

// Editor is a Tap that stands between the proxy and the server. It may add requests of
// its own, and must then take out their replies: the client and the Tap hear only of
// what the client asked for. Its methods are called one at a time with the Tap's, must
// not wait, and must neither change nor keep their bytes. A panic in them ends the session.
type Editor interface {
	Tap
	// Requests is given each read from the client that starts with a message, and
	// returns what the server gets in its place.
	Requests(data []byte, backend Backend) []byte
	// Replies is given each read from the server, even after Close. It returns false to
	// leave it as it is, or else has passed on what the client gets. A BindComplete, and
	// the end of a Query, give the mark with which they are passed to their Execution.
	Replies(data []byte, pass func(replies []byte, mark string)) (edited bool)
}

// Backend is how the server stands before a read from the client. It is valid during the call.
type Backend struct {
	// Settled says that it has answered every request, and is not skipping to a Sync.
	Settled bool
	// Synced says that its latest reply was ReadyForQuery.
	Synced bool
	names  *names
}

// Prepared is a prepared statement that the server has confirmed.
type Prepared struct {
	// ID is its Execution.StatementID.
	ID  uint64
	SQL []byte
	// Types are from Parse, or from a ParameterDescription if there was one.
	Types  []uint32
	Parsed time.Time
}

// Statement finds a prepared statement, if all of its text is known.
func (b Backend) Statement(name []byte) (Prepared, bool) {
	if b.names == nil {
		return Prepared{}, false
	}
	s := b.names.statement(name[:min(len(name), maxName)])
	if s == nil || s.truncated {
		return Prepared{}, false
	}
	return Prepared{ID: s.id, SQL: s.sql, Types: s.types, Parsed: s.parsed}, true
}

// editing is the part of a session that has an Editor.
type editing struct {
	editor Editor
	guard  *guardedTap
	pass   func([]byte, string)
	passed []byte
	// broken says that the editor panicked, so nobody knows whose the replies are.
	broken bool
}

func (s *session) startEditing(guard *guardedTap) {
	editor, ok := guard.tap.(Editor)
	if !ok {
		return
	}
	e := &editing{editor: editor, guard: guard}
	e.pass = func(replies []byte, mark string) {
		if s.talk.tracker != nil {
			s.talk.tracker.mark = mark
		}
		s.talk.fromServer(replies)
		e.passed = extend(e.passed, replies)
		if s.talk.tracker != nil {
			s.talk.tracker.mark = ""
		}
	}
	s.editing = e
}

// toServer follows a read from the client, and returns what to send.
func (s *session) toServer(data []byte) []byte {
	send := data
	if s.editing != nil {
		send = s.editRequests(data)
	}
	s.talk.fromClient(data)
	return send
}

// toClient follows a read from the server, and returns what to send.
func (s *session) toClient(data []byte) []byte {
	if s.editing != nil {
		return s.editReplies(data)
	}
	s.talk.fromServer(data)
	return data
}

func (s *session) editRequests(data []byte) []byte {
	c, e := &s.talk, s.editing
	switch {
	case e.broken:
		return nil
	case len(data) == 0 || c.tracker == nil || e.guard.tap == nil || !c.requests.between():
		return data
	}
	defer s.containEditor()
	settled := c.pending.head().kind == struck && c.replies.between() && !c.skipping && c.doubtfulSyncs == 0
	return e.editor.Requests(data, Backend{Settled: settled, Synced: c.synced, names: &c.tracker.names})
}

func (s *session) editReplies(data []byte) []byte {
	e := s.editing
	if e.broken {
		return nil
	}
	defer s.containEditor()
	e.passed = recycle(e.passed)
	if e.editor.Replies(data, e.pass) {
		return e.passed
	}
	s.talk.fromServer(data)
	return data
}

func (s *session) editorBroke() bool { return s.editing != nil && s.editing.broken }

func (s *session) containEditor() {
	if cause := recover(); cause != nil {
		s.editing.broken = true
		s.server.counters.tapPanics.Add(1)
		s.server.log.warn("the editor panicked; the session ends", "panic", describePanic(cause), "stack", string(debug.Stack()))
		s.wake()
	}
}
