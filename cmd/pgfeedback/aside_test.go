package main

import (
	"fmt"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

// signalLearner returns once the signal is sent.
func (s *server) signalLearner(signal syscall.Signal) {
	s.t.Helper()
	pid, _ := strconv.Atoi(s.awaitLog(`learner started" pid=(\d+)`)[1])
	if err := syscall.Kill(pid, signal); err != nil {
		s.t.Fatal(err)
	}
}

// backendsIn counts a database's sessions.
func (s *server) backendsIn(database, application string) int {
	s.t.Helper()
	return pgtest.Value[int](s.db.Conn, fmt.Sprintf("SELECT count(*) FROM pg_stat_activity WHERE datname = '%s' AND application_name = '%s'", database, application))
}

func TestDatabaseCommandsFindTheObserverGone(t *testing.T) {
	s := startServer(t, pairsDatabase(t))
	owner := s.db.NewRole()
	s.db.Conn.Run("ALTER ROLE " + owner.Name + " CREATEDB")
	admin := pgtest.Connect(t, s.db.URLAs(owner, s.addr))
	for _, stopped := range []bool{false, true} {
		for i, command := range []string{
			"DROP DATABASE %s",
			"DROP DATABASE IF EXISTS %s WITH (FORCE)",
			"CREATE DATABASE %s_copy TEMPLATE %[1]s",
			"ALTER DATABASE %s RENAME TO %[1]s_renamed",
		} {
			name := fmt.Sprintf("%s_%d_%t", s.db.Name, i, stopped)
			admin.Run("CREATE DATABASE " + name)
			conn := pgtest.Connect(t, pgserver.URL(s.addr, owner.Name, owner.Password, name))
			conn.Run("CREATE TABLE t AS SELECT generate_series(1, 9) AS n")
			eventually(t, "the observer to enter", func() bool {
				conn.Run("SELECT * FROM t WHERE n > 1")
				s.take()
				return s.backendsIn(name, "pgfeedback") > 0
			})
			if stopped {
				s.signalLearner(syscall.SIGSTOP)
				t.Cleanup(func() { s.signalLearner(syscall.SIGCONT) })
			}
			_ = conn.Close(t.Context())
			admin.Run(fmt.Sprintf(command, name))
			s.signalLearner(syscall.SIGCONT)
		}
	}
	stillRelays(t, s.connect())
	if got := s.take(); len(got) != 1 {
		t.Errorf("afterwards: %+v", got)
	}
}

func TestHealthDoesNotWaitForAStoppedLearner(t *testing.T) {
	t.Parallel()
	s := startServer(t, pairsDatabase(t))
	s.take()
	s.signalLearner(syscall.SIGSTOP)
	defer s.signalLearner(syscall.SIGCONT)
	// An answer that waited for the learner would have its failure in it.
	if health := s.get("/healthz"); strings.Contains(health, "learner_down") {
		t.Errorf("the first answer is %s", health)
	}
	eventually(t, "learner_down", func() bool { return strings.Contains(s.get("/healthz"), "learner_down") })
	s.signalLearner(syscall.SIGCONT)
	eventually(t, "health", func() bool { return strings.Contains(s.get("/healthz"), `"ok"`) })
}

func TestAPoolGetsEveryConnectionOfItsLimit(t *testing.T) {
	t.Parallel()
	s := startServer(t, pairsDatabase(t))
	app := s.db.NewRole()
	name := s.db.Name + "_limited"
	s.db.Conn.Run("CREATE DATABASE " + name + " CONNECTION LIMIT 3 OWNER " + app.Name)
	for round := range 3 {
		var pool []*pgtest.Conn
		for i := range 3 {
			conn := pgtest.Connect(t, pgserver.URL(s.addr, app.Name, app.Password, name)+"&application_name=pool")
			pool = append(pool, conn)
			conn.Run(fmt.Sprintf("CREATE TABLE t%d%d AS SELECT 1 AS n", round, i), fmt.Sprintf("SELECT * FROM t%d%d", round, i))
			if round == 0 {
				s.take()
			}
		}
		for _, conn := range pool {
			_ = conn.Close(t.Context())
		}
		eventually(t, "the pool's backends to end", func() bool { return s.backendsIn(name, "pool") == 0 })
	}
}
