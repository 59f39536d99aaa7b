//go:build full

package teach

import (
	"slices"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/observe"
)

func (s *school) continuous(interval time.Duration, slowdown float64) {
	opts := s.opts
	opts.Continuous, opts.Interval, opts.Slowdown = []string{s.DB.Name + ".t"}, interval, slowdown
	s.restart(opts)
}

// awaitEvent repeats some traffic until the audit log's last event has the outcome.
func (s *school) awaitEvent(outcome Outcome, traffic func()) Event {
	s.t.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(100 * time.Millisecond) {
		events, err := s.Log(s.all)
		if len(events) > 0 && events[len(events)-1].Outcome == outcome {
			return events[len(events)-1]
		}
		if err != nil || time.Now().After(deadline) {
			s.t.Fatalf("no event that is %s in %s, error %v", outcome, asJSON(events), err)
		}
		traffic()
	}
}

func TestAListedTableIsTaughtAgainAfterAnAnalyze(t *testing.T) {
	s := newSchool(t, table("int", "floor(4000 * random()^6)", 4000, 1)+"CREATE TABLE unlisted AS TABLE t")
	s.feed(askedGrown...)
	s.feed("FROM unlisted WHERE v = 0", "FROM unlisted WHERE v = 0")
	s.continuous(100*time.Millisecond, 1000)
	traffic := func() { s.feed(askedGrown[:enoughNews]...) }
	if event := s.awaitEvent(Taught, traffic); !event.Continuous {
		t.Errorf("the event is %s", asJSON(event))
	}

	// The time of the last update outlasts a restart, and holds back the next.
	s.continuous(time.Hour, 1000)
	s.direct.Run("ANALYZE t")
	u, p := &automatic{Teacher: s.Teacher}, &listedTable{active: true, news: enoughNews}
	if err := u.look(t.Context(), observe.Selection{Database: s.DB.Name, Table: "public.t"}, p); err != nil {
		t.Fatal(err)
	}
	s.awaitEvent(Replaced, func() { t.Fatal("the ANALYZE was not the last event") })

	s.continuous(100*time.Millisecond, 1000)
	s.awaitEvent(Taught, traffic)
	if events, _ := s.Log(s.all); slices.ContainsFunc(events, func(e Event) bool { return e.Table != "public.t" }) {
		t.Errorf("an unlisted table was touched: %s", asJSON(events))
	}
}

func TestAnUpdateIsTakenBackWhenQueriesSlowDown(t *testing.T) {
	s := fedSchool(t, "")
	sleepy := func(seconds string) func() {
		return func() {
			conn := s.Connect()
			for _, query := range askedGrown[:enoughTimings] {
				conn.Run("SELECT count(*), pg_sleep(" + seconds + ") " + query)
			}
			s.Wait()
			_ = conn.Close(t.Context())
		}
	}
	sleepy("0.0")()
	original := s.statistics()
	s.mustApply(Taught)
	s.continuous(100*time.Millisecond, 2)
	wantReason(t, s.awaitEvent(Restored, sleepy("0.1")).Update, "a query slowed")
	s.wantStatistics(original)

	s.restart(s.opts)
	u := &automatic{Teacher: s.Teacher}
	if u.due(u.recordOf(observe.Selection{Database: s.DB.Name, Table: "public.t"}), &listedTable{overwritten: true}, enoughNews) {
		t.Error("the table would be taught again at once")
	}
}
