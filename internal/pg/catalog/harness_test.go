package catalog

import (
	"fmt"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

const itemsTable = `CREATE TABLE items AS SELECT i AS id, 'name ' || i % 10 AS name FROM generate_series(1, 1000) i; ANALYZE items`

// endless runs for minutes, and holds a lock on items.
const endless = "SELECT count(*) FROM public.items a, public.items b, public.items c, public.items d"

// site is a database, and an observer's way to it.
type site struct {
	*pgtest.Database
	t        *testing.T
	observer pgtest.Role
	cluster  *Cluster
	db       *Database
}

func newSite(t *testing.T, setup ...string) *site {
	t.Helper()
	return siteOf(t, pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.ChosenMajor()), setup...))
}

func siteOf(t *testing.T, db *pgtest.Database) *site {
	t.Helper()
	s := &site{Database: db, t: t, observer: db.NewObserver()}
	s.open(db.Server.Addr())
	return s
}

func (s *site) open(addr string) {
	s.t.Helper()
	opts := DefaultOptions(s.URLAs(s.observer, addr))
	opts.Timeout = time.Minute
	s.cluster = must(Open(opts))(s.t)
	s.t.Cleanup(s.cluster.Close)
	s.db = s.cluster.Database(s.Name)
}

// withLogin connects anew, with a login for the role of a new client.
func (s *site) withLogin() (*Cluster, vet.Client) {
	app := s.NewRole()
	opts := s.cluster.opts
	opts.Logins = []string{s.URLAs(app, s.Server.Addr())}
	cluster := must(Open(opts))(s.t)
	s.t.Cleanup(cluster.Close)
	return cluster, vet.Client{User: app.Name, Role: app.Name}
}

func must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

func (s *site) session() *Session {
	s.t.Helper()
	session := must(s.db.Session(s.t.Context(), SessionOptions{}))(s.t)
	s.t.Cleanup(session.Close)
	return session
}

// do returns the failure of the connection, too, as the statement's.
func (s *site) do(e Executor, statement vet.Statement) Result {
	results, err := e.Do(s.t.Context(), statement)
	if err != nil {
		return Result{Err: err}
	}
	return results[0]
}

func explain(sql string) vet.Statement { return vet.Explain(vet.Client{}, sql, vet.ExplainOptions{}) }

// start runs a statement in the background, and returns once the server is at it.
func (s *site) start(e Executor, statement vet.Statement) <-chan error {
	s.t.Helper()
	ended := make(chan error, 1)
	go func() { ended <- s.do(e, statement).Err }()
	s.await("state = 'active' AND query LIKE '%items d%'", true)
	return ended
}

// backends counts those of the observer that meet a condition.
func (s *site) backends(condition string) int {
	s.t.Helper()
	return pgtest.Value[int](s.Conn, fmt.Sprintf("SELECT count(*) FROM pg_stat_activity WHERE usename = '%s' AND %s", s.observer.Name, condition))
}

func (s *site) await(condition string, present bool) {
	s.t.Helper()
	for deadline := time.Now().Add(time.Minute); (s.backends(condition) > 0) != present; time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			s.t.Fatalf("waited in vain for %s to be %v", condition, present)
		}
	}
}
