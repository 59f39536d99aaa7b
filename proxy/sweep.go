package proxy

import (
	"bytes"
	"iter"
	"slices"
)

// SQL commands share their name spaces with the protocol: PREPARE can reuse the
// name of a statement that DEALLOCATE dropped, and FETCH can move a portal. The
// tag tells the command but not the name, so every name that the text might
// mention is forgotten. Forgetting too much costs observations, never truth.

// sweeps are the searches already made in a text, which may hold many commands.
type sweeps uint8

const (
	sweptDeallocate sweeps = 1 << iota
	sweptPrepare
	sweptCursors
)

func (s *sweeps) first(kind sweeps) bool {
	done := *s&kind != 0
	*s |= kind
	return !done
}

// sweep applies a completed command. running is its own portal, if it has one.
func (l *tracker) sweep(tag, sql []byte, truncated bool, running *portal) {
	others := func(p *portal) bool { return p != running }
	switch string(commandOf(tag)) {
	case "COMMIT", "ROLLBACK", "PREPARE TRANSACTION", "CLOSE CURSOR ALL":
		l.dropPortals(others)
	case "DISCARD ALL":
		l.dropPortals(others)
		fallthrough
	case "DEALLOCATE ALL":
		l.forgetStatements(func([]byte) bool { return true })
	case "DEALLOCATE":
		if l.swept.first(sweptDeallocate) {
			l.forgetMentioned(sql)
		}
	case "PREPARE":
		if l.swept.first(sweptPrepare) {
			l.forgetMentioned(sql)
			opaque := truncated || hasEscapedName(sql)
			l.forgetStatements(func(name []byte) bool { return opaque || !isWord(name) })
		}
	case "FETCH", "MOVE", "CLOSE CURSOR", "DECLARE CURSOR":
		if slices.ContainsFunc(l.names.portals, others) && l.swept.first(sweptCursors) {
			l.dropMentioned(sql, truncated || hasEscapedName(sql), running)
		}
	}
}

// commandOf returns a tag without its numbers.
func commandOf(tag []byte) []byte {
	for len(tag) > 0 && tag[len(tag)-1] <= '9' {
		tag = tag[:len(tag)-1]
	}
	return tag
}

func (l *tracker) forgetStatements(gone func(name []byte) bool) {
	for _, s := range l.names.statements {
		if gone(s.name) {
			l.names.forget(s.name)
		}
	}
}

func (l *tracker) forgetMentioned(sql []byte) {
	if len(l.names.statements) == 0 {
		return
	}
	for name := range mentions(sql) {
		l.names.forget(name)
	}
}

func (l *tracker) dropMentioned(sql []byte, opaque bool, running *portal) {
	l.dropPortals(func(p *portal) bool { return p != running && len(p.name) > 0 && (opaque || !isWord(p.name)) })
	for name := range mentions(sql) {
		if p := l.names.portal(name); p != running {
			l.drop(&l.names, p)
		}
	}
}

// mentions yields each word of a text as a name, both as written and in lower case.
func mentions(sql []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		var folded [maxName]byte
		for word := range bytes.FieldsFuncSeq(sql, breaksWord) {
			word = word[:min(len(word), maxName)]
			for i, c := range word {
				if 'A' <= c && c <= 'Z' {
					c += 'a' - 'A'
				}
				folded[i] = c
			}
			if !yield(word) || !yield(folded[:len(word)]) {
				return
			}
		}
	}
}

func breaksWord(c rune) bool {
	return c != '_' && c != '$' && (c < '0' || c > '9') && (c < 'a' || c > 'z') && (c < 'A' || c > 'Z')
}

// isWord reports whether mentions would find the name.
func isWord(name []byte) bool { return !bytes.ContainsFunc(name, breaksWord) }

// hasEscapedName looks for U&"…", which can spell any name.
func hasEscapedName(sql []byte) bool { return bytes.Contains(sql, []byte(`&"`)) }
