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
	"github.com/pgfeedback/pgfeedback/internal/bench/harness"
	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/internal/report/render"
	"github.com/pgfeedback/pgfeedback/observe"
)

const (
	// A query counts as fixed from goodSpeedup times faster on. A claim holds from heldSpeedup on,
	// which leaves room for noise below the factor of 2 from which one is made.
	goodSpeedup = 3
	heldSpeedup = 1.5
	// goodShare is how much of its own remedy's saving a case should get.
	goodShare = 0.9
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
	claim                    harness.Claim
	plain, advised, remedied *way
	replayed                 time.Duration
}

func (r *speedResult) speedup(w *way) float64 { return r.plain.ms / w.ms }

// share is the advice's saving over that of the case's own remedy. It is not known if that saves too little to measure.
func (r *speedResult) share() (share float64, known bool) {
	return (r.plain.ms - r.advised.ms) / (r.plain.ms - r.remedied.ms), r.speedup(r.remedied) >= heldSpeedup
}

// falseClaim reports whether the script, the settings and the rewrite together fell short of a promise.
func (r *speedResult) falseClaim() bool {
	return r.claim.Faster() && r.speedup(r.advised) < heldSpeedup
}

// runCases gives each case three databases of its own, and prints a row as each is done.
func runCases(ctx context.Context, s settings, cases []*slowCase, out io.Writer) error {
	fmt.Fprint(out, "| case | advice | claimed | as it was | with the advice | with the case's remedy | share of its saving |\n|---|---|--:|--:|--:|--:|--:|\n")
	var results []*speedResult
	var major int
	for _, asClient := range []bool{false, true} {
		group := slices.DeleteFunc(slices.Clone(cases), func(c *slowCase) bool { return (s.logins && c.callsOwnFunction()) != asClient })
		if len(group) == 0 {
			continue
		}
		err := onStage(ctx, &stage{settings: s, asClient: asClient}, func(stage *stage) error {
			major = stage.server.Major()
			for i, c := range group {
				r, err := stage.runCase(ctx, c, fmt.Sprint("case_", i))
				if err != nil {
					return fmt.Errorf("%s: %w", c.name, err)
				}
				fmt.Fprint(out, r.row(s.verbose))
				results = append(results, r)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return summarize(out, major, results)
}

func summarize(out io.Writer, major int, results []*speedResult) error {
	var fixed, remedied, measurable, matched int
	var tally harness.Tally
	var replayed time.Duration
	for _, r := range results {
		share, known := r.share()
		count(&fixed, r.speedup(r.advised) >= goodSpeedup)
		count(&remedied, r.speedup(r.remedied) >= goodSpeedup)
		count(&measurable, known)
		count(&matched, known && share >= goodShare)
		tally.Add(r.claim, !r.falseClaim())
		replayed += r.replayed
	}
	fmt.Fprintf(out, "\nPostgreSQL %d: %d of %d run %d times faster with the advice, and %d with their cases' own remedies. ",
		major, fixed, len(results), goodSpeedup, remedied)
	fmt.Fprintf(out, "%d of %d get %.0f%% of their remedy's saving. %s. Replaying took %.0f s.\n", matched, measurable, 100*goodShare, tally, replayed.Seconds())
	if tally.Broken() > 0 {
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

// replay applies the script as it is printed, and twice, since that must be safe. It then does
// what is left to the DBA: the settings, the rewrite, and SQL that the script has only as a comment.
func (s *stage) replay(ctx context.Context, r *speedResult) error {
	start := time.Now()
	report, err := s.advisor.Report(ctx, advisor.Request{Replay: true, Values: true, Selection: observe.Selection{Database: r.advised.database}})
	if err != nil {
		return err
	}
	r.replayed = time.Since(start)
	query, err := harness.Normalize(r.plain.sql)
	if err != nil {
		return err
	}
	r.claim = harness.Claims(report)[query]
	script := render.SQL(report)
	if r.claim.Withheld != "" && r.claim.Faster() {
		script += "\n" + render.Script(r.claim.SQL)
	}
	r.advised.settings = r.claim.Settings
	if rewrite := r.claim.Rewrite; rewrite != nil {
		if rewrite.Example == "" {
			return errors.New("the rewrite has no example, though values were asked for")
		}
		r.advised.sql = rewrite.Example
	}
	return harness.Apply(ctx, s.server, s.server.URL(r.advised.database), script+"\n"+script)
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
	claim, share := r.claim.Promise(), "–"
	if r.falseClaim() {
		claim += ": **false**"
	}
	if part, known := r.share(); known {
		share = fmt.Sprintf("%.0f%%", 100*part)
	}
	timed := func(w *way) string { return fmt.Sprintf("%s (%.1f×)", phrase.Millis(w.ms), r.speedup(w)) }
	cells := []string{r.name + " (" + r.report + ")", cmp.Or(r.claim.Summary, "none"), claim, phrase.Millis(r.plain.ms), timed(r.advised), timed(r.remedied), share}
	row := "| " + strings.Join(cells, " | ") + " |\n"
	if verbose && r.claim.Cause != "" {
		fix, _ := json.MarshalIndent(r.claim.Fix, "", " ")
		row += fmt.Sprintf("\n%s, replayed in %.1f s: %s\n\n", r.claim.Cause, r.replayed.Seconds(), fix)
	}
	return row
}
