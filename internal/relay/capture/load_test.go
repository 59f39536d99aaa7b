package capture

import (
	"context"
	"errors"
	"fmt"
	"math"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/proxy"
)

const hotQuery = "SELECT a FROM hot WHERE b = 1"

// weights sums, for each text, the executions that its statements stand for.
func weights(events []Event) map[string]float64 {
	sums := map[string]float64{}
	for _, event := range events {
		if s := event.Statement; s != nil {
			sums[s.SQL] += float64(s.Weight)
		}
	}
	return sums
}

func TestModestRatesAndBurstsAreKeptWhole(t *testing.T) {
	h := newHarness(t, DefaultOptions())
	for range 4 {
		for _, phase := range []struct {
			executions int
			step       time.Duration
		}{{10_000, time.Second / 500}, {9000, time.Microsecond}} {
			h.step = phase.step
			for range phase.executions {
				h.query(hotQuery, "SELECT 1")
			}
			if events, skips := h.flush(); len(events) != phase.executions || len(skips) > 0 {
				t.Fatalf("%d of %d were kept: %v", len(events), phase.executions, skips)
			}
		}
	}
}

func TestOverloadSamplesHotShapesAndKeepsRareOnes(t *testing.T) {
	const (
		executions, warmEvery = 1_200_000, 1000
		warmQuery, rareQuery  = "SELECT a FROM warm", "SELECT a FROM rare"
	)
	h := newHarness(t, DefaultOptions())
	h.step = time.Second / 20_000
	for i := range executions {
		switch {
		case i%1_000_000 == 100_001:
			h.query(rareQuery, "SELECT 1")
		case i%warmEvery == 0:
			h.query(warmQuery, "SELECT 1")
		default:
			h.query(hotQuery, "SELECT 1")
		}
	}
	events, skips := h.flush()
	sums := weights(events)
	if sums[rareQuery] != 2 || uint64(len(events))+skips[skip.Sampled] != executions {
		t.Errorf("the rare shape has weight %v; %d events and %v", sums[rareQuery], len(events), skips)
	}
	// The burst, and then 100 a second for a minute.
	if len(events) > 21_500+6000 {
		t.Errorf("%d were kept", len(events))
	}
	if math.Abs(sums[hotQuery]/executions-1) > 0.1 || math.Abs(sums[warmQuery]*warmEvery/executions-1) > 0.15 {
		t.Errorf("the weights add up to %v", sums)
	}

	h.step = time.Second / 100
	for range 300 {
		h.query(hotQuery, "SELECT 1")
	}
	h.flush()
	for range 100 {
		h.query(hotQuery, "SELECT 1")
	}
	if events, _ := h.flush(); len(events) != 100 {
		t.Errorf("three seconds after the overload, %d of 100 were kept", len(events))
	}
}

func TestSamplingKeepsTheTimeAndTheSlowExecutions(t *testing.T) {
	const executions = 400_000
	opts := DefaultOptions()
	opts.SampleBurst = 0
	h := newHarness(t, opts)
	h.step = time.Second / 20_000
	var spent time.Duration
	for i := range executions {
		duration := 100 * time.Microsecond
		if i%20_000 == 10_000 {
			duration = time.Second
		} else if i%300 == 0 {
			duration = 30 * time.Millisecond
		}
		spent += duration
		h.execute(proxy.Execution{Duration: duration}, hotQuery, "SELECT 1")
		h.tap.Ready('I')
	}
	events, _ := h.flush()
	var weighed time.Duration
	slow := 0
	for _, event := range events {
		s := event.Statement
		weighed += time.Duration(s.Weight) * s.Duration
		if s.Duration == time.Second && s.Weight == 1 {
			slow++
		}
	}
	calls := weights(events)[hotQuery]
	if slow != 20 || math.Abs(weighed.Seconds()/spent.Seconds()-1) > 0.1 || math.Abs(calls/executions-1) > 0.15 || len(events) > 5000 {
		t.Errorf("%d events stand for %v calls and %v of %v; %d slow ones", len(events), calls, weighed, spent, slow)
	}
}

func TestValuesAndListLengthsMakeNoNewShape(t *testing.T) {
	hash := func(sql string) uint64 { return outlineOf(sql, (&tap{}).lexing).hash }
	first := hash("SELECT a FROM t WHERE b IN (1) AND c = 'x'")
	if first != hash("/* trace 7 */ SELECT a FROM t\nWHERE b IN (-2, $1, 4) AND c = E'y';") || first == hash("SELECT a FROM u WHERE b IN (1) AND c = 'x'") {
		t.Error("the hash does not follow the shape")
	}
}

func TestAFullQueueDropsAndCountsButHasRoomForRareShapesAndChanges(t *testing.T) {
	opts := DefaultOptions()
	opts.QueueBytes = 64 << 10
	h := newHarness(t, opts)
	for range 1000 {
		h.query(hotQuery, "SELECT 1")
		h.query("INSERT INTO log VALUES (1)", "INSERT 0 2")
	}
	h.query("TABLE rare", "SELECT 1")
	if queued := h.capture.Stats().QueuedBytes; queued > opts.QueueBytes {
		t.Errorf("%d bytes are queued", queued)
	}
	events, skips := h.flush()
	var inserted int64
	for _, event := range events {
		if event.Change != nil {
			inserted += event.Change.Rows
		}
	}
	if sums := weights(events); sums["TABLE rare"] != 1 || skips[skip.QueueFull] == 0 || sums[hotQuery]+float64(skips[skip.QueueFull]) != 1000 || inserted != 2000 {
		t.Errorf("kept %v and %d inserted rows; skipped %v", sums, inserted, skips)
	}
}

func TestAFailingSinkCostsCountedExecutions(t *testing.T) {
	for _, fail := range []func() error{func() error { return errors.New("full") }, func() error { panic("fault") }} {
		h := newHarness(t, DefaultOptions())
		h.sink.before = func(context.Context, *Batch) error { return fail() }
		h.query(hotQuery+"; SHOW ALL", "SELECT 1", "SHOW")
		if err := h.capture.Flush(t.Context()); err == nil || h.capture.Stats().LastError == "" {
			t.Errorf("got %v and %+v", err, h.capture.Stats())
		}
		h.sink.before = nil
		if events, skips := h.flush(); len(events) > 0 || skips[skip.Undelivered] != 1 || skips[skip.Utility] != 1 || h.capture.Stats().LastError != "" {
			t.Errorf("afterwards: %v, %+v", skips, h.capture.Stats())
		}
	}
}

func TestAnInterruptedBatchIsDeliveredAgainUnderItsNumber(t *testing.T) {
	h := newHarness(t, DefaultOptions())
	ctx, cancel := context.WithCancel(t.Context())
	h.sink.before = func(context.Context, *Batch) error { cancel(); return ctx.Err() }
	h.query(hotQuery, "SELECT 1")
	if err := h.capture.Flush(ctx); !errors.Is(err, context.Canceled) {
		t.Fatal(err)
	}
	h.sink.before = nil
	if err := h.capture.Flush(t.Context()); err != nil || h.sink.batches[0].Sequence != 1 || len(h.sink.batches[0].Events) != 1 {
		t.Errorf("got %+v, %v", h.sink.batches[0], err)
	}
}

func TestConcurrentSessionsAreAllAccountedFor(t *testing.T) {
	opts := DefaultOptions()
	opts.Interval, opts.SampleBurst = time.Millisecond, 100
	shared := newHarness(t, opts)
	ctx, stop := context.WithCancel(t.Context())
	var running, clients sync.WaitGroup
	running.Go(func() { shared.capture.Run(ctx) })
	for i := range 8 {
		h := &harness{tap: shared.capture.Open(proxy.Startup{User: "app"}), clock: shared.clock, step: time.Microsecond}
		clients.Go(func() {
			for range 1000 {
				h.query(fmt.Sprintf("SET search_path = s%d; DELETE FROM t", i), "SET", "DELETE 1")
			}
		})
	}
	clients.Wait()
	stop()
	running.Wait()
	events, skips := shared.flush()
	statements, deleted := uint64(0), int64(0)
	for _, event := range events {
		if event.Change != nil {
			deleted += event.Change.Rows
		} else {
			statements++
		}
	}
	if statements+skips.Total() != 16_000 || deleted != 8000 {
		t.Errorf("%d statements, %d deleted rows, %v", statements, deleted, skips)
	}
}

// overloaded returns a harness that keeps next to nothing of what it has seen before.
func overloaded(t testing.TB) *harness {
	opts := DefaultOptions()
	opts.SampleRate, opts.SampleBurst = 1e-6, 0
	return newHarness(t, opts)
}

func TestWhatIsSampledOutAllocatesNothing(t *testing.T) {
	h := overloaded(t)
	params := []proxy.Param{{Value: []byte("7")}}
	h.query("PREPARE p(int) AS SELECT * FROM t WHERE a = $1", "PREPARE")
	for name, work := range map[string]func(){
		"simple": func() { h.query(hotQuery, "SELECT 1") },
		"prepared": func() {
			h.execute(proxy.Execution{StatementID: 1, Params: params}, hotQuery, "SELECT 1")
			h.tap.Ready('I')
		},
		"EXECUTE": func() { h.query("EXECUTE p(1)", "SELECT 1") },
		"parameters": func() {
			h.query("BEGIN; SET LOCAL app.tenant = '7'; SET work_mem = 64; "+hotQuery+"; END", "BEGIN", "SET", "SET", "SELECT 1", "COMMIT")
		},
		"transaction": func() {
			h.query("BEGIN; SAVEPOINT s; UPDATE t SET a = 1; INSERT INTO u VALUES (1); RELEASE s; END", "BEGIN", "SAVEPOINT", "UPDATE 1", "INSERT 0 1", "RELEASE", "COMMIT")
		},
	} {
		for range 10 {
			work()
		}
		if allocations := testing.AllocsPerRun(200, work); allocations != 0 {
			t.Errorf("%s: %v allocations", name, allocations)
		}
	}
}

func liveHeap() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

// Nothing is delivered meanwhile, as if the learner hung.
func TestMemoryIsBoundedWhateverASessionDoes(t *testing.T) {
	const slack = 2 << 20
	opts := DefaultOptions()
	opts.QueueBytes = 4 << 20
	for _, c := range []struct {
		format, tag string
		inOne       bool
		bound       int
	}{
		{"SELECT c%d FROM t", "SELECT 1", false, opts.QueueBytes},
		{"INSERT INTO t%d VALUES (1)", "INSERT 0 1", false, opts.QueueBytes * 9 / 8},
		{"INSERT INTO t%d VALUES (1)", "INSERT 0 500", true, 0},
		{"SET search_path = s%d", "SET", false, 2 << 20},
		{"SET app.p%d = 1", "SET", false, 0},
		{"SET LOCAL app.p = %d", "SET", true, 0},
		{"SAVEPOINT s%d", "SAVEPOINT", true, 0},
		{"PREPARE p%d AS TABLE t", "PREPARE", false, maxPreparedBytes},
		{"DECLARE c%d CURSOR FOR TABLE t", "DECLARE CURSOR", true, maxCursorBytes},
		{"CREATE TEMP TABLE t%d ()", "CREATE TABLE", false, 0},
		{"DELETE FROM t WHERE c%d", "DELETE 500", true, maxWithheldBytes},
	} {
		h := newHarness(t, opts)
		h.step = time.Second
		before := liveHeap()
		for i := range 100_000 {
			if h.execute(proxy.Execution{}, fmt.Sprintf(c.format, i), c.tag); !c.inOne {
				h.tap.Ready('I')
			}
		}
		if grown := liveHeap() - before; grown > c.bound+slack {
			t.Errorf("%s: the heap grew by %d bytes", c.format, grown)
		}
		runtime.KeepAlive(h)
	}
}

// FuzzTap wants no panic, and no text but a query's to leave the relay.
func FuzzTap(f *testing.F) {
	tags := []string{"SELECT 1", "UPDATE 200", "PREPARE", "DECLARE CURSOR", "FETCH 1", "ROLLBACK", "RELEASE", "SAVEPOINT", "COPY 1", "DISCARD ALL", "SET", ""}
	for _, c := range scripts {
		f.Add(c[0], []byte{2, 0, 3, 4, 7, 1, 5, 8})
	}
	f.Add(stateChanges, []byte{0, 10, 200})
	f.Fuzz(func(t *testing.T, script string, choices []byte) {
		h := newHarness(t, DefaultOptions())
		for i, sql := range strings.Split(script, "|") {
			choice := 0
			if len(choices) > 0 {
				choice = int(choices[i%len(choices)])
			}
			h.execute(proxy.Execution{Index: choice >> 4 & 1, StatementID: uint64(choice >> 5 & 1 * (i + 1)), Truncated: choice&64 > 0}, sql, tags[choice&15%len(tags)])
			if choice&128 > 0 {
				h.tap.Ready("ITE"[choice%3])
			}
		}
		h.tap.Close()
		events, _ := h.flush()
		for _, event := range events {
			if s := event.Statement; s != nil && !strings.HasPrefix(s.SQL, "(") {
				if in := (&tap{}).scan(s.SQL); !in.Next().IsAny("select", "with", "table", "values", "update", "delete", "insert", "merge") {
					t.Errorf("%q left the relay", s.SQL)
				}
			}
		}
	})
}

func BenchmarkSampledOut(b *testing.B) {
	h := overloaded(b)
	for b.Loop() {
		h.query("SELECT abalance FROM pgbench_accounts WHERE aid = 4711;", "SELECT 1")
	}
}
