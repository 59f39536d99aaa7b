package advisor_test

import (
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor"
)

func TestAReplaysCountsLapseWithTheStatistics(t *testing.T) {
	d := start(t, pairs)
	d.run("SELECT sum(id) FROM pairs WHERE c = 3")
	if q := d.report(advisor.Request{Replay: true}).Queries[0]; q.Status != advisor.StatusOK {
		t.Fatalf("got %s", show(q))
	}
	d.DB.Conn.Run("UPDATE pairs SET c = 4 WHERE c = 3", "ANALYZE pairs", "UPDATE pairs SET c = 3 WHERE id % 7 = 3")
	if q := d.report(advisor.Request{}).Queries[0]; q.Status == advisor.StatusOK {
		t.Errorf("got %s", show(q))
	}
}

func TestAQueryThatCallsAUsersFunctionAsksForALogin(t *testing.T) {
	d := start(t, pairs, "CREATE FUNCTION half(int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN $1 / 2; END'")
	d.DB.Conn.Run("ALTER FUNCTION half OWNER TO " + d.DB.NewRole().Name)
	d.run("SELECT id FROM pairs WHERE half(a) = 3")
	for _, request := range []advisor.Request{{}, {Replay: true}, {}} {
		report := d.report(request)
		q := report.Queries[0]
		if !q.NeedsLogin || report.Checked.NeedLogin != 1 || !strings.Contains(q.Reason, "--observer-logins") || strings.Contains(q.Reason, "--replay") {
			t.Errorf("got %s", show(q))
		}
	}
}
