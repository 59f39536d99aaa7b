package steer

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/proxy"
)

// plainFollower is a session without settings of its own.
type plainFollower struct{ proxy.Tap }

func (plainFollower) Session() *capture.Session { return &capture.Session{User: "app"} }

func newSession(proven bool, status byte, rules ...Rule) *session {
	s := &session{Follower: plainFollower{}, steerer: New(), user: "app", status: status}
	s.steerer.Set(rules, time.Now().Add(time.Hour))
	for _, r := range s.steerer.table.Load().rules {
		r.setter.proven.Store(proven)
	}
	return s
}

// answer is a model of a server. It fails the nth request that could fail: of the
// client's, or of ours if ownFails.
func answer(data []byte, status byte, n int, ownFails bool) (replies []byte, failed bool) {
	say := func(kind byte, body string) { replies = append(replies, encode(kind, body)...) }
	skipping := false
	for m, rest := cutMessage(data); m != nil; m, rest = cutMessage(rest) {
		if m.kind() == msgFlush || (skipping && m.kind() != msgSync) {
			continue
		}
		name := m.body()
		if m.kind() == msgClose || m.kind() == msgDescribe {
			name = name[1:]
		}
		if m.kind() != msgSync && bytes.HasPrefix(name, []byte(ownName)) == ownFails {
			if n--; n == 0 {
				say(msgErrorResponse, "SERROR\x00CXX000\x00\x00")
				if failed, skipping = true, m.kind() != msgQuery; !skipping {
					say(msgReadyForQuery, string(status))
				}
				continue
			}
		}
		switch m.kind() {
		case msgParse:
			say(msgParseComplete, "")
		case msgBind:
			say(msgBindComplete, "")
		case msgClose:
			say(msgCloseComplete, "")
		case msgDescribe:
			say(msgRowDescription, "columns")
		case msgExecute, msgQuery:
			if bytes.Equal(m, readSetter) {
				say(msgNoticeResponse, "ours")
				say(msgDataRow, "\x00\x01\x00\x00\x00\x01t")
				say(msgPortalSuspended, "")
				continue
			}
			say(msgDataRow, string(make([]byte, maxHead+1)))
			say(msgNoticeResponse, "the client's")
			say(msgDataRow, "row")
			say(msgCommandComplete, "SELECT 2\x00")
		}
		if m.kind() == msgSync || m.kind() == msgQuery {
			skipping = false
			say(msgReadyForQuery, string(status))
		}
	}
	return replies, failed
}

func (s *session) hearInPieces(replies []byte, size int) (passed []byte) {
	for piece := range slices.Chunk(replies, size) {
		if !s.Replies(piece, func(p []byte, _ string) { passed = append(passed, p...) }) {
			passed = append(passed, piece...)
		}
	}
	return passed
}

var modelRule = Rule{ID: "a", Role: "app", Query: "SELECT $1", Settings: useIndex, Share: 1}

var modelRequests = [][]byte{
	requests(&pgproto3.Parse{Query: "SELECT 1"}, &pgproto3.Bind{}, &pgproto3.Execute{}),
	requests(&pgproto3.Query{String: "SELECT 1"}), requests(&pgproto3.Sync{}), requests(&pgproto3.Flush{}),
	requests(&pgproto3.Parse{Query: "SELECT 1"}), requests(&pgproto3.Parse{Query: "BEGIN"}), requests(&pgproto3.Bind{}),
	requests(&pgproto3.Describe{ObjectType: 'P'}), requests(&pgproto3.Execute{}), requests(&pgproto3.Close{ObjectType: 'S'}),
}

func countOf(replies []byte, kind byte) (n int) {
	for m, rest := cutMessage(replies); m != nil; m, rest = cutMessage(rest) {
		if m.kind() == kind {
			n++
		}
	}
	return n
}

func TestEachRequestOfAScriptMayFail(t *testing.T) {
	for flags := range uint8(32) {
		for n := range uint8(12) {
			checkScript(t, []byte{0, 0}, flags, n, uint16(n))
			checkScript(t, []byte{1, 1}, flags, n, 60000)
		}
	}
}

func FuzzScript(f *testing.F) {
	f.Add([]byte{5, 6, 8, 0, 2, 1}, uint8(1), uint8(4), uint16(100))
	f.Add([]byte{1, 0}, uint8(2), uint8(2), uint16(3000))
	f.Fuzz(checkScript)
}

// Wherever a request fails and however the replies are cut, the client gets those of an
// unedited batch. If one of ours fails, it gets no more than one error, and does not hang.
func checkScript(t *testing.T, choices []byte, flags, n uint8, size uint16) {
	var data []byte
	for _, choice := range choices[:min(len(choices), 20)] {
		data = append(data, modelRequests[int(choice)%len(modelRequests)]...)
	}
	data = append(data, syncMessage...)
	rule, status, ownFails := modelRule, "IT"[flags&1], flags&2 > 0
	if flags&4 > 0 {
		rule.Settings = map[string]string{"work_mem": "8MB"}
	}
	if flags&8 > 0 {
		rule.Share = 0
	}
	s := newSession(flags&16 == 0, status, rule)
	sent := s.Requests(slices.Clone(data), proxy.Backend{Settled: true, Synced: true})
	isRehearsal := s.script != nil && !s.script.endsReady
	replies, failed := answer(sent, status, int(n), ownFails)
	got := s.hearInPieces(replies, 1+int(size))
	want, _ := answer(data, status, int(n), ownFails)
	switch {
	case s.script != nil:
		t.Fatalf("the script stopped at step %d of %d", s.script.at, len(s.script.steps))
	case failed && ownFails && !isRehearsal:
		if countOf(got, msgErrorResponse) > 1 || countOf(got, msgReadyForQuery) != countOf(want, msgReadyForQuery) {
			t.Fatalf("got %.200q", got)
		}
	case !bytes.Equal(got, want):
		t.Fatalf("got %.200q\nwant %.200q", got, want)
	}
}

// PgBouncer would take the rehearsal's ReadyForQuery for the end, and lose the client's replies.
func TestNoRehearsalGoesAheadOfABatchWithoutASync(t *testing.T) {
	data := requests(&pgproto3.Parse{Query: "SELECT 1"}, &pgproto3.Flush{})
	s, settled := newSession(false, idle, modelRule), proxy.Backend{Settled: true, Synced: true}
	expect(t, "left alone", bytes.Equal(s.Requests(data, settled), data), true)
	s.Requests(append(data, syncMessage...), settled)
	expect(t, "rehearsed before a Sync", s.script != nil, true)
}

// A panic would end the session, so no bytes from either side may cause one.
func FuzzBytes(f *testing.F) {
	for _, start := range modelRequests {
		data := slices.Concat(start, syncMessage)
		replies, _ := answer(newSession(true, 'T', modelRule).Requests(data, proxy.Backend{Settled: true, Synced: true}), 'T', 3, true)
		f.Add([]byte(data), replies)
	}
	f.Fuzz(func(t *testing.T, data, replies []byte) {
		if len(data) == 0 {
			return
		}
		s := newSession(true, 'T', modelRule)
		sent := s.Requests(slices.Clone(data), proxy.Backend{Settled: true, Synced: true})
		isEdited := s.script != nil
		if passed := s.hearInPieces(replies, 7); !isEdited && (!bytes.Equal(sent, data) || !bytes.Equal(passed, replies)) {
			t.Fatal("bytes changed without a script")
		}
	})
}
