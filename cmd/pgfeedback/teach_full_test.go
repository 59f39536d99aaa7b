//go:build full

package main

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/learn/teach"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

func TestTeachFromTheCommandLine(t *testing.T) {
	db := pgtest.NewDatabase(t, pgtest.Shared(t, 18), `CREATE TABLE t AS SELECT generate_series(1, 2000) v; ANALYZE t;
		INSERT INTO t SELECT generate_series(2001, 4000)`, "SELECT pg_stat_force_next_flush()")
	role := db.NewRole()
	db.Conn.Run("GRANT pg_read_all_data TO "+role.Name, "GRANT MAINTAIN ON t TO "+role.Name)
	statistics := func() string {
		return pgtest.Value[string](db.Conn, "SELECT s::text FROM pg_stats s WHERE tablename = 't'")
	}
	original := statistics()
	want := func(output string, parts ...string) {
		t.Helper()
		for _, part := range parts {
			if !strings.Contains(output, part) {
				t.Fatalf("the output lacks %q:\n%s", part, output)
			}
		}
	}

	s := startServer(t, db)
	conn := s.connect()
	for i := range 60 {
		conn.Run(fmt.Sprintf("SELECT * FROM t WHERE v BETWEEN %d AND %d", 61*i, 61*i+300))
	}
	want(s.ask("teach", "--database", db.Name), "public.t.v: proposed", "to            0.0% NULL", "expected", "Nothing was changed")
	want(s.ask("teach", "--database", db.Name, "--table", "other"), "No column there")
	want(s.ask("teach", "--database", db.Name, "--format", "sql"), "pg_restore_attribute_stats")
	refused := call(t, "", "teach", "--http", s.http, "--database", db.Name, "--apply")
	if want(refused.stderr, "--teach-upstream", "GRANT MAINTAIN"); refused.code != exitFailure || statistics() != original {
		t.Fatalf("without a role: exit %d, statistics %s", refused.code, statistics())
	}

	s.end(syscall.SIGKILL)
	t.Setenv("PGFEEDBACK_TEACH_UPSTREAM", db.URLAs(role, db.Server.Addr()))
	s.start(t)
	report := jsonLines[teach.Report](t, s.ask("teach", "--database", db.Name, "--table", "t", "--apply", "--format", "json"))[0]
	if len(report.Updates) != 1 || report.Updates[0].Outcome != teach.Taught || statistics() == original {
		t.Fatalf("--apply gave %+v", report)
	}

	// The variable must not be taken for the teach command's own --upstream.
	s.end(syscall.SIGKILL)
	stopped := []string{"teach", "--data-dir", s.dataDir, "--database", db.Name}
	want(call(t, "", append(stopped, "--undo")...).stderr, "give --upstream")
	want(mustCall(t, append(stopped, "--undo", "--upstream", s.upstream)...), "public.t.v: restored")
	want(mustCall(t, append(stopped, "--log")...), "on request public.t.v: taught", "on request public.t.v: restored")
	if statistics() != original {
		t.Errorf("--undo left %s", statistics())
	}
}
