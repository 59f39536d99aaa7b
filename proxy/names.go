package proxy

import (
	"bytes"
	"slices"
	"time"
)

// Past these bounds a session's statements and portals are forgotten, and their
// executions are reported without text.
const (
	maxStatements = 10_000
	maxPortals    = 256
	namesBytes    = 16 << 20
)

// statement is a prepared statement. Portals keep it alive after its name is gone.
type statement struct {
	name, sql []byte
	truncated bool
	id        uint64
	parsed    time.Time
	binds     int
	types     []uint32
	columns   columns
	holders   int
	charged   int // its fraction of names.bytes
}

// portal is a statement with its parameters, and what it has returned so far.
type portal struct {
	name      []byte
	statement *statement
	// arguments is the Bind message after the two names; empty if unknown.
	arguments []byte
	run       int
	mark      string
	result    result
	reported  bool
}

// names mirrors the prepared statements and portals of a backend.
type names struct {
	statements map[string]*statement
	unnamed    *statement
	portals    []*portal // oldest first
	bytes      int
	maxBytes   int

	spareStatements spares[statement]
	sparePortals    spares[portal]
}

// spares keeps a few freed values, so that a steady load allocates nothing.
type spares[T any] struct {
	kept  [4]*T
	count int
}

func (s *spares[T]) get() *T {
	if s.count == 0 {
		return new(T)
	}
	s.count--
	value := s.kept[s.count]
	s.kept[s.count] = nil
	return value
}

func (s *spares[T]) put(value *T) {
	if s.count < len(s.kept) {
		s.kept[s.count] = value
		s.count++
	}
}

func (n *names) statement(name []byte) *statement {
	if len(name) == 0 {
		return n.unnamed
	}
	return n.statements[string(name)]
}

// newStatement returns a statement that has no text and is held once.
func (n *names) newStatement(name []byte, id uint64) *statement {
	s := n.spareStatements.get()
	s.name, s.id, s.truncated, s.binds, s.holders = append(s.name[:0], name...), id, true, 0, 1
	return s
}

// define gives a name to a new statement that has no text yet.
func (n *names) define(name []byte, id uint64) *statement {
	n.forget(name)
	if len(name) == 0 {
		n.unnamed = n.newStatement(name, id)
		return n.unnamed
	}
	if n.statements == nil {
		n.statements = map[string]*statement{}
	}
	if len(n.statements) >= maxStatements {
		n.forgetAny()
	}
	s := n.newStatement(name, id)
	n.statements[string(name)] = s
	return s
}

// charge accounts for a statement that has grown.
func (n *names) charge(s *statement) {
	size := cap(s.sql) + 4*cap(s.types) + s.columns.size()
	n.bytes += size - s.charged
	s.charged = size
}

// makeRoom forgets statements until size more bytes fit, if that can be done.
func (n *names) makeRoom(size int) bool {
	for n.bytes+size > n.maxBytes && len(n.statements) > 0 {
		n.forgetAny()
	}
	return n.bytes+size <= n.maxBytes
}

func (n *names) forgetAny() {
	for _, s := range n.statements {
		n.forget(s.name)
		return
	}
}

func (n *names) forget(name []byte) {
	s := n.statement(name)
	if s == nil {
		return
	}
	if len(name) == 0 {
		n.unnamed = nil
	} else {
		delete(n.statements, string(name))
	}
	n.release(s)
}

func (n *names) release(s *statement) {
	if s.holders--; s.holders > 0 {
		return
	}
	n.bytes -= s.charged
	s.sql, s.types, s.charged = recycle(s.sql), s.types[:0], 0
	s.columns.reset()
	n.spareStatements.put(s)
}

func (n *names) portal(name []byte) *portal {
	for _, p := range slices.Backward(n.portals) {
		if bytes.Equal(p.name, name) {
			return p
		}
	}
	return nil
}

// open adds a portal, which takes over one hold on the statement.
func (n *names) open(name []byte, s *statement, arguments []byte) *portal {
	p := n.sparePortals.get()
	p.name, p.statement, p.run, p.reported = append(p.name[:0], name...), s, s.binds, false
	if n.makeRoom(len(arguments)) {
		p.arguments = extend(p.arguments, arguments)
		n.bytes += len(arguments)
	}
	n.portals = append(n.portals, p)
	return p
}

func (n *names) remove(p *portal) {
	i := slices.Index(n.portals, p)
	n.portals = slices.Delete(n.portals, i, i+1)
	n.release(p.statement)
	n.bytes -= len(p.arguments)
	p.statement, p.arguments = nil, recycle(p.arguments)
	p.result.reset()
	n.sparePortals.put(p)
}
