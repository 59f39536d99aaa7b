// This program was written against the first release, and reaches into each name of
// observe that has an internal type. It must never be changed.
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/observe"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	ctx := context.Background()
	opts := observe.DefaultOptions("", os.Args[1])
	opts.Model.Budget, opts.Model.HalfLife = 512, time.Hour
	observer := must(observe.Open(opts))
	defer observer.Close()
	observer.FilterStats(observe.StatsFilter(nil))
	_ = observer.Deliver(ctx, nil)
	_ = len(observer.Mask())
	_ = observer.Store().DiskBytes()
	_ = observer.Model("shop").Bytes()
	_ = observer.Model("shop").Rows(1)
	if cluster, err := observer.Cluster(); err == nil {
		fmt.Println(cluster.User(), cluster.DefaultDatabase(), cluster.Database("shop").Name, cluster.Budget.Spent())
		fmt.Println(must(observer.Estimator("shop").Estimate(ctx, "TABLE t")).Source == "planner")
	}
	for o, err := range observer.Observations(0) {
		statement := must(observer.Bind(ctx, must(o, err), time.Now()))
		fmt.Println(statement.SQL(), statement.TableNames(), o.Unexplained, o.Source, o.Replay.Session.User, o.Replay.Values[0].SQL())
	}
	columns := must(observer.Columns())
	for _, c := range columns {
		fmt.Println(c.TableName, c.Column, c.Support, c.LearnedQError, c.Class.IsTime())
	}
	coverage := observer.Status().Coverage
	findings := must(advisor.Open(observer, advisor.DefaultOptions()))
	defer findings.Close()
	fmt.Printf("%d observations, %d columns, %d findings\n", coverage.Observed+coverage.Skipped["write"]+coverage.Unexplained.Total(),
		len(columns), len(must(findings.Report(ctx, advisor.Request{})).Findings))
}
