//go:build full

package main

import (
	"fmt"
	"strings"
	"testing"
)

func TestAStarvedObserverSaysSoWithTheRemedy(t *testing.T) {
	s := startServer(t, pairsDatabase(t), "--observer-budget", "0.0001")
	const metric, remedy = `pgfeedback_problem{kind="starved"} `, "observer.budget"
	if got := s.get("/metrics"); !strings.Contains(got, metric+"0") {
		t.Errorf("before any traffic: %s", got)
	}
	conn := s.connect()
	for i := range 1000 {
		conn.Run(fmt.Sprintf("SELECT a AS a%d FROM pairs LIMIT 1", i))
	}
	eventually(t, "starvation in /healthz", func() bool { return strings.Contains(s.get("/healthz"), "starved") })
	if health := s.get("/healthz"); !strings.Contains(health, remedy) || !strings.Contains(health, "degraded") {
		t.Errorf("/healthz: %s", health)
	}
	eventually(t, "starvation in /metrics", func() bool { return strings.Contains(s.get("/metrics"), metric+"1") })
	text := mustCall(t, "report", "--http", s.http)
	if paragraphs := strings.Split(text, "\n\n"); len(paragraphs) < 2 || !strings.Contains(paragraphs[1], remedy) {
		t.Errorf("the report begins otherwise:\n%s", text)
	}
}
