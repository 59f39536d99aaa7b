package observe

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/parser"
)

const (
	maxProblems = 200
	// passingProblem is how long a problem that nothing clears stays listed.
	passingProblem = 5 * time.Minute
	reconnectDelay = time.Second
)

// Status is how the Observer is doing.
type Status struct {
	Coverage Coverage `json:"coverage"`
	// Last is the newest sequence number; Window and WindowBytes measure what is kept.
	Last        uint64 `json:"last_sequence"`
	Window      int    `json:"window_observations"`
	WindowBytes int64  `json:"window_bytes"`
	DiskBytes   int64  `json:"disk_bytes"`
	// ServerSeconds is the time spent on the side connections since the start.
	ServerSeconds float64 `json:"server_seconds"`
	// UnexplainedQueries are new, and wait for the budget to allow their first EXPLAIN.
	UnexplainedQueries int       `json:"unexplained_queries"`
	Problems           []Problem `json:"problems"`
	// Fleet is nil unless the batches come through a broker.
	Fleet *Fleet `json:"fleet,omitempty"`
}

// Problem is something that keeps the Observer from seeing all it could.
type Problem struct {
	Kind     string `json:"kind"`
	Database string `json:"database,omitempty"`
	Message  string `json:"message"`
	// SQL is what a DBA can run, in Database, to fix it.
	SQL []string `json:"sql,omitempty"`
}

// Status reports coverage, sizes and problems.
func (o *Observer) Status() Status {
	status := o.window.summary()
	status.DiskBytes, status.Problems = o.store.DiskBytes(), o.trouble.list()
	status.UnexplainedQueries = int(o.waiting.Load())
	if o.cluster != nil {
		status.ServerSeconds = o.cluster.Budget.Spent().Seconds()
	}
	o.fleet.addTo(&status)
	return status
}

const (
	kindConnect    = "observer_offline"
	kindPrivilege  = "no_privilege"
	kindStore      = "store"
	kindStarved    = "starved"
	kindNoDatabase = "unknown_database"
)

type problemKey struct {
	kind, database string
	table          uint32
}

type openProblem struct {
	Problem
	seen    time.Time
	passing bool
}

// trouble is the list of open problems. Each is logged when it begins.
type trouble struct {
	logger *slog.Logger

	mu   sync.Mutex
	open map[problemKey]openProblem
}

func newTrouble(logger *slog.Logger) *trouble {
	return &trouble{logger: logger, open: map[problemKey]openProblem{}}
}

// raise reports whether the problem is new.
func (t *trouble) raise(problem Problem, table uint32, passing bool) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	key := problemKey{problem.Kind, problem.Database, table}
	_, known := t.open[key]
	if !known && table != 0 && len(t.open) >= maxProblems {
		return false
	}
	t.open[key] = openProblem{Problem: problem, seen: time.Now(), passing: passing}
	if !known {
		t.logger.Warn("degraded: "+problem.Message, "kind", problem.Kind)
	}
	return !known
}

func (t *trouble) clear(key problemKey) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if problem, ok := t.open[key]; ok {
		delete(t.open, key)
		t.logger.Info("recovered", "kind", problem.Kind, "database", problem.Database)
	}
}

func (t *trouble) forget(database string) {
	for _, key := range t.keys() {
		if key.database == database {
			t.clear(key)
		}
	}
}

// keys lists the open problems in a fixed order, and drops those that have passed.
func (t *trouble) keys() []problemKey {
	t.mu.Lock()
	defer t.mu.Unlock()
	var keys []problemKey
	for key, problem := range t.open {
		if problem.passing && time.Since(problem.seen) > passingProblem {
			delete(t.open, key)
		} else {
			keys = append(keys, key)
		}
	}
	slices.SortFunc(keys, func(a, b problemKey) int {
		return cmp.Or(strings.Compare(a.kind, b.kind), strings.Compare(a.database, b.database), cmp.Compare(a.table, b.table))
	})
	return keys
}

func (t *trouble) list() []Problem {
	problems := []Problem{}
	keys := t.keys()
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, key := range keys {
		if problem, ok := t.open[key]; ok {
			problems = append(problems, problem.Problem)
		}
	}
	return problems
}

// backingOff reports that a connection to the database failed a moment ago, with the credentials loaded then.
func (t *trouble) backingOff(database string, loaded time.Time) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	problem, ok := t.open[problemKey{kind: kindConnect, database: database}]
	return ok && time.Since(problem.seen) < reconnectDelay && problem.seen.After(loaded)
}

func (t *trouble) cannotConnect(err *catalog.ConnectError, user string) {
	message, sql := err.Remedy(user)
	t.raise(Problem{Kind: kindConnect, Database: err.Database, Message: message, SQL: sql}, 0, true)
}

func (t *trouble) cannotLogIn(database string, err *catalog.LoginError) {
	t.raise(Problem{Kind: "login_failed", Database: database, Message: err.Error()}, 0, true)
}

func (t *trouble) cannotRead(statement *probe.Statement, user string) {
	t.clear(problemKey{kind: kindConnect, database: statement.DB.Name})
	role := parser.QuoteIdentifier(user)
	for _, table := range statement.Tables {
		if !table.Readable {
			t.raise(Problem{
				Kind: kindPrivilege, Database: statement.DB.Name,
				Message: fmt.Sprintf("the observer may not read %s, so the planner's estimates for it are missing "+
					"(from PostgreSQL 14, GRANT pg_read_all_data TO %s covers every table)", table, role),
				SQL: []string{
					"GRANT USAGE ON SCHEMA " + parser.QuoteIdentifier(table.Schema) + " TO " + role,
					"GRANT SELECT ON " + table.SQL() + " TO " + role,
				},
			}, table.OID, false)
		}
	}
}

// explained clears what a successful EXPLAIN disproves.
func (t *trouble) explained(statement *probe.Statement) {
	t.clear(problemKey{kind: kindConnect, database: statement.DB.Name})
	for _, table := range statement.Tables {
		t.clear(problemKey{kindPrivilege, statement.DB.Name, table.OID})
	}
}

func (t *trouble) starved(waiting int, budget float64) {
	what := fmt.Sprintf("%d new queries wait for their first EXPLAIN, the costliest first", waiting)
	if waiting == 0 {
		what = "queries on tables that it has not read yet go unobserved"
	}
	message := fmt.Sprintf("the observer has used up its budget of %.3g%% of a server core, so %s: "+
		"raise observer.budget, or let it catch up at once with report --wait", 100*budget, what)
	t.raise(Problem{Kind: kindStarved, Message: message}, 0, true)
}

func (t *trouble) unknownDatabase(name string) {
	message := fmt.Sprintf("the upstream names database %q, which does not exist: check its spelling. "+
		"Clients of other databases are observed all the same", name)
	t.raise(Problem{Kind: kindNoDatabase, Database: name, Message: message}, 0, false)
}

func (t *trouble) missingTable(database string, err error) {
	message := fmt.Sprintf("statements in database %q went unobserved, as a table was dropped or is not yet committed (%v)", database, err)
	t.raise(Problem{Kind: "unknown_table", Database: database, Message: message}, 0, true)
}

func (t *trouble) catalogFailed(database string, err error) {
	message := fmt.Sprintf("the catalog of database %q could not be read (%v): check the observer's privileges and observer.timeout", database, err)
	t.raise(Problem{Kind: "catalog", Database: database, Message: message}, 0, true)
}

func (t *trouble) storeResult(err error) {
	if err == nil {
		t.clear(problemKey{kind: kindStore})
	} else {
		t.raise(Problem{Kind: kindStore, Message: "nothing can be stored: " + err.Error()}, 0, false)
	}
}

func (t *trouble) lostObservations(count uint64) {
	message := fmt.Sprintf("the end of the store was damaged and its last %d observations are gone: restore a backup to get them back", count)
	t.raise(Problem{Kind: "store_damaged", Message: message}, 0, false)
}

func (t *trouble) unreadableModel(database string, err error) {
	message := fmt.Sprintf("part of what was learned of database %q cannot be read (%v) and will be learned again", database, err)
	t.raise(Problem{Kind: "store_damaged", Database: database, Message: message}, 0, false)
}

func (t *trouble) panicked(err error, stack []byte) {
	if t.raise(Problem{Kind: "learner_panic", Message: err.Error() + "; it goes on with the next statement: please report this with the log"}, 0, true) {
		t.logger.Error("learner panic", "stack", string(stack))
	}
}

// checkUpstream tells the operator at the start, not at the first query, that the
// observer cannot log in or has too many privileges.
func (o *Observer) checkUpstream(ctx context.Context) {
	if o.cluster == nil {
		return
	}
	server, err := o.cluster.Database(o.cluster.DefaultDatabase()).Server(ctx)
	switch lost, ok := errors.AsType[*catalog.ConnectError](err); {
	case !ok || ctx.Err() != nil:
	case !lost.OnlyThisDatabase():
		o.trouble.cannotConnect(lost, o.cluster.User())
	case lost.NoDatabase() && lost.Database != "postgres": // which is the default, and may be dropped
		o.trouble.unknownDatabase(lost.Database)
	}
	if server.Superuser {
		o.opts.Logger.Warn("the observer is a superuser; it needs only pg_read_all_data and pg_monitor", "role", o.cluster.User())
	}
}

// Reach makes a round trip to the server. If that fails it says why, and Status lists the problem
// until the server is back.
func (o *Observer) Reach(ctx context.Context) error {
	if o.cluster == nil {
		return ErrNoUpstream
	}
	db := o.cluster.Database(o.cluster.DefaultDatabase())
	_, err := catalog.Query[bool](ctx, db, "SELECT to_json(true)")
	if lost, ok := errors.AsType[*catalog.ConnectError](err); ok && ctx.Err() == nil && !lost.OnlyThisDatabase() {
		o.trouble.cannotConnect(lost, o.cluster.User())
		return lost
	}
	if err == nil {
		o.trouble.clear(problemKey{kind: kindConnect, database: db.Name})
	}
	return nil
}

// recheck clears the problems that were fixed while no traffic would show it.
func (o *Observer) recheck(ctx context.Context) {
	for _, key := range o.trouble.keys() {
		if o.cluster == nil || o.cluster.Budget.Level() < levelExplainAll {
			return
		}
		switch key.kind {
		case kindConnect:
			_, err := o.cluster.Database(key.database).Server(ctx)
			if lost, ok := errors.AsType[*catalog.ConnectError](err); !ok || lost.NoDatabase() {
				o.trouble.clear(key)
			} else if ctx.Err() == nil {
				o.trouble.cannotConnect(lost, o.cluster.User())
			}
		case kindNoDatabase:
			if _, err := o.cluster.Database(key.database).Server(ctx); err == nil {
				o.trouble.clear(key)
			}
		case kindPrivilege:
			table, err := o.cluster.Database(key.database).Table(ctx, key.table, time.Now())
			lost, isLost := errors.AsType[*catalog.ConnectError](err)
			if errors.Is(err, catalog.ErrNoTable) || (isLost && lost.NoDatabase()) || (err == nil && table.Readable) {
				o.trouble.clear(key)
			}
		}
	}
}
