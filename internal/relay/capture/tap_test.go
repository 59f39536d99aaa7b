package capture

import (
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/proxy"
)

func TestStatementsOfOneQueryGetTheirOwnCounts(t *testing.T) {
	h := newHarness(t, DefaultOptions())
	h.query("SELECT ';' FROM a;; /* ; */ UPDATE b SET x = $$;$$ ; INSERT INTO s.C VALUES ('secret'); SELECT * FROM d;",
		"SELECT 3", "UPDATE 2", "INSERT 0 1", "SELECT 7")
	events, _ := h.flush()
	want := "SELECT ';' FROM a => 3\nUPDATE b SET x = $$;$$ => 2\nSELECT * FROM d => 7\nupdated b 2/1\ninserted s.c 1/1"
	if got := describe(events); got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}

func TestATruncatedStatementIsCountedAndItsEffectsAssumed(t *testing.T) {
	h := newHarness(t, DefaultOptions())
	cut := proxy.Execution{Truncated: true}
	h.execute(cut, "SELECT * FROM a WHERE x IN (1, 2", "SELECT 3")
	h.execute(cut, "DELETE FROM b WHERE x IN (1, 2", "DELETE 4")
	h.execute(cut, "SET search_path = a, b", "SET")
	h.tap.Ready('I')
	h.query("TABLE c", "SELECT 1")
	h.query("DISCARD ALL", "DISCARD ALL")
	h.query("TABLE d", "SELECT 1")
	events, skips := h.flush()
	if got := describe(events); got != "deleted b 4/1\nTABLE d => 1" || skips[skip.TooLarge] != 2 || skips[skip.UnknownSession] != 1 {
		t.Errorf("got\n%s\n%v", got, skips)
	}
}

func TestSetConfigIsFollowedThroughParameters(t *testing.T) {
	h := newHarness(t, DefaultOptions())
	params := []proxy.Param{{Value: []byte("search_path")}, {Value: []byte("tenant")}, {Value: []byte{1}, Binary: true}}
	h.execute(proxy.Execution{StatementID: 1, Params: params}, "SELECT set_config($1, $2::text, $3)", "SELECT 1")
	h.query("TABLE a", "SELECT 1")
	h.query("TABLE a", "SELECT 1")
	if events, _ := h.flush(); len(events) != 2 || events[0].Statement.Session.SearchPath != "tenant" || events[1].Statement.Session.SearchPathSet {
		t.Errorf("got %s", describe(events))
	}
}

func TestAReportUnderSetLocalDoesNotOutlastTheTransaction(t *testing.T) {
	h := newHarness(t, DefaultOptions())
	for i, tag := range []string{"BEGIN", "SET", "SET"} {
		h.execute(proxy.Execution{Index: i}, "BEGIN; SET TIME ZONE 5; SET LOCAL TIME ZONE -7", tag)
	}
	h.tap.Parameter(proxy.Setting{Name: "TimeZone", Value: "<-07>+07"})
	h.tap.Ready('T')
	h.query("TABLE a; COMMIT; TABLE b", "SELECT 1", "COMMIT", "SELECT 2")
	if events, skips := h.flush(); describe(events) != "TABLE a => 1" || skips[skip.UnknownSession] != 1 {
		t.Errorf("got %s and %v", describe(events), skips)
	}
}

func TestASecondByteIsNoQuote(t *testing.T) {
	h := newHarness(t, DefaultOptions())
	h.tap.Parameter(proxy.Setting{Name: "client_encoding", Value: "SJIS"})
	h.query("SELECT E'\x95\\' FROM a; TABLE b", "SELECT 1", "SELECT 2")
	if events, _ := h.flush(); describe(events) != "SELECT E'\x95\\' FROM a => 1\nTABLE b => 2" {
		t.Errorf("got %q", describe(events))
	}
}
