package steer

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

type discard struct{}

func (discard) Deliver(context.Context, *capture.Batch) error { return nil }

const lookUp = "SELECT i FROM b WHERE id = $1"

var lookUps = []struct {
	name     string
	requests []byte
}{
	{"simple", requests(&pgproto3.Query{String: "SELECT i FROM b WHERE id = 3"})},
	{"prepared", requests(&pgproto3.Bind{PreparedStatement: "s", Parameters: [][]byte{{'3'}}}, &pgproto3.Execute{}, &pgproto3.Sync{})},
}

// BenchmarkThroughput has a client take turns between a relay without steering and one with 100
// rules, and reports the ratio of the median times. The rules begin as its query does, which is the worst case.
func BenchmarkThroughput(b *testing.B) {
	db := newDatabase(b, backwards)
	for _, isRules := range []bool{false, true} {
		for _, c := range lookUps {
			b.Run(fmt.Sprintf("%s/steered=%t", c.name, isRules), func(b *testing.B) {
				r := &relay{Steerer: New(), database: db.Name}
				rules := []Rule{r.rule(lookUp+" LIMIT 1", useIndex)}
				if isRules {
					rules[0] = r.rule(lookUp, useIndex)
				}
				for i := range 99 {
					rules = append(rules, r.rule(fmt.Sprintf("%s AND column%d", lookUp, i), useIndex))
				}
				r.set(rules...)
				compareThroughput(b, db, r.Steerer, c.requests)
			})
		}
	}
}

func compareThroughput(b *testing.B, db *pgtest.Database, steerer *Steerer, data []byte) {
	var captures [2]*capture.Capture
	for i := range captures {
		captures[i] = capture.New(capture.DefaultOptions(), discard{})
		go captures[i].Run(b.Context())
	}
	clients := [2]*client{
		dial(b, db.URLVia(startProxy(b, db.URL(), captures[0]))),
		dial(b, db.URLVia(startProxy(b, db.URL(), steerer.Observer(captures[1])))),
	}
	for _, c := range clients {
		c.exchange(requests(&pgproto3.Parse{Name: "s", Query: lookUp}, &pgproto3.Sync{}), 1, "Z")
	}
	var times [2][]time.Duration
	for b.Loop() {
		for i, c := range clients {
			start := time.Now()
			c.exchange(data, 1, "Z")
			times[i] = append(times[i], time.Since(start))
		}
	}
	median := func(times []time.Duration) float64 {
		slices.Sort(times)
		return float64(times[len(times)/2]) / float64(time.Microsecond)
	}
	b.ReportMetric(median(times[0])/median(times[1]), "ratio")
	b.ReportMetric(median(times[0]), "µs/plain")
	b.ReportMetric(median(times[1])-median(times[0]), "µs/added")
}
