package main

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"gonum.org/v1/gonum/floats"

	"github.com/pgfeedback/pgfeedback/internal/bench/analytic"
	"github.com/pgfeedback/pgfeedback/internal/bench/harness"
	"github.com/pgfeedback/pgfeedback/internal/learn/steering"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
)

const (
	timedPasses = 3
	// A query is slower beyond slowerFactor, and by more than slowerMS, which the way through a proxy may take.
	slowerFactor = 1.5
	slowerMS     = 1
)

// analytic runs the workload through the proxy, replays once, lets the trials run, and then times
// each statement on both connections in turn.
func (b *bench) analytic(ctx context.Context) error {
	workload, err := analytic.New(b.stats, b.seed, b.queries, b.values)
	if err != nil {
		return err
	}
	if err := workload.Load(ctx, harness.Direct(b.server)); err != nil {
		return err
	}
	statements := workload.Statements()
	fmt.Print("Passes through the proxy, the first before the replay:")
	for pass := range 1 + b.passes {
		times, err := timeAll(ctx, statements, 1, b.proxied)
		if err != nil {
			return err
		}
		fmt.Print(" ", phrase.Millis(floats.Sum(times[0])))
		if pass == 0 {
			if _, err := b.product.Replay(ctx, b.http); err != nil {
				return err
			}
			time.Sleep(2 * time.Second) // for the rules to start
		}
	}
	times, err := timeAll(ctx, statements, timedPasses, b.direct, b.proxied)
	if err != nil {
		return err
	}
	reply, err := b.client.Rules(ctx)
	if err != nil {
		return err
	}
	return printComparison(statements, times[0], times[1], reply.Rules)
}

// timeAll returns, for each connection, each statement's median time.
func timeAll(ctx context.Context, statements []string, repeats int, conns ...*pgconn.PgConn) ([][]float64, error) {
	medians := make([][]float64, len(conns))
	for _, sql := range statements {
		times := make([][]float64, len(conns))
		for turn := range repeats * len(conns) {
			ms, err := timed(ctx, conns[turn%len(conns)], sql)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", sql, err)
			}
			times[turn%len(conns)] = append(times[turn%len(conns)], ms)
		}
		for i := range conns {
			medians[i] = append(medians[i], median(times[i]))
		}
	}
	return medians, nil
}

func printComparison(statements []string, direct, proxied []float64, rules []steering.Rule) error {
	directOf, proxiedOf := map[string]float64{}, map[string]float64{}
	for i, sql := range statements {
		query, err := harness.Normalize(sql)
		if err != nil {
			return err
		}
		directOf[query] += direct[i]
		proxiedOf[query] += proxied[i]
	}
	fmt.Println("\n\n| rule | state | direct → proxied | reason |\n|---|---|---|---|")
	for _, r := range rules {
		fmt.Printf("| %s | %s | %s | %s |\n", r.SettingsText(), r.State, phrase.Change(directOf[r.Query], proxiedOf[r.Query]), r.Reason)
	}
	fmt.Printf("\nThe workload, direct → proxied: %s, a ratio of %.2f.\n",
		phrase.Change(floats.Sum(direct), floats.Sum(proxied)), floats.Sum(proxied)/floats.Sum(direct))
	slower := 0
	for query, ms := range directOf {
		if proxiedOf[query] > max(slowerFactor*ms, ms+slowerMS) {
			slower++
			fmt.Printf("- Slower, %s: `%s`\n", phrase.Change(ms, proxiedOf[query]), phrase.Abridge(query, 120))
		}
	}
	fmt.Printf("%d of %d queries are over %.1f times slower.\n", slower, len(directOf), slowerFactor)
	return nil
}
