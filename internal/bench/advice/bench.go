package main

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/catalog"
	"github.com/pgfeedback/pgfeedback/internal/model"
	"github.com/pgfeedback/pgfeedback/internal/pgserver"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/parser"
	"github.com/pgfeedback/pgfeedback/proxy"
)

// bench is a server with an advisor in front of it.
type bench struct {
	settings
	draw     *draw
	server   *pgserver.Server
	direct   *pgx.Conn
	proxyURL string
	wait     func(context.Context) error
	advisor  *advisor.Advisor
	closers  []func()

	cases   []*trial
	shapes  int
	proving time.Duration
}

// trial is a planted fault or, without one, a healthy statement.
type trial struct {
	fault *fault
	query
	// texts are the values as the server spells them.
	texts []any
	// before and after are the real planner's q-errors, around the verified fixes.
	before, after float64
	rows          float64
	// diagnosed and proved are its finding without and with verification.
	diagnosed, proved *advisor.Finding
}

func open(ctx context.Context, s settings) (b *bench, err error) {
	b = &bench{settings: s, draw: &draw{Rand: rand.New(rand.NewPCG(s.seed, 0))}}
	if b.server, err = pgserver.Start(ctx, pgserver.Options{Major: s.major, Settings: []string{"autovacuum = off"}}); err != nil {
		return b, err
	}
	b.closers = append(b.closers, func() { _ = b.server.Close() })
	if b.direct, err = pgx.Connect(ctx, b.server.URL("postgres")); err != nil {
		return b, err
	}
	read := "GRANT pg_read_all_data TO observer"
	if b.server.Major() < 14 {
		read = "ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO observer"
	}
	if err := b.exec(ctx, "CREATE ROLE observer LOGIN PASSWORD 'observer' IN ROLE pg_monitor", read); err != nil {
		return b, err
	}
	observer, err := b.openObserver()
	if err != nil {
		return b, err
	}
	opts := advisor.DefaultOptions()
	opts.SampleRows, opts.VerifyTimeout = s.sampleRows, time.Hour
	if b.advisor, err = advisor.Open(observer, opts); err != nil {
		return b, err
	}
	b.closers = append(b.closers, func() { _ = b.advisor.Close() })
	return b, b.relay(ctx, observer)
}

func (b *bench) openObserver() (*observe.Observer, error) {
	dir, err := os.MkdirTemp("", "advice")
	if err != nil {
		return nil, err
	}
	b.closers = append(b.closers, func() { _ = os.RemoveAll(dir) })
	opts := observe.DefaultOptions(pgserver.URL(b.server.Addr(), "observer", "observer", "postgres"), dir)
	opts.Logger, opts.Budget = slog.New(slog.DiscardHandler), 1
	observer, err := observe.Open(opts)
	if err == nil {
		b.closers = append(b.closers, func() { _ = observer.Close() })
	}
	return observer, err
}

func (b *bench) relay(ctx context.Context, observer *observe.Observer) error {
	ctx, cancel := context.WithCancel(ctx)
	b.closers = append(b.closers, cancel)
	var tap proxy.Observer
	tap, b.wait = observer.Attach(ctx)
	server, err := proxy.New(proxy.Options{Upstream: b.server.URL("postgres"), Observer: tap})
	if err != nil {
		return err
	}
	listener, err := proxy.Listen("127.0.0.1:0")
	if err != nil {
		return err
	}
	go func() { _ = server.Serve(listener) }()
	b.closers = append(b.closers, func() { cancel(); _ = server.Shutdown(ctx) })
	b.proxyURL = pgserver.URL(listener.Addr().String(), pgserver.Superuser, b.server.Password, "postgres")
	return nil
}

func (b *bench) close() {
	for _, closer := range slices.Backward(b.closers) {
		closer()
	}
}

func (b *bench) exec(ctx context.Context, statements ...string) error {
	for _, sql := range statements {
		if _, err := b.direct.Exec(ctx, sql); err != nil {
			return fmt.Errorf("%s: %w", sql, err)
		}
	}
	return nil
}

// plant makes the tables behind the proxy's back, and measures each statement directly.
func (b *bench) plant(ctx context.Context) error {
	setup, queries := healthy(b.draw, b.healthy)
	for _, q := range queries {
		b.cases = append(b.cases, &trial{query: q})
	}
	for range b.each {
		for i := range faults {
			more, q := faults[i].plant(b.draw)
			setup, b.cases = append(setup, more...), append(b.cases, &trial{fault: &faults[i], query: q})
		}
	}
	if err := b.exec(ctx, append([]string{fmt.Sprintf("SELECT setseed(%f)", b.draw.Float64())}, setup...)...); err != nil {
		return err
	}
	for _, c := range b.cases {
		for _, value := range c.values {
			var text string
			if err := b.direct.QueryRow(ctx, "SELECT ("+value+")::text").Scan(&text); err != nil {
				return err
			}
			c.texts = append(c.texts, text)
		}
		err := b.direct.QueryRow(ctx, "SELECT count(*) FROM (SELECT "+c.spelled()+") s").Scan(&c.rows)
		if err == nil {
			c.before, err = b.qError(ctx, c)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", c.from, err)
		}
	}
	return nil
}

// spelled is the statement after its select list, with literals.
func (c *trial) spelled() string {
	from := c.from
	for i, text := range c.texts {
		from = strings.Replace(from, fmt.Sprint("$", i+1), parser.QuoteLiteral(text.(string)), 1)
	}
	return from
}

func (c *trial) generic() bool { return c.fault != nil && c.fault.cause == advisor.GenericPlan }

func (b *bench) qError(ctx context.Context, c *trial) (float64, error) {
	if c.generic() {
		return b.preparedQError(ctx, c)
	}
	return planQError(ctx, b.direct, "SELECT "+c.spelled(), c.rows)
}

// preparedQError looks at the seventh run of a prepared statement in a new session.
func (b *bench) preparedQError(ctx context.Context, c *trial) (q float64, err error) {
	conn, err := pgx.Connect(ctx, b.server.URL("postgres"))
	if err != nil {
		return 0, err
	}
	defer conn.Close(ctx)
	_, err = conn.Exec(ctx, "PREPARE p AS SELECT id "+c.from, pgx.QueryExecModeExec)
	for run := 0; run < genericRuns && err == nil; run++ {
		q, err = planQError(ctx, conn, "EXECUTE p("+parser.QuoteLiteral(c.texts[0].(string))+")", c.rows)
	}
	return q, err
}

func planQError(ctx context.Context, conn *pgx.Conn, sql string, rows float64) (float64, error) {
	var result catalog.Result
	result.Err = conn.QueryRow(ctx, catalog.Explain(sql), pgx.QueryExecModeExec).Scan(&result.Value)
	plan, err := result.Plan()
	return model.QError(plan.Rows, rows), err
}

const genericRuns = 7

// play runs each statement as an application would: for its rows, its count or a page,
// with parameters or literals. A column's name tells the findings apart.
func (b *bench) play(ctx context.Context) error {
	app, err := pgx.Connect(ctx, b.proxyURL)
	if err != nil {
		return err
	}
	defer app.Close(ctx)
	for i, c := range b.cases {
		list, tail, runs := "1", "", 1
		switch form := b.draw.IntN(4); {
		case c.generic():
			list, runs = "id", genericRuns
		case form == 0 && c.keys == "":
			list = "count(*)"
		case form == 1 && c.fault == nil:
			tail = " LIMIT 20"
		case form == 1 && c.before > 25 && c.rows > 300:
			tail = fmt.Sprintf(" LIMIT %.0f", c.rows*2/3)
		}
		sql, args := c.spelled(), []any(nil)
		if c.generic() || b.draw.IntN(2) == 0 {
			sql, args = c.from, c.texts
		}
		for range runs {
			if _, err := app.Exec(ctx, fmt.Sprintf("SELECT %s AS case_%d %s%s", list, i, sql, tail), args...); err != nil {
				return fmt.Errorf("%s: %w", sql, err)
			}
		}
	}
	return b.wait(ctx)
}

func (b *bench) advise(ctx context.Context) error {
	for _, verify := range []bool{false, true} {
		start := time.Now()
		report, err := b.advisor.Report(ctx, advisor.Request{Verify: verify})
		if err != nil {
			return err
		}
		b.shapes, b.proving = report.Shapes, time.Since(start)
		for _, f := range report.Findings {
			var i int
			_, named, _ := strings.Cut(f.Query, " AS case_")
			if _, err := fmt.Sscan(named, &i); err != nil {
				return fmt.Errorf("a finding on a statement that was never sent: %s", f.Query)
			}
			if verify {
				b.cases[i].proved = &f
			} else {
				b.cases[i].diagnosed = &f
			}
		}
	}
	return nil
}

// apply runs each verified fix twice, and then asks the real planner.
func (b *bench) apply(ctx context.Context) (err error) {
	for _, c := range b.cases {
		if c.verified() {
			if err := b.exec(ctx, slices.Concat(c.proved.Fix.SQL, c.proved.Fix.SQL)...); err != nil {
				return err
			}
			if c.after, err = b.qError(ctx, c); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *trial) verified() bool { return c.proved != nil && c.proved.Fix.Verified }
