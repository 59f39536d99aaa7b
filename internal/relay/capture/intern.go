package capture

import (
	"strings"
	"sync"
	"unsafe"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
	"github.com/pgfeedback/pgfeedback/proxy"
)

// view reads bytes as a string without copying. Whatever is derived from it
// must be cloned if it is to outlive the call that was given the bytes.
func view(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

// interner lets sessions in the same state share a Session, so that their
// changes add up, and spares a write the copying of its table's name. It forgets
// everything when it is full.
type interner struct {
	mu       sync.RWMutex
	sessions map[sessionKey]*Session
	full     map[fullKey]*Session
	names    map[nameKey]string
}

const (
	maxInterned = 4096
	// maxInternedBytes keeps out a name, or a session's settings, of absurd length.
	maxInternedBytes = 512
)

type sessionKey struct {
	database, user string
	values         values
}

type fullKey struct {
	base *Session
	// text is the application's name and the parameters, with NULs between them.
	text string
}

type nameKey struct {
	spelling string
	encoding sqlscan.Encoding
}

func lookup[K comparable, V any](mu *sync.RWMutex, table *map[K]V, key K) (V, bool) {
	mu.RLock()
	defer mu.RUnlock()
	value, ok := (*table)[key]
	return value, ok
}

func remember[K comparable, V any](mu *sync.RWMutex, table *map[K]V, key K, value V) {
	mu.Lock()
	defer mu.Unlock()
	if *table == nil || len(*table) >= maxInterned {
		*table = map[K]V{}
	}
	(*table)[key] = value
}

func (i *interner) session(key sessionKey) *Session {
	session, ok := lookup(&i.mu, &i.sessions, key)
	if !ok {
		if session = key.values.session(key.database, key.user); key.values.bytes() <= maxInternedBytes {
			remember(&i.mu, &i.sessions, key, session)
		}
	}
	return session
}

func (i *interner) fullSession(base *Session, application string, settings []proxy.Setting) *Session {
	if application == "" && settings == nil {
		return base
	}
	parts := []string{application}
	for _, s := range settings {
		parts = append(parts, s.Name, s.Value)
	}
	key := fullKey{base: base, text: strings.Join(parts, "\x00")}
	session, ok := lookup(&i.mu, &i.full, key)
	if !ok {
		session = new(*base)
		session.Application, session.Settings = application, settings
		if session.bytes() <= sessionBytes+maxInternedBytes {
			remember(&i.mu, &i.full, key, session)
		}
	}
	return session
}

// name returns the value of a name token, in memory of its own.
func (i *interner) name(token sqlscan.Token, opts sqlscan.Options) string {
	name, ok := lookup(&i.mu, &i.names, nameKey{token.Text, opts.Encoding})
	if !ok {
		in := sqlscan.New("", opts)
		if name = strings.Clone(in.Value(token)); len(token.Text) <= maxInternedBytes {
			remember(&i.mu, &i.names, nameKey{strings.Clone(token.Text), opts.Encoding}, name)
		}
	}
	return name
}
