// Command memory measures a learner's memory at the default settings. It is the learner itself, and
// is given batches as a relay makes them. It needs Linux, starts PostgreSQL on loopback, and prints Markdown:
//
//	go run ./internal/bench/memory -queries 200 -executions 480000      # steady traffic
//	go run ./internal/bench/memory -queries 100000 -executions 200000   # ever new queries
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"os"
	"os/signal"
	"regexp"
	"runtime"
	"runtime/metrics"
	"runtime/pprof"
	"strconv"
	"syscall"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
	"github.com/pgfeedback/pgfeedback/internal/server/learner"
)

const (
	database          = "postgres"
	tables, tableRows = 100, 2000
	batchSize         = 500
	samples           = 12
)

// forms take a name for the result, a table, the next table, and the ends of a range. They are about as long as an ORM's.
var forms = []string{
	"SELECT t.id AS c%d, t.parent, t.kind, t.amount FROM item%d t WHERE t.amount BETWEEN %[4]d AND %[5]d ORDER BY t.id",
	"SELECT t.id AS c%d, t.kind FROM item%d t WHERE t.parent >= %[4]d AND t.parent <= %[5]d AND t.kind IN (0, 1, 2, 3, 4, 5, 6, 7, 8, 9)",
	"SELECT t.id AS c%d, u.kind, u.amount FROM item%d t JOIN item%d u ON u.id = t.parent WHERE t.amount BETWEEN %d AND %d",
	"SELECT t.id AS c%d FROM item%d t LEFT JOIN item%d u ON u.id = t.parent WHERE t.id BETWEEN %d AND %d AND (u.kind >= 0 OR u.kind IS NULL)",
}

type bench struct {
	queries, executions int
	rate                float64
	profile             string
}

func main() {
	log.SetFlags(0)
	var b bench
	flag.IntVar(&b.queries, "queries", 200, "normalized queries, which take turns")
	flag.IntVar(&b.executions, "executions", 480_000, "executions in all")
	flag.Float64Var(&b.rate, "rate", 100, "executions a second that their times claim; they are delivered as fast as they are taken")
	flag.StringVar(&b.profile, "heap-profile", "", "file to write a heap profile to, at the end")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := b.run(ctx)
	stop()
	if err != nil {
		log.Fatal("memory: ", err)
	}
}

func (b bench) run(ctx context.Context) (err error) {
	if b.queries < 1 || b.executions < samples*batchSize || b.rate <= 0 {
		return fmt.Errorf("give positive numbers, and at least %d executions", samples*batchSize)
	}
	server, err := pgserver.Start(ctx, pgserver.Options{})
	if err != nil {
		return err
	}
	defer func() { _ = server.Close() }()
	var setup []string
	for table := range tables {
		setup = append(setup, fmt.Sprintf(`CREATE TABLE item%[1]d AS SELECT i AS id, i * 7 %% %[2]d AS parent, i %% 10 AS kind, i * 13 %% %[2]d AS amount
			FROM generate_series(0, %[2]d - 1) i; ALTER TABLE item%[1]d ADD PRIMARY KEY (id); ANALYZE item%[1]d`, table, tableRows))
	}
	if err := pgserver.Execute(ctx, server.URL(database), setup...); err != nil {
		return err
	}
	settings := config.Default()
	settings.Observe.Upstream = server.URL(database)
	settings.UseLog(io.Discard)
	if settings.Observe.DataDir, err = os.MkdirTemp("", "pgfeedback-bench-"); err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(settings.Observe.DataDir) }()
	l, err := learner.Open(ctx, settings)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, l.Close()) }()
	if err := b.feed(ctx, l); err != nil {
		return err
	}
	return b.writeProfile()
}

func (b bench) feed(ctx context.Context, l *learner.Learner) error {
	fmt.Print("| executions | traffic of | live heap (MB) | resident (MB) | of that, mapped files | peak resident |\n|--:|--:|--:|--:|--:|--:|\n")
	random := rand.New(rand.NewPCG(1, 1))
	gap := time.Duration(float64(time.Second) / b.rate)
	start := time.Now().Add(-time.Duration(b.executions) * gap)
	for done, sample := 0, 1; sample <= samples; {
		batch := &capture.Batch{Relay: "bench", Sequence: uint64(done/batchSize + 1)}
		session := &capture.Session{Database: database, User: pgserver.Superuser, ClientEncoding: "UTF8"}
		for range batchSize {
			query, low, rows := done%b.queries, random.IntN(tableRows-50), 1+random.IntN(40)
			table := query / len(forms) % tables
			batch.Events = append(batch.Events, capture.Event{Statement: &capture.Statement{
				Session: session, SQL: fmt.Sprintf(forms[query%len(forms)], query, table, (table+1)%tables, low, low+rows-1), Rows: int64(rows),
				Start: start.Add(time.Duration(done) * gap), Duration: time.Duration(200+random.IntN(400)) * time.Microsecond, Weight: 1,
			}})
			done++
		}
		if err := l.Observer.Deliver(ctx, batch); err != nil {
			return err
		}
		if done < b.executions*sample/samples {
			continue
		}
		// Saving takes memory too.
		if err := l.Advisor.Save(); err != nil {
			return err
		}
		live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
		metrics.Read(live)
		fmt.Printf("| %d | %s | %d | %d | %d | %d |\n", done, (time.Duration(done) * gap).Round(time.Minute),
			live[0].Value.Uint64()/1e6, statusMB("VmRSS"), statusMB("RssFile"), statusMB("VmHWM"))
		sample++
	}
	if observed := l.Observer.Status().Coverage.Observed; observed < uint64(b.executions) {
		return fmt.Errorf("only %d executions were observed", observed)
	}
	return nil
}

// statusMB is -1 where there is no /proc.
func statusMB(field string) int {
	status, _ := os.ReadFile("/proc/self/status")
	match := regexp.MustCompile(field + `:\s*(\d+)`).FindSubmatch(status)
	if match == nil {
		return -1
	}
	kB, _ := strconv.Atoi(string(match[1]))
	return kB * 1024 / 1e6
}

func (b bench) writeProfile() error {
	if b.profile == "" {
		return nil
	}
	file, err := os.Create(b.profile)
	if err != nil {
		return err
	}
	runtime.GC()
	return errors.Join(pprof.WriteHeapProfile(file), file.Close())
}
