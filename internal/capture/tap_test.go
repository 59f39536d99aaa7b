package capture

import (
	"testing"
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
