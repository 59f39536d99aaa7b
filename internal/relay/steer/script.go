package steer

import (
	"crypto/rand"
	"strings"
	"time"
)

// ownName is that of our statement and our portal. The unnamed ones are the client's, and
// no client, nor a relay before this one, can have this name by chance.
var ownName = "pgfeedback_" + strings.ToLower(rand.Text()[:12])

var (
	syncMessage    = encode(msgSync)
	flushMessage   = encode(msgFlush)
	closeStatement = encodeNaming(msgClose, ofStatement, ownName)
	closePortal    = encodeNaming(msgClose, ofPortal, ownName)
	parseNothing   = encodeParse(ownName, "", nil)
	bindSetter     = bind{portal: ownName, statement: ownName, arguments: make([]byte, 6)}.encode()
	// The portal never runs to its end, which would restart statement_timeout's clock.
	readSetter = encode(msgExecute, ownName, "\x00", "\x00\x00\x00\x01")
)

// purpose is why a request is sent.
type purpose uint8

const (
	// clients is one of the client's, or the Bind that stands for one. Only its replies are passed on.
	clients purpose = iota
	// describes the client's statement; twins parses its text again.
	describes
	twins
	// prepares, applies and restores are the setter's.
	prepares
	applies
	restores
	// tidies brings the session back to where the client would have left it.
	tidies
)

// step is a request that will be answered.
type step struct {
	kind    byte
	purpose purpose
	run     *run
	// learn takes the types in a ParameterDescription.
	learn func([]uint32)
}

// script is an edited batch: the requests to send, and the steps by which their replies are told apart.
type script struct {
	requests []byte
	steps    []step
	// edits says that it differs from the client's; leavesNames, that an error could leave ours behind.
	edits, leavesNames bool

	// endsReady says that the last ReadyForQuery is passed on; the others never are.
	endsReady bool

	// at is the step that the server is answering.
	at int
	// decided says that the batch has failed or been committed, so later errors are not the client's business.
	decided bool
	incoming
}

func (s *script) add(m message, purpose purpose, r *run) {
	s.requests = append(s.requests, m...)
	if m.kind() != msgFlush {
		s.steps = append(s.steps, step{kind: m.kind(), purpose: purpose, run: r})
	}
	s.edits = s.edits || purpose != clients || r != nil
}

func (s *script) addClient(m message, r *run) { s.add(m, clients, r) }

func (s *script) addDescribe(statement string, learn func([]uint32)) {
	s.add(encodeNaming(msgDescribe, ofStatement, statement), describes, nil)
	s.steps[len(s.steps)-1].learn = learn
}

func (s *script) addSettings(r *run) {
	s.leavesNames = true
	s.add(encodeParse(ownName, r.rule.setter.sql, nil), prepares, r)
	s.add(bindSetter, prepares, r)
	s.add(closeStatement, prepares, r)
	s.add(readSetter, applies, r)
}

func (s *script) addRestoration(r *run) {
	s.add(readSetter, restores, r)
	s.add(closePortal, tidies, nil)
}

// addTidying follows a Sync, since an error skips every Close before that. It is sent
// at once: by the time of the error, a pooler has given the connection to another.
func (s *script) addTidying() {
	s.add(closePortal, tidies, nil)
	s.add(closeStatement, tidies, nil)
	s.add(syncMessage, tidies, nil)
}

func (s *script) addRehearsal(r *rule) {
	rehearsal := &run{rule: r, ended: true}
	s.addSettings(rehearsal)
	s.addRestoration(rehearsal)
	s.add(syncMessage, tidies, nil)
	s.addTidying()
}

// addQuery adds a simple Query. Outside a transaction block its commit ends the settings.
func (s *script) addQuery(r *run, query message, inBlock bool) {
	r.isFirst = true
	if !r.chosen {
		s.addClient(query, r)
		return
	}
	s.addSettings(r)
	if !inBlock {
		s.add(closePortal, tidies, nil)
	}
	s.addClient(query, r)
	if inBlock {
		s.addRestoration(r)
	} else {
		// From PostgreSQL 18 on, a Query that follows an Execute is left for the Sync to
		// commit. Without a request in between, that does half of it, and the next statement fails.
		s.add(parseNothing, tidies, nil)
	}
	// Had the setter failed, the server would skip the Query and wait for this.
	s.add(syncMessage, tidies, nil)
}

// addExecution adds the client's requests from a Bind to its Execute. The server keeps its
// replies until a Sync, so a Flush sets the execution's time apart from work before and after.
func (s *script) addExecution(r *run, requests []message, workBefore, workAfter bool) {
	r.isFirst = !workBefore
	if workBefore {
		s.addClient(flushMessage, nil)
	}
	// Of all settings, only work_mem is read again while a plan runs.
	_, outlastsPlanning := r.rule.Settings["work_mem"]
	if r.chosen {
		s.addTwin(r, bindOf(requests[0]))
	} else {
		s.addClient(requests[0], r)
	}
	if r.chosen && !outlastsPlanning {
		s.addRestoration(r)
	}
	for _, m := range requests[1:] {
		s.addClient(m, r)
	}
	if r.chosen && outlastsPlanning {
		s.addRestoration(r)
	}
	if workAfter {
		s.addClient(flushMessage, nil)
	}
	r.statement = statement{}
}

// addTwin binds the client's portal to a copy of its statement. The statement itself may
// have a cached plan, which would ignore the settings; or get one, which would outlive them.
func (s *script) addTwin(r *run, b bind) {
	if !r.statement.isFresh() {
		// This fails as the client's Bind would if the result's type has changed. The twin would not.
		s.add(encodeNaming(msgDescribe, ofStatement, b.statement), describes, r)
	}
	s.addSettings(r)
	s.add(encodeParse(ownName, r.statement.sql, r.statement.types), twins, r)
	b.statement = ownName
	s.addClient(b.encode(), r)
	s.add(closeStatement, tidies, nil)
}

// finish returns nil if the batch can go as it came. The client's ReadyForQuery is the last.
func (s *script) finish() *script {
	if !s.edits {
		return nil
	}
	if s.leavesNames {
		s.addTidying()
	}
	s.endsReady = true
	return s
}

// start returns all that is to be sent.
func (s *script) start(unedited []byte) []byte {
	now := time.Now()
	for _, step := range s.steps {
		if step.run != nil && step.run.isFirst {
			step.run.begin(now)
		}
	}
	requests := append(s.requests, unedited...) //nolint:gocritic // the script gives them up
	s.requests = nil
	return requests
}

// abandon is for a session that is no longer followed. Its replies are still sorted.
func (s *script) abandon() {
	for _, step := range s.steps {
		if step.run != nil {
			step.run.drop()
		}
	}
}
