//go:build full

package observe_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/internal/testutil/rig"
	"github.com/pgfeedback/pgfeedback/observe"
)

var (
	tableCount = flag.Int("tables", 40, "tables for TestEveryNewQueryIsExplained, which runs 2.5 queries for each")
	runFor     = flag.Duration("for", 0, "the least time for which TestEveryNewQueryIsExplained keeps up its traffic")
)

// backendCPU sums the time that a role's backends have spent on a core, as Linux tells it.
type backendCPU struct {
	conn  *pgtest.Conn
	byPID map[int]time.Duration
}

func (b backendCPU) read() (total time.Duration) {
	const observers = "SELECT array_agg(pid) FROM pg_stat_activity WHERE datname = current_database() AND usename <> current_user"
	for _, pid := range pgtest.Value[[]int](b.conn, observers) {
		var spent time.Duration
		stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/schedstat", pid))
		if _, err := fmt.Sscan(string(stat), &spent); err == nil {
			b.byPID[pid] = spent
		}
	}
	for _, spent := range b.byPID {
		total += spent
	}
	return total
}

// manyQueries creates the tables, and returns distinct queries with a place for a value.
func manyQueries(conn *pgtest.Conn, tables int) (queries []string) {
	for i := range tables {
		conn.Run(fmt.Sprintf(`CREATE TABLE t%d (id int PRIMARY KEY, kind int, name text, born date, price numeric) WITH (autovacuum_enabled = off);
			INSERT INTO t%[1]d SELECT i, i %% 10, 'n' || i %% 20, date '2020-01-01' + i, i %% 7 FROM generate_series(1, 200) i; ANALYZE t%[1]d`, i))
		queries = append(queries,
			fmt.Sprintf("SELECT * FROM t%d WHERE kind = %%d", i),
			fmt.Sprintf("SELECT count(*) FROM t%d WHERE price > %%d AND name IS NOT NULL", i))
		if i%2 == 1 {
			queries = append(queries, fmt.Sprintf("SELECT a.id FROM t%d a JOIN t%d b ON a.kind = b.id WHERE b.price < %%d", i, i-1))
		}
	}
	rand.New(rand.NewPCG(1, 2)).Shuffle(len(queries), func(i, j int) { queries[i], queries[j] = queries[j], queries[i] })
	return queries
}

// Nothing here is awaited, so the default budget alone has to pay for every EXPLAIN.
func TestEveryNewQueryIsExplained(t *testing.T) {
	const perSecond, giveUpAfter = 100, 15 * time.Minute
	db := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.ChosenMajor()))
	queries := manyQueries(db.Conn, *tableCount)
	r := rig.Start(t, db, func(o *observe.Options) { o.Budget = observe.DefaultOptions("", "").Budget })
	advice, err := advisor.Open(r.Observer, advisor.DefaultOptions())
	if err != nil {
		t.Fatal(err)
	}
	defer advice.Close()
	var mu sync.Mutex
	explained := map[uint64]bool{}
	r.Observer.FollowExecutions(func(observations []observe.Observation) {
		mu.Lock()
		defer mu.Unlock()
		for _, o := range observations {
			if o.Explained() {
				explained[o.Shape] = true
			}
		}
	})

	conn, cpu := r.Connect(), backendCPU{db.Conn, map[int]time.Duration{}}
	start, ticker := time.Now(), time.NewTicker(time.Second/perSecond)
	defer ticker.Stop()
	for sent, done := 0, 0; done < len(queries) || time.Since(start) < *runFor; sent++ {
		<-ticker.C
		conn.Run(fmt.Sprintf(queries[sent%len(queries)], rand.IntN(10)))
		mu.Lock()
		finished := done < len(queries) && len(explained) == len(queries)
		done = len(explained)
		mu.Unlock()
		if sent%(perSecond/4) == 0 {
			cpu.read()
		}
		if finished || sent%(10*perSecond) == 0 {
			status := r.Observer.Status()
			t.Logf("%3.0f s: %5d sent, %4d queries explained, %4d wait, %4d skipped; charged %.2f s, backends' CPU %.2f s %s", time.Since(start).Seconds(),
				sent, done, status.UnexplainedQueries, status.Coverage.Skipped.Total(), status.ServerSeconds, cpu.read().Seconds(), problemKinds(r.Observer))
		}
		if time.Since(start) > *runFor+giveUpAfter {
			t.Fatalf("only %d of %d queries were explained: %+v", done, len(queries), r.Observer.Status())
		}
	}
}
