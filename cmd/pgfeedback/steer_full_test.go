//go:build full

package main

import (
	"maps"
	"net/http"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/learn/steering"
	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/testutil/natstest"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

// undoWithoutLearner stops the learner's process for as long as it takes the viewers to be let go.
func (s *server) undoWithoutLearner(viewers ...*pageViewer) {
	s.signalLearner(syscall.SIGSTOP)
	if got := mustCall(s.t, "steer", "--http", s.http, "--undo", "all"); !strings.Contains(got, "Steering has stopped") {
		s.t.Errorf("got %q", got)
	}
	for _, viewer := range viewers {
		viewer.await(s.t, true)
		// The lease would have ended the rules too.
		if strings.Contains(viewer.through.log.String(), "no query is steered") {
			s.t.Error("the rules only expired")
		}
	}
	s.signalLearner(syscall.SIGKILL)
	s.awaitLog("the learner died")
	if rule := s.awaitRule(steering.Withdrawn); !strings.Contains(rule.Reason, "operator") {
		s.t.Errorf("got %+v", rule)
	}
}

func TestAReplaysRuleOutlivesATakeOverAndIsUndoneWithoutTheLearner(t *testing.T) {
	db := ticketsDatabase(t)
	db.Conn.Run(tickets.Flip)
	first := startServer(t, db, "--steer", "manual")
	old := startViewer(t, first)
	old.await(t, true)
	id := first.fullReport("--replay").Findings[0].ID
	if page := first.get("/steering"); !strings.Contains(page, `action="/steering/`+id+`"`) {
		t.Fatalf("no button in %s", page)
	}
	if status, _, body := first.request(http.MethodPost, "/steering/"+id); status != http.StatusSeeOther {
		t.Fatal(status, body)
	}
	first.awaitRule(steering.Active)
	old.await(t, false)
	if findings := first.fullReport().Findings; !slices.ContainsFunc(findings, func(f advisor.Finding) bool { return f.ID == id && f.Fix.Speedup != nil }) {
		t.Errorf("the report no longer names the fix: %+v", findings)
	}

	second := *first
	second.process = startProcess(t, append(first.takeOverArgs(), "--steer", "manual")...)
	second.awaitServing()
	second.awaitRule(steering.Active)
	young := startViewer(t, &second)
	young.await(t, false)
	old.await(t, false)
	second.undoWithoutLearner(old, young)

	second.ask("steer", id[:6])
	second.awaitRule(steering.Active)
	db.Conn.Run("ALTER TABLE tickets ALTER subject DROP NOT NULL")
	if rule := second.awaitRule(steering.Withdrawn); !strings.Contains(rule.Reason, "schema") {
		t.Errorf("got %+v", rule)
	}
}

// Without bitmap scans both plans have an Index Scan, and no switch of the planner rules out only the slow one.
func TestPlanAdviceBringsBackWhatNoSettingCan(t *testing.T) {
	server := pgtest.Start(t, pgserver.Options{Major: 19, StashAdvice: true, Settings: []string{"autovacuum = off", "enable_bitmapscan = off"}})
	s := startServer(t, pgtest.NewDatabase(t, server, tickets.Setup), "--steer", "auto")
	viewer := startViewer(t, s)
	s.flip(viewer)
	rule := s.awaitRule(steering.Active)
	viewer.await(t, false)
	way := s.fullReport().Regressions[0].WayBack
	if !strings.Contains(rule.Settings[capture.AdviceParameter], "INDEX_SCAN(tickets ") || way.Twin || !maps.Equal(way.Settings, rule.Settings) {
		t.Errorf("got %+v beside %+v", rule, way)
	}
	s.db.Conn.Run(tickets.Repair)
	s.awaitRule(steering.Withdrawn)
}

func TestRulesReachEveryRelayOfAFleet(t *testing.T) {
	f := testFleet{t: t, db: ticketsDatabase(t), url: natstest.Start(t, 1).URL()}
	learner := f.startLearner("--steer", "auto")
	a, b := startViewer(t, f.startRelay("a", "--steer", "auto")), startViewer(t, f.startRelay("b", "--steer", "auto"))
	learner.flip(a)
	learner.awaitRule(steering.Active)
	a.await(t, false)
	b.await(t, false)
	learner.undoWithoutLearner(a, b)
}
