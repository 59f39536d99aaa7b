package proxy

import (
	"fmt"
	"runtime"
	"runtime/debug"
)

// guardedTap shields the relay from a Tap's panic. After one it passes nothing
// on, not even Close: the Tap may still hold its locks.
type guardedTap struct {
	server *Server
	tap    Tap // nil after a panic
}

func openGuarded(server *Server, startup Startup) *guardedTap {
	g := &guardedTap{server: server}
	defer g.contain()
	if g.tap = server.opts.Observer.Open(startup); g.tap == nil {
		return nil
	}
	return g
}

func (g *guardedTap) contain() {
	cause := recover()
	if cause == nil {
		return
	}
	if g.tap != nil {
		g.server.counters.unobserved.Add(1)
	}
	g.tap = nil
	g.server.counters.tapPanics.Add(1)
	g.server.log.warn("the observer panicked; the session goes on unobserved", "panic", describePanic(cause), "stack", string(debug.Stack()))
}

// describePanic leaves out values that might quote a statement.
func describePanic(cause any) string {
	if err, ok := cause.(runtime.Error); ok {
		return err.Error()
	}
	return fmt.Sprintf("a value of type %T", cause)
}

func (g *guardedTap) Parameter(setting Setting) {
	if g.tap != nil {
		defer g.contain()
		g.tap.Parameter(setting)
	}
}

func (g *guardedTap) Executed(execution *Execution) {
	if g.tap != nil {
		defer g.contain()
		g.tap.Executed(execution)
	}
}

func (g *guardedTap) Ready(status byte) {
	if g.tap != nil {
		defer g.contain()
		g.tap.Ready(status)
	}
}

func (g *guardedTap) Close() {
	if g.tap != nil {
		defer g.contain()
		g.tap.Close()
	}
}
