package main

import (
	"fmt"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/observe"
)

const testStream = "PGFEEDBACK_shop"

// testFleet starts the processes of one fleet.
type testFleet struct {
	t   *testing.T
	db  *pgtest.Database
	url string
}

// flags have a timeout that a busy machine does not reach, lest a live relay count as dead.
func (f testFleet) flags(role string, extra ...string) []string {
	return append([]string{"--role", role, "--nats", f.url, "--fleet-cluster", "shop", "--fleet-timeout", "2s", "--fleet-stream-size", "64MB"}, extra...)
}

func (f testFleet) startLearner(extra ...string) *server {
	f.t.Helper()
	return startServer(f.t, f.db, f.flags("learner", extra...)...)
}

// startRelay gives it no user, no password, and a data directory that does not exist.
func (f testFleet) startRelay(name string, extra ...string) *server {
	f.t.Helper()
	s := &server{db: f.db, dataDir: filepath.Join(f.t.TempDir(), "unused"), upstream: "postgres://" + f.db.Server.Addr()}
	s.extra = append(f.flags("relay", "--fleet-relay-name", name, "--fleet-batch-interval", "50ms"), extra...)
	s.start(f.t)
	return s
}

// messages reads the stream as any other client of the broker could.
func (f testFleet) messages() (all []jetstream.Msg) {
	f.t.Helper()
	conn, err := nats.Connect(f.url)
	if err != nil {
		f.t.Fatal(err)
	}
	defer conn.Close()
	js, err := jetstream.New(conn)
	if err != nil {
		f.t.Fatal(err)
	}
	eventually(f.t, "the stream's messages", func() bool {
		// With a node down, the broker may place the reader there.
		reader, err := js.CreateConsumer(f.t.Context(), testStream, jetstream.ConsumerConfig{AckPolicy: jetstream.AckNonePolicy, InactiveThreshold: time.Minute})
		if err != nil {
			return false
		}
		want := int(reader.CachedInfo().NumPending)
		batch, err := reader.Fetch(want, jetstream.FetchMaxWait(10*time.Second))
		if all = nil; err != nil {
			return false
		}
		for message := range batch.Messages() {
			all = append(all, message)
		}
		return len(all) == want
	})
	return all
}

// sample returns the value of a metric, named without its prefix; 0 if it is missing.
func (s *server) sample(name string) int {
	s.t.Helper()
	match := regexp.MustCompile(`(?m)^pgfeedback_` + regexp.QuoteMeta(name) + ` (\S+)$`).FindStringSubmatch(s.get("/metrics"))
	if match == nil {
		return 0
	}
	value, err := strconv.ParseFloat(match[1], 64)
	if err != nil {
		s.t.Fatal(err)
	}
	return int(value)
}

// awaitRelay returns the learner's record of a relay once it is alive, or is not.
func (s *server) awaitRelay(name string, alive bool) (found observe.Relay) {
	s.t.Helper()
	client := api.NewClient(s.http, "")
	defer client.Close()
	eventually(s.t, fmt.Sprintf("relay %s to be listed with alive=%v", name, alive), func() bool {
		status, err := client.Status(s.t.Context())
		if err != nil {
			return false
		}
		for _, found = range status.Fleet.Relays {
			if found.Name == name && found.Alive == alive {
				return true
			}
		}
		return false
	})
	return found
}

// numbered is a statement whose count is n and whose text names a relay.
func numbered(relay string, n int) string {
	return fmt.Sprintf("SELECT count(*) AS %s FROM pairs WHERE id <= %d", relay, n)
}

var numberedBy = regexp.MustCompile(`(?i) AS (\w+) `)

// countNumbered fails unless each relay's observations are 1, 2, 3 and so on, and
// returns how many each has.
func countNumbered(t *testing.T, observations []api.Observation) map[string]int {
	t.Helper()
	counts := map[string]int{}
	for _, o := range observations {
		relay := numberedBy.FindStringSubmatch(o.Query)[1]
		if counts[relay]++; int(o.Rows) != counts[relay] {
			t.Fatalf("observation %d of relay %s is its statement %d", counts[relay], relay, o.Rows)
		}
	}
	return counts
}
