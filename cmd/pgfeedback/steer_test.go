package main

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/demo"
	"github.com/pgfeedback/pgfeedback/internal/learn/steering"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

var tickets = demo.TicketsFlip()

func ticketsDatabase(t *testing.T) *pgtest.Database {
	return pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.AnyMajor), tickets.Setup)
}

// pageViewer runs the query of the tickets over and over, and fails the test on an error or on other rows.
type pageViewer struct {
	through *server
	views   atomic.Int64
	// slow says that the last view walked the primary key, which the server counts within a transaction.
	slow atomic.Bool
}

const keyWalks = "SELECT pg_stat_get_xact_tuples_returned('tickets_pkey'::regclass)"

func startViewer(t *testing.T, through *server) *pageViewer {
	v, conn := &pageViewer{through: through}, through.connect().PgConn()
	var first string
	view := func() error {
		var results []string
		for _, sql := range []string{"BEGIN", keyWalks, tickets.Query, keyWalks, "COMMIT"} {
			result := conn.ExecParams(context.Background(), sql, nil, nil, nil, nil).Read()
			if result.Err != nil {
				return result.Err
			}
			results = append(results, fmt.Sprintf("%s", result.Rows))
		}
		if first = cmp.Or(first, results[2]); results[2] != first {
			return fmt.Errorf("other rows: %s", results[2])
		}
		v.slow.Store(results[1] != results[3])
		v.views.Add(1)
		return nil
	}
	var viewing sync.WaitGroup
	t.Cleanup(viewing.Wait)
	viewing.Go(func() {
		for ; t.Context().Err() == nil; time.Sleep(20 * time.Millisecond) {
			if err := view(); err != nil {
				t.Errorf("the client failed: %v", err)
				return
			}
		}
	})
	return v
}

// await returns once so many views in a row had the slow plan, or a fast one, that no trial would do that.
func (v *pageViewer) await(t *testing.T, slow bool) {
	t.Helper()
	const inARow = 20
	since := v.views.Load()
	eventually(t, fmt.Sprint("views with slow = ", slow), func() bool {
		if v.slow.Load() != slow {
			since = v.views.Load()
		}
		return v.views.Load() >= since+inARow
	})
}

// flip makes the plan slow once the learner knows the good one.
func (s *server) flip(v *pageViewer) {
	v.await(s.t, false)
	s.ask("report")
	s.db.Conn.Run(tickets.Flip)
}

func (s *server) awaitRule(state steering.State) (rule steering.Rule) {
	s.t.Helper()
	eventually(s.t, "a rule that is "+string(state), func() bool {
		time.Sleep(100 * time.Millisecond)
		for _, rule = range jsonLines[api.Steering](s.t, mustCall(s.t, "steer", "--http", s.http, "--format", "json"))[0].Rules {
			if rule.State == steering.Withdrawn && state != steering.Withdrawn {
				s.t.Fatalf("withdrawn: %+v", rule)
			}
		}
		return rule.State == state
	})
	return rule
}

func (s *server) fullReport(args ...string) advisor.Report {
	return jsonLines[advisor.Report](s.t, s.ask("report", append(args, "--format", "json")...))[0]
}

func TestAFlippedQueryIsSteeredUntilItsCauseIsRepaired(t *testing.T) {
	s := startServer(t, ticketsDatabase(t), "--steer", "auto")
	viewer := startViewer(t, s)
	s.flip(viewer)
	rule := s.awaitRule(steering.Active)
	viewer.await(t, false)
	report := s.fullReport()
	if len(report.Regressions) != 1 || report.Regressions[0].State != advisor.RegressionSteered || report.Regressions[0].ID != rule.ID {
		t.Errorf("regressions %+v beside %+v", report.Regressions, rule)
	}
	if !slices.ContainsFunc(report.Findings, func(f advisor.Finding) bool { return f.ID == rule.ID }) {
		t.Errorf("the steered query has no open finding: %+v", report.Findings)
	}
	for _, shown := range []string{s.ask("steer"), s.get("/steering")} {
		if !strings.Contains(shown, "enable_indexscan = off") || !strings.Contains(shown, " saved") {
			t.Errorf("no settings, or no time saved, in %s", shown)
		}
	}

	s.db.Conn.Run(tickets.Repair)
	if rule = s.awaitRule(steering.Withdrawn); !strings.Contains(rule.Reason, "no longer chooses the slow plan") {
		t.Errorf("got %+v", rule)
	}
	viewer.await(t, false)
	s.awaitLog(`(?s)rule_started.*rule_active.*rule_withdrawn`)
}

func TestSteerSaysWhyNot(t *testing.T) {
	s := startServer(t, pairsDatabase(t), "--steer", "manual")
	s.connect().Run("SELECT * FROM pairs WHERE id = 1")
	id := s.fullReport().Queries[0].ID
	for args, want := range map[string]string{
		id: "report --replay", "ffff": "no such", "--undo " + id: "no such rule", "--undo all " + id: "not both", "--undo=": "is empty",
	} {
		if got := call(t, "", append([]string{"steer", "--http", s.http}, strings.Fields(args)...)...); got.code == 0 || !strings.Contains(got.stderr, want) {
			t.Errorf("steer %s: %+v", args, got)
		}
	}
	if got := s.ask("steer", "--format", "json", "--undo", "all") + s.ask("steer", "--format", "json"); got != strings.Repeat("{\"rules\":[]}\n", 2) {
		t.Errorf("got %q", got)
	}
	if status, _, _ := s.request(http.MethodPost, "/steering/"+id, "Origin", "http://other.example"); status != http.StatusForbidden {
		t.Errorf("another site's button: %d", status)
	}
	s.end(syscall.SIGTERM)
	if got := call(t, "", "steer", "--data-dir", s.dataDir, id); !strings.Contains(got.stderr, "steering is off") {
		t.Errorf("on a stopped store: %+v", got)
	}
}
