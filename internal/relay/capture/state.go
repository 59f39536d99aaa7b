package capture

import (
	"slices"
	"strings"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
	"github.com/pgfeedback/pgfeedback/proxy"
)

// setting is a part of the session's state that is followed.
type setting uint8

const (
	searchPath setting = iota
	role
	authorization
	planCacheMode
	timeZone
	dateStyle
	intervalStyle
	clientEncoding
	conformingStrings
	// tempTables is no parameter of the server, but obeys transactions like one.
	// Its text is the names, each followed by a NUL.
	tempTables
	settingCount
)

var settingNames = [...]string{
	searchPath: "search_path", role: "role", authorization: "session_authorization", planCacheMode: "plan_cache_mode",
	timeZone: "timezone", dateStyle: "datestyle", intervalStyle: "intervalstyle", clientEncoding: "client_encoding",
	conformingStrings: "standard_conforming_strings",
}

func settingNamed(name string) (setting, bool) {
	i := slices.IndexFunc(settingNames[:], func(known string) bool { return strings.EqualFold(known, name) })
	return setting(i), i >= 0
}

// maxValueBytes bounds a setting; a longer one is unknown.
const maxValueBytes = 8 << 10

type value struct {
	text         string
	set, unknown bool
}

func valueOf(text string) value {
	if len(text) > maxValueBytes {
		return unknownValue
	}
	return value{text: strings.Clone(text), set: true}
}

var unknownValue = value{unknown: true}

type values [settingCount]value

func (v *values) bytes() (total int) {
	for _, one := range v {
		total += len(one.text)
	}
	return total
}

func (v *values) session(database, user string) *Session {
	s := &Session{
		Database: database, User: user, SearchPath: v[searchPath].text, SearchPathSet: v[searchPath].set,
		PlanCacheMode: v[planCacheMode].text, TimeZone: v[timeZone].text, DateStyle: v[dateStyle].text,
		IntervalStyle: v[intervalStyle].text, ClientEncoding: v[clientEncoding].text,
		BackslashQuotes: v[conformingStrings].text == "off",
	}
	if s.Role = v[role].text; s.Role == "" || s.Role == "none" {
		s.Role = v[authorization].text
	}
	if s.Role == user {
		s.Role = ""
	}
	if names := v[tempTables].text; names != "" {
		s.TempTables = strings.Split(names[:len(names)-1], "\x00")
	}
	return s
}

// state is immutable, so that a savepoint is a pointer.
type state struct {
	values  values
	session *Session
	lexing  sqlscan.Options
	unclear bool
}

// settings follows the session's parameters.
type settings struct {
	// now holds for the next statement, and lasting after a commit. They differ by SET LOCAL.
	now, lasting *state
	// defaults are what RESET returns to.
	defaults values
	// reported is what the server last said; fresh, whether since the last ReadyForQuery.
	reported values
	fresh    [settingCount]bool
	// changedAt is the start of the execution that last changed now.
	changedAt time.Time
	// lexingChanged says that it did so after the first query, which set hasQueried.
	lexingChanged, hasQueried bool
}

func (t *tap) stateOf(v *values) *state {
	s := &state{values: *v, session: t.capture.interner.session(sessionKey{t.database, t.user, *v})}
	s.lexing = sqlscan.Options{BackslashQuotes: s.session.BackslashQuotes, Encoding: sqlscan.EncodingNamed(s.session.ClientEncoding)}
	s.unclear = slices.ContainsFunc(v[:], func(v value) bool { return v.unknown })
	return s
}

func (t *tap) with(s *state, which setting, v value) *state {
	if s.values[which] == v {
		return s
	}
	changed := s.values
	changed[which] = v
	return t.stateOf(&changed)
}

func (t *tap) assign(which setting, v value, local bool) {
	now, lasting := t.with(t.now, which, v), t.lasting
	switch {
	case local:
	case t.now == t.lasting:
		lasting = now
	default:
		lasting = t.with(lasting, which, v)
	}
	t.enter(now, lasting)
}

func (t *tap) enter(now, lasting *state) {
	if old := t.now.session; now.session != old {
		t.changedAt = t.latest
		t.lexingChanged = t.lexingChanged || (t.hasQueried &&
			(now.session.BackslashQuotes != old.BackslashQuotes || now.session.ClientEncoding != old.ClientEncoding))
	}
	t.now, t.lasting = now, lasting
}

// forget follows a statement that may have set anything. The parameters that
// the server reports are known again at the next ReadyForQuery.
func (t *tap) forget(local bool) {
	t.parameters.add("", "", obscures, local)
	for which := range tempTables {
		if which <= role || (t.reported[which].set && which < clientEncoding) {
			t.assign(which, unknownValue, local)
		}
	}
}

func (t *tap) Parameter(report proxy.Setting) {
	if which, ok := settingNamed(report.Name); ok {
		t.reported[which], t.fresh[which] = valueOf(report.Value), true
	} else if report.Name == "application_name" && report.Value != t.application {
		t.application = valueOf(report.Value).text
	}
}

// acceptReports lets the server's word override what was inferred. Only at
// ReadyForQuery are its reports certain to be complete.
func (t *tap) acceptReports(idle bool) {
	for which := range tempTables {
		report, current := t.reported[which], t.now.values[which]
		if report != (value{}) && current != report && (idle || t.fresh[which] || current.unknown) {
			// Two unknown values need not be the same one.
			t.assign(which, report, !idle && (current.unknown || t.lasting.values[which] != current))
		}
	}
	if t.fresh = [settingCount]bool{}; idle {
		t.before = t.lasting
	}
}

func (t *tap) applyStartup(startup []proxy.Setting) {
	var all []proxy.Setting
	for _, s := range startup {
		if s.Name == "options" {
			all = append(all, parseOptions(s.Value)...)
		}
	}
	// The server applies the options first.
	for _, s := range append(all, startup...) {
		if which, ok := settingNamed(s.Name); ok {
			t.defaults[which] = valueOf(s.Value)
		} else if s.Name != "" && !strings.HasPrefix(s.Name, "_pq_.") {
			t.parameters.add(s.Name, s.Value, assigns, false)
		}
	}
	t.parameters.finishStartup()
}

// finishStartup takes the reports so far for the defaults.
func (t *tap) finishStartup() {
	if t.now != nil {
		return
	}
	for which, report := range t.reported {
		if report != (value{}) {
			t.defaults[which] = report
		}
	}
	t.now, t.fresh = t.stateOf(&t.defaults), [settingCount]bool{}
	t.lasting, t.before = t.now, t.now
}

// parseOptions reads "-c name=value", "-cname=value" and "--name=value".
func parseOptions(options string) (found []proxy.Setting) {
	words := splitOptions(options)
	for i := 0; i < len(words); i++ {
		word := words[i]
		if !strings.HasPrefix(word, "-c") && !strings.HasPrefix(word, "--") {
			continue
		}
		if word = word[2:]; word == "" && i+1 < len(words) {
			i++
			word = words[i]
		}
		if name, text, ok := strings.Cut(word, "="); ok {
			found = append(found, proxy.Setting{Name: strings.ReplaceAll(name, "-", "_"), Value: text})
		}
	}
	return found
}

// splitOptions splits at spaces that no backslash escapes.
func splitOptions(options string) (words []string) {
	var word []byte
	escaped := false
	for _, c := range []byte(options + " ") {
		switch {
		case escaped:
			word, escaped = append(word, c), false
		case c == '\\':
			escaped = true
		case strings.IndexByte(" \t\n\r\f\v", c) < 0:
			word = append(word, c)
		case len(word) > 0:
			words, word = append(words, string(word)), nil
		}
	}
	return words
}
