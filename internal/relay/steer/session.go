package steer

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
	"github.com/pgfeedback/pgfeedback/proxy"
)

const (
	// maxRehearsals bounds what one request of a client waits for.
	maxRehearsals = 4
	maxDescribed  = 256
	unknownOID    = 705
)

// Observer returns c with the rules applied to its sessions.
func (s *Steerer) Observer(c *capture.Capture) proxy.Observer { return observer{c, s} }

type observer struct {
	*capture.Capture
	steerer *Steerer
}

func (o observer) Open(startup proxy.Startup) proxy.Tap {
	return &session{
		Follower: o.Follow(startup), steerer: o.steerer,
		database: cmp.Or(startup.Database, startup.User), user: startup.User,
	}
}

// session is a proxy.Editor. It decides what is steered.
type session struct {
	capture.Follower
	steerer        *Steerer
	database, user string

	status byte
	lexing sqlscan.Options
	// literalsChanged is when a setting last changed that gives literals their meaning.
	literalsChanged time.Time
	// described has the parameters' types of statements whose client never asked for them.
	described map[uint64][]uint32

	batch batch
	// script is nil unless the server owes replies to an edited batch.
	script *script
}

func (s *session) Parameter(setting proxy.Setting) {
	s.Follower.Parameter(setting)
	switch setting.Name {
	case "standard_conforming_strings":
		s.lexing.BackslashQuotes = setting.Value == "off"
	case "client_encoding":
		s.lexing.Encoding = sqlscan.EncodingNamed(setting.Value)
	case "DateStyle", "IntervalStyle", "TimeZone":
	default:
		return
	}
	s.literalsChanged = time.Now()
}

func (s *session) Ready(status byte) {
	s.status = status
	s.Follower.Ready(status)
}

func (s *session) Close() {
	if s.script != nil {
		s.script.abandon()
	}
	s.Follower.Close()
}

func (s *session) Replies(data []byte, pass func([]byte, string)) bool {
	if s.script == nil {
		return false
	}
	rest := s.script.follow(data, pass)
	if s.script.done() {
		s.script = nil
		pass(rest, "")
	}
	return true
}

func (s *session) Requests(data []byte, backend proxy.Backend) []byte {
	table := s.steerer.table.Load()
	rules := table.databases[s.database]
	if rules == nil {
		return data
	}
	s.batch.read(data, backend)
	defer s.batch.release()
	matches := s.match(rules)
	if (len(matches) == 0 && len(rules.unproven) == 0) || time.Now().After(table.expires) {
		return data
	}
	edited := s.edit(matches, rules.unproven)
	for _, m := range matches {
		if !m.taken {
			m.rule.unsure.Add(1)
		}
	}
	if edited == nil {
		return data
	}
	s.script = edited
	if edited.endsReady {
		return edited.start(data[s.batch.bytes:])
	}
	return edited.start(data)
}

// edit returns a script in place of the batch, a rehearsal to go ahead of it, or nil.
// Only a rule that has met its query may be rehearsed at the cost of another's execution.
func (s *session) edit(matches []*match, unproven []*rule) (edited *script) {
	backend := s.batch.backend
	if s.script != nil || !backend.Settled || s.status == failedTransaction {
		return nil
	}
	if !backend.Synced || s.status != idle || !s.batch.isCompact() {
		unproven = nil
	}
	isWanted := func(r *rule) bool { return r.setter.wanted.Load() }
	edited = rehearse(unproven, isWanted)
	if edited == nil && len(matches) > 0 {
		edited = s.steer(matches)
	}
	if edited == nil {
		edited = rehearse(unproven, func(r *rule) bool { return r.Role == s.user || isWanted(r) })
	}
	return edited
}

// match is an execution of a rule's query.
type match struct {
	// at is the index of its Bind or Query.
	at        int
	statement statement
	rule      *rule
	// state is nil if it is not known.
	state *capture.Session
	// taken says that it is steered, or timed for comparison.
	taken bool
}

func (s *session) match(rules *index) (matches []*match) {
	for i, m := range s.batch.requests {
		if m.kind() != msgBind && m.kind() != msgQuery {
			continue
		}
		statement := s.batch.statementAt(i)
		for _, r := range rules.find(statement.sql, s.lexing) {
			state, role := s.Session(), s.user
			if state != nil {
				role = cmp.Or(state.Role, state.User)
			}
			if r.Role == role && !r.isStopped() {
				matches = append(matches, &match{at: i, statement: statement, rule: r, state: state})
				break
			}
		}
	}
	return matches
}

// rehearse tries setters where an error harms nobody: in a transaction of their own,
// ahead of the client's requests. It returns nil if there is none to try.
func rehearse(unproven []*rule, isDue func(*rule) bool) *script {
	var tried []*setter
	var edited *script
	for _, r := range unproven {
		if r.setter.proven.Load() || !isDue(r) || r.isStopped() || slices.Contains(tried, r.setter) {
			continue
		}
		if edited == nil {
			edited = &script{decided: true}
		}
		edited.addRehearsal(r)
		if tried = append(tried, r.setter); len(tried) == maxRehearsals {
			break
		}
	}
	return edited
}

// steer edits the batch, or returns nil.
func (s *session) steer(matches []*match) *script {
	if s.lexing.Encoding != sqlscan.ASCIISafe {
		return nil
	}
	if s.batch.requests[0].kind() == msgQuery {
		return s.steerQuery(matches[0])
	}
	readings, ok := s.batch.survey(s.lexing)
	if !ok {
		return nil
	}
	edited, requests := &script{}, s.batch.requests[:s.batch.length]
	// busy says that the server has had work in this batch, whose time must be kept apart.
	untouched, busy := true, false
	for i := 0; i < len(requests); i++ {
		reading := readings[i]
		var r *run
		end := s.batch.executeAfter(i)
		if len(matches) > 0 && matches[0].at == i {
			if untouched && end > 0 && s.isReady(matches[0]) && s.canTwin(edited, matches[0], reading) {
				r = s.take(matches[0])
			}
			matches = matches[1:]
		}
		if requests[i].kind() == msgBind {
			untouched = untouched && reading.leavesSessionAlone()
		}
		if r == nil {
			edited.addClient(requests[i], nil)
			busy = busy || (requests[i].kind() == msgBind && !reading.opens)
			continue
		}
		edited.addExecution(r, requests[i:end+1], busy, requests[end+1].kind() != msgSync)
		i, busy = end, true
	}
	return edited.finish()
}

func (s *session) steerQuery(m *match) *script {
	if m.at > 0 || !s.batch.backend.Synced || !s.isReady(m) {
		return nil
	}
	edited := &script{}
	edited.addQuery(s.take(m), s.batch.requests[0], s.status != idle)
	return edited.finish()
}

// isReady reports whether the rule may be applied in this session.
func (s *session) isReady(m *match) bool {
	if m.state == nil {
		return false
	}
	differs := func(own proxy.Setting) bool {
		value, ok := m.rule.Settings[own.Name]
		return ok && own.Value != "" && own.Value != value
	}
	if slices.ContainsFunc(m.state.Settings, differs) || differs(proxy.Setting{Name: "plan_cache_mode", Value: m.state.PlanCacheMode}) {
		return false
	}
	m.rule.setter.wanted.Store(true)
	return m.rule.setter.proven.Load()
}

// canTwin reports whether the statement's text, if parsed now, would mean what the
// client's statement does. If only the types are missing, it asks for them for next time.
func (s *session) canTwin(edited *script, m *match, reading reading) bool {
	statement, bind := &m.statement, bindOf(s.batch.requests[m.at])
	if statement.isFresh() {
		statement.types, _ = decodeTypes(statement.parse) // a bad list fails the client's own Parse first
	}
	params := max(reading.params, len(statement.types))
	switch {
	case bind.values() != params:
		return false // the error would name the twin
	case statement.isFresh():
		return true
	case reading.hasClock || len(m.state.TempTables) > 0:
		return false
	case reading.hasStrings && (!s.batch.backend.Synced || !statement.parsed.After(s.literalsChanged)):
		return false
	}
	if types, ok := s.described[statement.id]; ok {
		statement.types = types
	}
	if len(statement.types) == params && !slices.Contains(statement.types, 0) && !slices.Contains(statement.types, unknownOID) {
		return true
	}
	id := statement.id
	edited.addDescribe(bind.statement, func(types []uint32) {
		if s.described == nil || len(s.described) >= maxDescribed {
			s.described = map[uint64][]uint32{}
		}
		s.described[id] = types
	})
	return false
}

// take draws the lot of an execution that can be steered.
func (s *session) take(m *match) *run {
	m.taken = true
	values := xxhash.Sum64String(m.statement.sql)
	if request := s.batch.requests[m.at]; request.kind() == msgBind {
		values += xxhash.Sum64(bindOf(request).arguments)
	}
	return &run{rule: m.rule, statement: m.statement, chosen: rand.Float64() < m.rule.Share, values: values}
}
