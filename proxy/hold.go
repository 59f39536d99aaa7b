package proxy

import (
	"context"
	"runtime/debug"
	"sync"
	"time"
)

const (
	// holdTimeout is the longest that a statement waits for a Holder.
	holdTimeout = time.Second
	// maxHolds bounds a session's prepared statements that are held when they
	// are bound, and the statements that one read can be held for.
	maxHolds = 256
)

// Holder is an Observer that has to act before some statements reach the server.
type Holder interface {
	Observer
	// Hold is given the text of each Query and Parse message of an observed
	// session, with the session's database. Like a Tap it must neither wait nor
	// keep the text, and it is called for many sessions at once. It returns nil
	// for a statement that may pass. Otherwise each execution of the statement
	// waits until the function returns, for a second at most. Other sessions go
	// on meanwhile.
	Hold(database string, sql []byte) func(context.Context)
	// HoldStartup is the same for a client that has yet to reach the server, and
	// so has not authenticated.
	HoldStartup(Startup) func(context.Context)
}

// holds finds the requests of one session that have to wait for a Holder.
type holds struct {
	holder   Holder // nil: nothing is held
	database string
	// prepared is by the statement's name. A Parse runs nothing; its Binds are held.
	prepared map[string]func(context.Context)
	// due must run before the bytes that were last examined go to the server.
	due []func(context.Context)
}

func (h *holds) examine(m message) {
	f := fields{rest: m.body}
	switch m.kind {
	case msgQuery:
		h.add(h.holder.Hold(h.database, f.text()))
	case msgParse:
		name := f.name()
		h.prepare(name, h.holder.Hold(h.database, f.text()))
	case msgBind:
		if len(h.prepared) > 0 {
			f.name() // the portal's
			h.add(h.prepared[string(f.name())])
		}
	case msgClose:
		if f.byte() == 'S' {
			h.prepare(f.name(), nil)
		}
	}
}

func (h *holds) add(action func(context.Context)) {
	if action != nil && len(h.due) < maxHolds {
		h.due = append(h.due, action)
	}
}

func (h *holds) prepare(name []byte, action func(context.Context)) {
	if action == nil {
		delete(h.prepared, string(name))
		return
	}
	// DEALLOCATE leaves its names here, so a full map has mostly dead ones.
	if h.prepared == nil || len(h.prepared) >= maxHolds {
		h.prepared = map[string]func(context.Context){}
	}
	h.prepared[string(name)] = action
}

// take returns the actions that are due, and forgets them.
func (h *holds) take() []func(context.Context) {
	due := h.due
	h.due = nil
	return due
}

// holdStartup prepares the session for a Holder, if there is one, and lets it act.
func (s *session) holdStartup(startup Startup) {
	holder, ok := s.server.opts.Observer.(Holder)
	if !ok {
		return
	}
	defer s.server.containHolder()
	s.talk.holds = holds{holder: holder, database: startup.Database}
	if action := holder.HoldStartup(startup); action != nil {
		s.server.hold([]func(context.Context){action})
	}
}

// hold runs a Holder's actions, and returns in time even if they do not.
func (s *Server) hold(actions []func(context.Context)) {
	ctx, cancel := context.WithTimeout(s.forcing, holdTimeout)
	defer cancel()
	var running sync.WaitGroup
	for _, action := range actions {
		running.Go(func() {
			defer s.containHolder()
			action(ctx)
		})
	}
	go func() {
		running.Wait()
		cancel()
	}()
	<-ctx.Done()
}

func (s *Server) containHolder() {
	if cause := recover(); cause != nil {
		s.counters.tapPanics.Add(1)
		s.log.warn("the observer panicked while a statement was held", "panic", describePanic(cause), "stack", string(debug.Stack()))
	}
}
