package main

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

// slowWithoutIndex takes so long for each row that no load on the machine hides the loss of the index.
const slowWithoutIndex = entriesTable + `;
	ALTER TABLE entries ADD code text; UPDATE entries SET code = 'c' || id;
	CREATE INDEX by_code ON entries (md5(repeat(code, 100))); ANALYZE entries`

func startReceiver(t *testing.T) (webhook string, posted *syncBuffer) {
	posted = &syncBuffer{}
	receiver := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(posted, r.Body) }))
	t.Cleanup(receiver.Close)
	return receiver.URL + "/hook/s3cret", posted
}

// regressAndRecover drops an index and makes it again, under traffic that the learner hears of.
func regressAndRecover(t *testing.T, learner *server, client *pgtest.Conn, posted *syncBuffer) {
	t.Helper()
	traffic := func() {
		for range 10 {
			client.Run("SELECT id FROM entries WHERE md5(repeat(code, 100)) = 'private value'")
		}
		learner.ask("report")
	}
	trafficUntil := func(event string) {
		t.Helper()
		eventually(t, event, func() bool {
			traffic()
			return strings.Contains(posted.String(), event)
		})
		learner.awaitLog("event=" + event)
	}
	gate := []string{"report", "--http", learner.http, "--fail-on", "regression"}
	traffic()
	baseline := savedAs(t, learner.ask("report", "--replay", "--format", "json"))
	learner.db.Conn.Run("DROP INDEX by_code")
	trafficUntil("regression_started")

	regression := learner.report().Regressions[0]
	if got := call(t, "", gate...); got.code != exitFindings || !strings.HasPrefix(got.stdout, "The plan of 1 query has changed") {
		t.Errorf("got %+v", got)
	}
	if got := call(t, "", append(gate, "--replay", "--baseline", baseline)...); !strings.HasPrefix(got.stdout, "1 regression in 1 query") {
		t.Errorf("with a baseline: %+v", got)
	}
	for shown, want := range map[string]string{
		learner.get("/metrics"):                      `pgfeedback_regressions{state="open"} 1`,
		learner.get("/"):                             "by_code",
		learner.get("/findings/" + regression.ID):    "node changed",
		learner.ask("report", "--id", regression.ID): "* Seq Scan on entries",
	} {
		if !strings.Contains(shown, want) {
			t.Errorf("no %q in %s", want, shown)
		}
	}
	learner.db.Conn.Run(regression.WayBack.SQL...)
	trafficUntil("regression_ended")
	mustCall(t, gate...)
	if all := posted.String() + learner.log.String(); strings.Count(posted.String(), `"event"`) != 2 || strings.Contains(all, "s3cret") || strings.Contains(all, "private value") {
		t.Error(all)
	}
}

func TestARegressionIsAlertedOnceAtItsStartAndOnceAtItsEnd(t *testing.T) {
	webhook, posted := startReceiver(t)
	s := startServer(t, pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.AnyMajor), slowWithoutIndex), "--alert-webhook", webhook)
	regressAndRecover(t, s, s.connect(), posted)
}
