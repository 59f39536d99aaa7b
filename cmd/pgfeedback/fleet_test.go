package main

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"strings"
	"syscall"
	"testing"

	natsserver "github.com/nats-io/nats-server/v2/server"

	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/testutil/natstest"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

const brokerPassword = "s3cret"

// startFleet has one broker, which wants a password.
func startFleet(t *testing.T) (testFleet, *natstest.Cluster) {
	broker := natstest.Start(t, 1, func(o *natsserver.Options) { o.Username, o.Password = "fleet", brokerPassword })
	return testFleet{t, pairsDatabase(t), strings.Replace(broker.URL(), "://", "://fleet:"+brokerPassword+"@", 1)}, broker
}

func TestFleetCallsThatCannotWork(t *testing.T) {
	const url = "nats://u:" + brokerPassword + "@127.0.0.1:1"
	for _, c := range []struct {
		args, want string
		code       int
	}{
		{"--role relay", "--role relay needs a broker: add --nats", exitUsage},
		{"--role learner", "--role learner needs a broker", exitUsage},
		{"--nats " + url, "add --role relay or --role learner", exitUsage},
		{"--role relay --nats nats://u:" + brokerPassword + "%@127.0.0.1", "percent-encode", exitUsage},
		{"--role relay --fleet-cluster a.b --nats " + url, "letters, digits, - and _", exitUsage},
		{"--role relay --fleet-relay-name a<b --nats " + url, "up to 100 letters", exitUsage},
		{"--role relay --fleet-tls-cert c.pem --nats " + url, "give both or neither", exitUsage},
		{"--role relay --fleet-tls-ca missing.pem --nats " + url, "missing.pem", exitFailure},
		{"--role learner --fleet-credentials missing.creds --nats " + url, "missing.creds", exitFailure},
	} {
		got := call(t, "", strings.Fields("serve --upstream postgres://127.0.0.1:1 --http 127.0.0.1:0 --listen 127.0.0.1:0 "+c.args)...)
		if got.code != c.code || !strings.Contains(got.stderr, c.want) || strings.Contains(got.stderr, brokerPassword) {
			t.Errorf("%s: got %+v", c.args, got)
		}
	}
}

func TestFleetObservesWhatItsRelaysRelay(t *testing.T) {
	t.Parallel()
	f, _ := startFleet(t)
	learner := f.startLearner()
	// Only --wait and SIGTERM make these deliver in time.
	east, west := f.startRelay("east", "--fleet-batch-interval", "3s"), f.startRelay("west", "--fleet-batch-interval", "3s")
	learner.awaitRelay("east", true)
	learner.awaitRelay("west", true)
	const private = "stays-on-the-host"
	east.connect().Run(numbered("east", 1), "CREATE ROLE fleet_guest PASSWORD '"+private+"'", "DROP ROLE fleet_guest", "DO $$BEGIN PERFORM '"+private+"'; END$$",
		"CREATE TABLE notes (note text DEFAULT '"+private+"')", "INSERT INTO notes VALUES ('"+private+"')",
		"COMMENT ON TABLE notes IS '"+private+"'; "+numbered("east", 2))
	west.connect().Run(numbered("west", 1))
	if got := countNumbered(t, learner.take()); !maps.Equal(got, map[string]int{"east": 2, "west": 1}) {
		t.Errorf("observed %v", got)
	}
	if got := learner.awaitRelay("west", true); got.Executions != 1 || got.Dropped != 0 || learner.sample(`fleet_relays{state="alive"}`) != 2 {
		t.Errorf("west is listed as %+v", got)
	}
	if _, err := os.Stat(east.dataDir); !os.IsNotExist(err) || learner.addr != "" || strings.Contains(east.log.String(), "learner started") {
		t.Errorf("the relay has a store (%v) or a learner, or the learner listens at %q", err, learner.addr)
	}

	learner.end(syscall.SIGTERM)
	west.connect().Run(numbered("west", 2))
	if code := west.end(syscall.SIGTERM); code != 0 {
		t.Errorf("the relay's exit code is %d", code)
	}
	stopped := mustCall(t, append([]string{"observations", "--wait", "--format", "json", "--data-dir", learner.dataDir}, f.flags("learner")...)...)
	if got := jsonLines[api.Observation](t, stopped); len(got) != 3 {
		t.Errorf("the stopped store has %+v", got)
	}
	learner.start(t)
	if got := learner.take(); len(got) != 1 || got[0].Rows != 2 {
		t.Errorf("the learner caught up with %+v", got)
	}

	var published []byte
	for _, message := range f.messages() {
		published = fmt.Append(published, message.Headers(), string(message.Data()))
	}
	if bytes.Contains(published, []byte(private)) || !bytes.Contains(published, []byte(numbered("east", 2))) {
		t.Errorf("the broker holds %q", published)
	}
}

func TestRelayBuffersAndThenDropsWhileTheBrokerIsDown(t *testing.T) {
	t.Parallel()
	f, broker := startFleet(t)
	broker.Kill(0)
	relay, learner := f.startRelay("east", "--fleet-buffer-size", "64kB"), f.startLearner()
	const droppedMetric = `relay_skipped_total{reason="undelivered"}`
	conn, sent := relay.connect(), 0
	eventually(t, "drops", func() bool {
		sent++
		if got := pgtest.Value[int](conn, numbered("east", sent)+" AND '' <> '"+strings.Repeat("x", 4000)+"'"); got != sent {
			t.Fatalf("the client got %d, want %d", got, sent)
		}
		return relay.sample(droppedMetric) > 0
	})
	for _, s := range []*server{relay, learner} {
		eventually(t, "the broker in /healthz", func() bool { return strings.Contains(s.get("/healthz"), "not connected to NATS") })
		if metrics := s.get("/metrics"); !strings.Contains(metrics, "pgfeedback_broker_up 0") {
			t.Errorf("the metrics are\n%s", metrics)
		}
	}
	if buffered := relay.sample("broker_buffer_bytes"); buffered == 0 || buffered > 64<<10 {
		t.Errorf("%d bytes are buffered", buffered)
	}

	broker.Restart(0)
	learner.awaitRelay("east", true)
	eventually(t, "the buffer to empty", func() bool { return relay.sample("broker_buffer_bytes") == 0 })
	observed, dropped := len(learner.take()), relay.sample(droppedMetric)
	if observed == 0 || observed+dropped != sent || learner.sample(`skipped_total{reason="undelivered"}`) != dropped || learner.sample("fleet_dropped_executions") != dropped {
		t.Errorf("of %d, %d are observed and %d dropped; the learner has\n%s", sent, observed, dropped, learner.get("/metrics"))
	}
	for _, s := range []*server{relay, learner} {
		eventually(t, "health", func() bool { return strings.Contains(s.get("/healthz"), `"ok"`) })
		if strings.Contains(s.log.String(), brokerPassword) {
			t.Error("the broker's password is in the log")
		}
	}
}

func TestWaitGivesUpOnABrokerThatStaysDown(t *testing.T) {
	t.Parallel()
	f, broker := startFleet(t)
	broker.Kill(0)
	got := call(t, "", "observations", "--wait", "--http", f.startLearner("--fleet-timeout", "100ms").http)
	if got.code != exitFailure || !strings.Contains(got.stderr, "not connected to NATS") {
		t.Errorf("got %+v", got)
	}
}

func TestDoctorSuitsEachRole(t *testing.T) {
	t.Parallel()
	f, _ := startFleet(t)
	plain := natstest.Start(t, 1, func(o *natsserver.Options) { o.JetStream = false })
	observer := f.db.URLAs(f.db.NewObserver(), f.db.Server.Addr())
	for _, c := range []struct {
		flags          []string
		want, unwanted string
		code           int
	}{
		{f.flags("learner"), "serve will create " + testStream, "client TLS", 0},
		{f.flags("relay"), "a database password, which it never uses", "store", 0},
		{f.flags("relay", "--upstream", "postgres://"+f.db.Server.Addr()), "start the learner", "observer", 0},
		{f.flags("learner", "--fleet-replicas", "3"), "not part of a cluster", brokerPassword, exitFailure},
		{f.flags("relay", "--nats", strings.Replace(f.url, "@", "x@", 1)), "Authorization Violation", brokerPassword, exitFailure},
		{f.flags("learner", "--nats", plain.URL()), "--jetstream", brokerPassword, exitFailure},
	} {
		got := call(t, "", append([]string{"doctor", "--upstream", observer, "--http", "127.0.0.1:0", "--listen", "127.0.0.1:0", "--data-dir", t.TempDir()}, c.flags...)...)
		if got.code != c.code || !strings.Contains(got.stdout, c.want) || strings.Contains(got.stdout, c.unwanted) {
			t.Errorf("%v: got %+v", c.flags, got)
		}
	}
}
