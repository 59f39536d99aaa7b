package steer

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/proxy"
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
	// Several sessions of each, in random order, since one backend may be luckier than another.
	var sessions [2][8]*client
	for i, observer := range []proxy.Observer{captures[0], steerer.Observer(captures[1])} {
		url := db.URLVia(startProxy(b, db.URL(), observer))
		for j := range sessions[i] {
			sessions[i][j] = dial(b, url)
			sessions[i][j].exchange(requests(&pgproto3.Parse{Name: "s", Query: lookUp}, &pgproto3.Sync{}), 1, "Z")
		}
	}
	var times [2][]time.Duration
	for b.Loop() {
		for _, i := range rand.Perm(2) {
			c, start := sessions[i][rand.IntN(len(sessions[i]))], time.Now()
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

// BenchmarkOtherQuery is the relay's own time for a query that is like 100 rules' up to its end.
func BenchmarkOtherQuery(b *testing.B) {
	var rules []Rule
	for i := range 100 {
		rules = append(rules, Rule{ID: fmt.Sprint(i), Role: "app", Query: fmt.Sprintf("%s AND column%d", lookUp, i), Settings: useIndex})
	}
	s := newSession(true, idle, rules...)
	b.ReportAllocs()
	for b.Loop() {
		s.Requests(lookUps[0].requests, proxy.Backend{Settled: true, Synced: true})
	}
}
