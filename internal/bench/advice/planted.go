package main

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/parser"
)

// bench plants faults of known causes, and scores the diagnoses.
type bench struct {
	*stage
	draw *draw

	cases     []*plantedCase
	shapes    int
	verifying time.Duration
}

func (s *stage) runFaults(ctx context.Context, out io.Writer) error {
	b := &bench{stage: s, draw: &draw{Rand: rand.New(rand.NewPCG(s.seed, 0))}}
	for _, step := range []func(context.Context) error{b.plant, b.play, b.advise, b.apply} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return b.score(out)
}

// plantedCase is a planted fault or, without one, a healthy statement.
type plantedCase struct {
	fault *fault
	query
	// texts are the values as the server spells them.
	texts []any
	// before and after are the real planner's q-errors, around the verified fixes.
	before, after float64
	rows          float64
	// diagnosed and proved are its finding without and with verification.
	diagnosed, tried *advisor.Finding
}

// plant makes the tables behind the proxy's back, and measures each statement directly.
func (b *bench) plant(ctx context.Context) error {
	setup, queries := healthy(b.draw, b.healthy)
	for _, q := range queries {
		b.cases = append(b.cases, &plantedCase{query: q})
	}
	for range b.each {
		for i := range faults {
			more, q := faults[i].plant(b.draw)
			setup, b.cases = append(setup, more...), append(b.cases, &plantedCase{fault: &faults[i], query: q})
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
func (c *plantedCase) spelled() string {
	from := c.from
	for i, text := range c.texts {
		from = strings.Replace(from, fmt.Sprint("$", i+1), parser.QuoteLiteral(text.(string)), 1)
	}
	return from
}

func (c *plantedCase) generic() bool { return c.fault != nil && c.fault.cause == advisor.GenericPlan }

func (b *bench) qError(ctx context.Context, c *plantedCase) (float64, error) {
	if c.generic() {
		return b.preparedQError(ctx, c)
	}
	return planQError(ctx, b.direct, "SELECT "+c.spelled(), c.rows)
}

// preparedQError looks at the seventh run of a prepared statement in a new session.
func (b *bench) preparedQError(ctx context.Context, c *plantedCase) (q float64, err error) {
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
	var explained []byte
	if err := conn.QueryRow(ctx, "EXPLAIN (FORMAT JSON) "+sql, pgx.QueryExecModeExec).Scan(&explained); err != nil {
		return 0, err
	}
	p, err := plan.ParseJSON(explained)
	if err != nil {
		return 0, err
	}
	return model.QError(p.Root.Rows, rows), nil
}

const genericRuns = 7

// play runs each statement as an application would: for its rows, its count or a page,
// with parameters or literals. A column's name tells the findings apart.
func (b *bench) play(ctx context.Context) error {
	app, err := pgx.Connect(ctx, b.proxied("postgres"))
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
		b.shapes, b.verifying = report.Shapes, time.Since(start)
		for _, f := range report.Findings {
			var i int
			_, named, _ := strings.Cut(f.Query, " AS case_")
			if _, err := fmt.Sscan(named, &i); err != nil {
				return fmt.Errorf("a finding on a statement that was never sent: %s", f.Query)
			}
			if verify {
				b.cases[i].tried = &f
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
			if err := b.exec(ctx, slices.Concat(c.tried.Fix.SQL, c.tried.Fix.SQL)...); err != nil {
				return err
			}
			if c.after, err = b.qError(ctx, c); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *plantedCase) verified() bool { return c.tried != nil && c.tried.Fix.Verified }
