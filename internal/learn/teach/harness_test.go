//go:build full

package teach

import (
	"math/rand/v2"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/learn/model/solve"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/internal/testutil/rig"
	"github.com/pgfeedback/pgfeedback/observe"
)

// school is a Teacher behind a real proxy, with a role that has the documented privileges.
type school struct {
	*rig.Rig
	*Teacher
	t      testing.TB
	role   pgtest.Role
	direct *pgtest.Conn
	all    observe.Selection
}

func newSchool(t testing.TB, setup string, adjust ...func(*observe.Options)) *school {
	t.Helper()
	db := pgtest.NewDatabase(t, pgtest.Shared(t, 18), "SELECT setseed(0.5); SET max_parallel_workers_per_gather = 0", setup, "SELECT pg_stat_force_next_flush()")
	s := &school{Rig: rig.Start(t, db, adjust...), t: t, role: db.NewRole(), direct: db.Conn, all: observe.Selection{Database: db.Name}}
	db.Conn.Run("GRANT pg_read_all_data TO "+s.role.Name, "GRANT MAINTAIN ON ALL TABLES IN SCHEMA public TO "+s.role.Name,
		"ALTER DATABASE "+db.Name+" SET max_parallel_workers_per_gather = 0")
	opts := DefaultOptions()
	opts.Upstream = db.URLAs(s.role, db.Server.Addr())
	s.open(opts)
	t.Cleanup(func() { s.Close() })
	return s
}

func (s *school) open(opts Options) {
	s.t.Helper()
	var err error
	if s.Teacher, err = Open(s.Observer, opts, s.Options.Logger); err != nil {
		s.t.Fatal(err)
	}
}

// restart closes everything and opens the same store again.
func (s *school) restart(opts Options) {
	s.t.Helper()
	s.Close()
	s.Restart()
	s.open(opts)
}

// draw makes the part of a query from FROM on.
type draw func(*rand.Rand) string

func (next draw) take(seed uint64, n int) []string {
	random, all := rand.New(rand.NewPCG(seed, 0)), make([]string, n)
	for i := range all {
		all[i] = next(random)
	}
	return all
}

// feed runs counts through the proxy and waits until they are learned.
func (s *school) feed(queries ...string) {
	s.t.Helper()
	conn := s.Connect()
	for _, query := range queries {
		conn.Run("SELECT count(*) " + query)
	}
	s.Wait()
	_ = conn.Close(s.t.Context())
}

// only returns the one update of a report, which must have the outcome.
func (s *school) only(outcome Outcome) func(Report, error) Update {
	return func(report Report, err error) Update {
		s.t.Helper()
		if err != nil || len(report.Updates) != 1 || report.Updates[0].Outcome != outcome {
			s.t.Fatalf("want one update that is %s, got %s, error %v", outcome, asJSON(report.Updates), err)
		}
		return report.Updates[0]
	}
}

func (s *school) mustApply(outcome Outcome) Update {
	s.t.Helper()
	return s.only(outcome)(s.Apply(s.t.Context(), s.all))
}

func (s *school) mustUndo(outcome Outcome) Update {
	s.t.Helper()
	return s.only(outcome)(s.Undo(s.t.Context(), s.all))
}

func (s *school) plan(sql string) *plan.Node {
	s.t.Helper()
	explained, err := plan.ParseJSON([]byte(pgtest.Value[string](s.direct, "EXPLAIN (FORMAT JSON) "+sql)))
	if err != nil {
		s.t.Fatal(err)
	}
	return explained.Root
}

// scorer counts the queries' rows once, and gives the p95 q-error of EXPLAIN at each call.
func (s *school) scorer(queries []string) func() float64 {
	actual := make([]float64, len(queries))
	for i, query := range queries {
		actual[i] = pgtest.Value[float64](s.direct, "SELECT count(*) "+query)
	}
	return func() float64 {
		errors := make([]float64, len(queries))
		for i, query := range queries {
			errors[i] = model.QError(s.plan("SELECT "+query).Rows, actual[i])
		}
		return solve.Quantile(errors, 0.95)
	}
}

// statistics is all that the planner is told of the users' tables, slot by slot.
func (s *school) statistics() string {
	s.t.Helper()
	return pgtest.Value[string](s.direct, `SELECT concat(
		(SELECT string_agg(s::text, E'\n' ORDER BY starelid, staattnum, stainherit) FROM pg_statistic s WHERE starelid >= 16384),
		(SELECT string_agg((oid, relpages, reltuples, relallvisible)::text, E'\n' ORDER BY oid) FROM pg_class WHERE oid >= 16384))`)
}

func (s *school) wantStatistics(want string) {
	s.t.Helper()
	if got := s.statistics(); got != want {
		s.t.Fatalf("the statistics are\n%.3000s\nand should be\n%.3000s", got, want)
	}
}
