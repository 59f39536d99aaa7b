package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"gonum.org/v1/gonum/floats"

	"github.com/pgfeedback/pgfeedback/internal/bench/analytic"
	"github.com/pgfeedback/pgfeedback/internal/bench/harness"
	"github.com/pgfeedback/pgfeedback/internal/learn/steering"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
)

const (
	timedPasses = 5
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
	queries, err := b.compare(ctx, statements)
	if err != nil {
		return err
	}
	reply, err := b.client.Rules(ctx)
	if err == nil {
		printComparison(queries, reply.Rules)
	}
	return err
}

// comparison is a normalized query's time on a direct connection, through the proxy, and with the best switch for it.
type comparison struct {
	query                       string
	statements                  []string
	directMS, proxiedMS, bestMS float64
}

// compare picks each query's best switch in runs of their own, so that luck does not count for it.
func (b *bench) compare(ctx context.Context, statements []string) (queries []*comparison, err error) {
	for _, sql := range statements {
		query, err := harness.Normalize(sql)
		if err != nil {
			return nil, err
		}
		i := slices.IndexFunc(queries, func(c *comparison) bool { return c.query == query })
		if i < 0 {
			i, queries = len(queries), append(queries, &comparison{query: query})
		}
		queries[i].statements = append(queries[i].statements, sql)
	}
	conns, err := b.switched(ctx)
	for _, conn := range conns {
		defer conn.Close(ctx)
	}
	if err != nil {
		return nil, err
	}
	for _, c := range queries {
		best, err := fastest(ctx, c.statements, append([]*pgconn.PgConn{b.direct}, conns...))
		if err != nil {
			return nil, err
		}
		times, err := timeAll(ctx, c.statements, timedPasses, b.direct, b.proxied, best)
		if err != nil {
			return nil, err
		}
		c.directMS, c.proxiedMS, c.bestMS = floats.Sum(times[0]), floats.Sum(times[1]), floats.Sum(times[2])
	}
	return queries, nil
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

func printComparison(queries []*comparison, rules []steering.Rule) {
	const shownMS = 5
	var all comparison
	slower := 0
	fmt.Println("\n\n| direct → proxied | best switch | rule | query |\n|---|--:|---|---|")
	for _, c := range queries {
		all.directMS, all.proxiedMS, all.bestMS = all.directMS+c.directMS, all.proxiedMS+c.proxiedMS, all.bestMS+c.bestMS
		rule := ""
		if i := slices.IndexFunc(rules, func(r steering.Rule) bool { return r.Query == c.query }); i >= 0 {
			rule = fmt.Sprintf("%s (%s)", rules[i].SettingsText(), rules[i].State)
		}
		isSlower := c.proxiedMS > max(slowerFactor*c.directMS, c.directMS+slowerMS)
		if isSlower {
			slower++
		}
		if isSlower || rule != "" || c.directMS-c.bestMS >= shownMS {
			fmt.Printf("| %s | %s | %s | `%s` |\n", phrase.Change(c.directMS, c.proxiedMS), phrase.Millis(c.bestMS), rule, phrase.Abridge(c.query, 60))
		}
	}
	fmt.Printf("\nThe workload, direct → proxied: %s, a ratio of %.2f. The best switch for each query gives %.2f.\n",
		phrase.Change(all.directMS, all.proxiedMS), all.proxiedMS/all.directMS, all.bestMS/all.directMS)
	fmt.Printf("%d of %d queries are over %.1f times slower.\n", slower, len(queries), slowerFactor)
}
