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
	timedPasses = 9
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
		fmt.Print(" ", phrase.Millis(floats.Sum(times)))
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
	best := make([]*pgconn.PgConn, len(queries))
	for i, c := range queries {
		if best[i], err = fastest(ctx, c.statements, append([]*pgconn.PgConn{b.direct}, conns...)); err != nil {
			return nil, err
		}
	}
	// A query's runs are a whole pass apart, so that a moment's other work on the machine meets only one.
	sums := make([][3][]float64, len(queries))
	for pass := range timedPasses {
		for i, c := range queries {
			for turn := range 3 {
				way := (pass + turn) % 3
				times, err := timeAll(ctx, c.statements, 1, []*pgconn.PgConn{b.direct, b.proxied, best[i]}[way])
				if err != nil {
					return nil, err
				}
				sums[i][way] = append(sums[i][way], floats.Sum(times))
			}
		}
	}
	for i, c := range queries {
		c.directMS, c.proxiedMS, c.bestMS = median(sums[i][0]), median(sums[i][1]), median(sums[i][2])
	}
	return queries, nil
}

// timeAll returns each statement's median time.
func timeAll(ctx context.Context, statements []string, repeats int, conn *pgconn.PgConn) (medians []float64, err error) {
	for _, sql := range statements {
		times := make([]float64, repeats)
		for i := range times {
			if times[i], err = timed(ctx, conn, sql); err != nil {
				return nil, fmt.Errorf("%s: %w", sql, err)
			}
		}
		medians = append(medians, median(times))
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
