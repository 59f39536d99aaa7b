package main

import (
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/server/api"
)

func TestEstimateTakesAStatementOverSeveralLines(t *testing.T) {
	s := startServer(t, pairsDatabase(t))
	got := call(t, "SELECT * FROM pairs\nWHERE a = 1\nSELECT * FROM pairs\n", "estimate", "--http", s.http, "--database", s.db.Name, "--format", "json")
	lines := jsonLines[api.Estimate](t, got.stdout)
	if got.code != 0 || len(lines) != 2 || lines[0].PlannerRows != 400 || lines[1].PlannerRows != 20000 {
		t.Errorf("got %+v", got)
	}
}
