package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/observe"
)

const (
	// A query counts as fixed from goodSpeedup times faster on. A claim holds from heldSpeedup on,
	// which leaves room for noise below the factor of 2 from which one is made.
	goodSpeedup = 3
	heldSpeedup = 1.5
	// trafficRuns is how often each query passes the proxy, and timedRuns how often it is timed each way.
	trafficRuns = 3
	timedRuns   = 5
)

// way is one way to run a case's query.
type way struct {
	database, sql string
	settings      map[string]string
	// ms is the best time so far.
	ms float64
}

// speedResult is a case as it was, with the advice, and with its own remedy.
type speedResult struct {
	*slowCase
	finding                  *advisor.Finding
	plain, advised, remedied *way
	replayed                 time.Duration
}

func (r *speedResult) speedup(w *way) float64 { return r.plain.ms / w.ms }

func (r *speedResult) claimed() bool { return r.finding != nil && r.finding.Fix.Speedup != nil }

// runCases gives each case three databases of its own, and prints a row as each is done.
func (s *stage) runCases(ctx context.Context, cases []*slowCase, out io.Writer) error {
	fmt.Fprint(out, "| case | advice | claimed | as it was | with the advice | with the case's remedy |\n|---|---|--:|--:|--:|--:|\n")
	var fixed, remedied, claims, held int
	var replayed time.Duration
	for i, c := range cases {
		r, err := s.runCase(ctx, c, fmt.Sprint("case_", i))
		if err != nil {
			return fmt.Errorf("%s: %w", c.name, err)
		}
		fmt.Fprint(out, r.row(s.verbose))
		count(&fixed, r.speedup(r.advised) >= goodSpeedup)
		count(&remedied, r.speedup(r.remedied) >= goodSpeedup)
		count(&claims, r.claimed())
		count(&held, r.claimed() && r.speedup(r.advised) >= heldSpeedup)
		replayed += r.replayed
	}
	fmt.Fprintf(out, "\nPostgreSQL %d: %d of %d run %d times faster with the advice, and %d with their cases' own remedies. %d of %d claimed speed-ups held. Replaying took %.0f s.\n",
		s.server.Major(), fixed, len(cases), goodSpeedup, remedied, held, claims, replayed.Seconds())
	if held < claims {
		return errors.New("missed: every claimed speed-up holds")
	}
	return nil
}

func (s *stage) runCase(ctx context.Context, c *slowCase, database string) (*speedResult, error) {
	query := c.queries[0]
	r := &speedResult{
		slowCase: c, advised: &way{database: database, sql: query}, plain: &way{database: database + "_plain", sql: query},
		remedied: &way{database: database + "_remedied", sql: cmp.Or(c.rewrite, query), settings: c.remedySettings()},
	}
	for _, step := range []func(context.Context, *speedResult) error{s.build, s.sendTraffic, s.replay, s.timeWays} {
		if err := step(ctx, r); err != nil {
			return nil, err
		}
	}
	return r, nil
}

// build clones the case's database, so that all ways start from the same statistics.
func (s *stage) build(ctx context.Context, r *speedResult) error {
	database := r.advised.database
	if err := s.exec(ctx, "CREATE DATABASE "+database); err != nil {
		return err
	}
	if err := pgserver.Execute(ctx, s.server.URL(database), append(s.grants(), r.setup...)...); err != nil {
		return err
	}
	for _, clone := range []string{r.plain.database, r.remedied.database} {
		rows, _ := s.direct.Query(ctx, `SELECT format('ALTER DATABASE %I SET %s = %L', $2::text, option_name, option_value)
			FROM pg_db_role_setting JOIN pg_database d ON d.oid = setdatabase, pg_options_to_table(setconfig) WHERE datname = $1 AND setrole = 0`, database, clone)
		settings, err := pgx.CollectRows(rows, pgx.RowTo[string])
		if err == nil {
			err = s.exec(ctx, append([]string{"CREATE DATABASE " + clone + " TEMPLATE " + database}, settings...)...)
		}
		if err != nil {
			return err
		}
	}
	return pgserver.Execute(ctx, s.server.URL(r.remedied.database), r.remedy...)
}

func (s *stage) sendTraffic(ctx context.Context, r *speedResult) error {
	var statements []string
	for _, query := range slices.Repeat(r.queries, trafficRuns) {
		statements = append(statements, "BEGIN", query, "ROLLBACK")
	}
	if err := pgserver.Execute(ctx, s.proxied(r.advised.database), statements...); err != nil {
		return err
	}
	return s.wait(ctx)
}

// replay applies all the advice that a DBA is given, as it is printed and twice, since that must be safe.
func (s *stage) replay(ctx context.Context, r *speedResult) error {
	start := time.Now()
	report, err := s.advisor.Report(ctx, advisor.Request{Replay: true, Selection: observe.Selection{Database: r.advised.database}})
	if err != nil {
		return err
	}
	r.replayed = time.Since(start)
	if len(report.Findings) > 0 {
		r.finding = &report.Findings[0]
		r.advised.settings = r.finding.Fix.Settings
	}
	var statements []string
	for _, advice := range report.Advice {
		if !advice.SamePlan {
			statements = slices.Concat(statements, advice.SQL, advice.SQL)
		}
	}
	return pgserver.Execute(ctx, s.server.URL(r.advised.database), statements...)
}

// timeWays runs the three by turns, each in a new session, and keeps the best time of each.
func (s *stage) timeWays(ctx context.Context, r *speedResult) error {
	ways := []*way{r.plain, r.advised, r.remedied}
	conns := map[*way]*pgx.Conn{}
	for _, w := range ways {
		conn, err := pgx.Connect(ctx, s.server.URL(w.database))
		if err != nil {
			return err
		}
		defer conn.Close(context.WithoutCancel(ctx))
		conns[w] = conn
	}
	for _, w := range slices.Repeat(ways, timedRuns) {
		if err := w.run(ctx, conns[w]); err != nil {
			return err
		}
	}
	return nil
}

// run rolls back, so that a query that writes finds the same rows each time.
func (w *way) run(ctx context.Context, conn *pgx.Conn) error {
	tx, err := conn.Begin(ctx)
	if err != nil {
		return err
	}
	for name, value := range w.settings {
		if _, err := tx.Exec(ctx, "SELECT set_config($1, $2, true)", name, value); err != nil {
			return err
		}
	}
	start := time.Now()
	if err := conn.PgConn().Exec(ctx, w.sql).Close(); err != nil {
		return err
	}
	ms := 1000 * time.Since(start).Seconds()
	w.ms = min(cmp.Or(w.ms, ms), ms)
	return tx.Rollback(ctx)
}

func (r *speedResult) row(verbose bool) string {
	advice, claim := "no finding", ""
	if r.finding != nil {
		advice = r.finding.Fix.Summary
	}
	if r.claimed() {
		claim = phrase.Change(r.finding.Fix.Speedup.BeforeMS, r.finding.Fix.Speedup.AfterMS)
	}
	timed := func(w *way) string { return fmt.Sprintf("%s (%.1f×)", phrase.Millis(w.ms), r.speedup(w)) }
	cells := []string{r.name + " (" + r.report + ")", advice, claim, phrase.Millis(r.plain.ms), timed(r.advised), timed(r.remedied)}
	row := "| " + strings.Join(cells, " | ") + " |\n"
	if verbose && r.finding != nil {
		fix, _ := json.MarshalIndent(r.finding.Fix, "", " ")
		row += fmt.Sprintf("\n%s, replayed in %.1f s: %s\n\n", r.finding.Cause, r.replayed.Seconds(), fix)
	}
	return row
}
