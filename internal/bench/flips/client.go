package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
)

// trial is a scenario under way.
type trial struct {
	scenario
	*bench
	table   string
	changed atomic.Bool
	// began is when the event took effect, and alerts are what the advisor announced.
	began  time.Time
	alerts []advisor.PlanRegression
}

func (t *trial) sql(text string) string {
	return strings.NewReplacer("{t}", t.table, "{n}", strconv.Itoa(t.rows)).Replace(text)
}

// administer runs statements directly, as autovacuum and a DBA would.
func (t *trial) administer(ctx context.Context, statements []string) error {
	var spelled []string
	for _, statement := range statements {
		spelled = append(spelled, t.sql(statement))
	}
	if err := pgserver.Execute(ctx, t.server.URL(database), spelled...); err != nil {
		return fmt.Errorf("%s: %w", t.name, err)
	}
	return nil
}

// send runs the query once a second. It connects again when the event begins or ends, if that
// concerns its session, and after an error.
func (t *trial) send(ctx context.Context, random *rand.Rand) {
	var conn *pgx.Conn
	var connectedDuring bool
	for sleep(ctx, time.Duration(random.Int64N(int64(time.Second)))); ctx.Err() == nil; {
		start, changed := time.Now(), t.changed.Load()
		if conn != nil && (conn.IsClosed() || (t.session != nil && changed != connectedDuring)) {
			_ = conn.Close(ctx)
			conn = nil
		}
		if conn == nil {
			conn, connectedDuring = t.connect(ctx, changed), changed
		}
		mode := pgx.QueryExecModeExec
		if t.prepared == always || (t.prepared == duringEvent && changed) {
			mode = pgx.QueryExecModeCacheStatement
		}
		if conn != nil {
			_, err := conn.Exec(ctx, t.sql(t.query), append([]any{mode}, t.values(random, changed)...)...)
			t.noteError(ctx, err)
		}
		sleep(ctx, time.Second-time.Since(start))
	}
}

func (t *trial) connect(ctx context.Context, changed bool) *pgx.Conn {
	conn, err := pgx.Connect(ctx, t.proxyURL)
	if err == nil && changed && t.session != nil {
		_, err = conn.Exec(ctx, strings.Join(t.session, ";"))
	}
	t.noteError(ctx, err)
	return conn
}

// disturb lets the event happen, last for a while, and be repaired.
func (t *trial) disturb(ctx context.Context) error {
	if err := t.administer(ctx, t.event); err != nil {
		return err
	}
	t.began = time.Now()
	t.changed.Store(true)
	for t.repeated != nil && time.Since(t.began) < t.lasts/2 {
		if err := t.administer(ctx, t.repeated); err != nil {
			return err
		}
	}
	sleep(ctx, t.lasts-time.Since(t.began))
	t.changed.Store(false)
	return t.administer(ctx, t.repair)
}

// sendOthers goes through many cheap queries, 100 a second.
func (b *bench) sendOthers(ctx context.Context) {
	const pace = 10 * time.Millisecond
	var conn *pgx.Conn
	for i, ticks := 0, time.Tick(pace); ctx.Err() == nil; i++ {
		<-ticks
		var err error
		if conn == nil || conn.IsClosed() {
			conn, err = pgx.Connect(ctx, b.proxyURL)
		}
		if query := i % b.others; err == nil {
			_, err = conn.Exec(ctx, fmt.Sprintf("SELECT id AS c%d FROM other%d WHERE kind = %d", query, query%otherTables, i%10))
		}
		b.noteError(ctx, err)
	}
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
