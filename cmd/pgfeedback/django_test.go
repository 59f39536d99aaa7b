//go:build full

package main

import (
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"
)

// TestDjangosTestRunner makes a database, clones it for two workers, and drops all
// three. PGFEEDBACK_TEST_DJANGO_RUNS asks for more runs.
func TestDjangosTestRunner(t *testing.T) {
	s := startServer(t, pairsDatabase(t), "--observer-budget", "0.01")
	app := s.db.NewRole()
	s.db.Conn.Run("ALTER ROLE " + app.Name + " CREATEDB")
	runs, _ := strconv.Atoi(os.Getenv("PGFEEDBACK_TEST_DJANGO_RUNS"))
	for run := range max(runs, 2) {
		// Debian's Django is for Debian's Python, which need not be the first on the path.
		cmd := exec.CommandContext(t.Context(), "/usr/bin/python3", "-B", "-m", "django", "test", "--noinput", "--parallel", strconv.Itoa(run%2+1), "suite")
		cmd.Dir = "testdata/django"
		cmd.Env = append(os.Environ(), "DJANGO_SETTINGS_MODULE=suite", "DATABASE_URL="+s.db.URLAs(app, s.addr))
		out, err := cmd.CombinedOutput()
		if err != nil || !strings.Contains(string(out), "Ran 2 tests") {
			t.Errorf("run %d: %v\n%s", run+1, err, out)
		}
	}
	if listed := s.ask("observations", "--format", "json"); !strings.Contains(listed, `"tables":["public.auth_group"],"rows":30`) {
		t.Errorf("the observer never came in: %.1000s", listed)
	}
}
