package capture

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/proxy"
)

// memorySink keeps what it is given, unless before says otherwise.
type memorySink struct {
	before  func(context.Context, *Batch) error
	mu      sync.Mutex
	batches []*Batch
}

func (s *memorySink) Deliver(ctx context.Context, batch *Batch) error {
	if s.before != nil {
		if err := s.before(ctx, batch); err != nil {
			return err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.batches = append(s.batches, batch)
	return nil
}

func (s *memorySink) take() (events []Event, skips skip.Counts) {
	s.mu.Lock()
	defer s.mu.Unlock()
	skips = skip.Counts{}
	for _, batch := range s.batches {
		events = append(events, batch.Events...)
		skips.Merge(batch.Skips)
	}
	s.batches = nil
	return events, skips
}

// harness plays the proxy's part for one session, on a clock of its own.
type harness struct {
	t       testing.TB
	capture *Capture
	sink    *memorySink
	tap     proxy.Tap
	clock   time.Time
	step    time.Duration
	buffer  proxy.Execution
}

func newHarness(t testing.TB, opts Options) *harness {
	t.Helper()
	if err := opts.Validate(); err != nil {
		t.Fatal(err)
	}
	h := &harness{t: t, sink: &memorySink{}, clock: time.Unix(1e9, 0), step: time.Millisecond}
	h.capture = New(opts, h.sink)
	h.tap = h.capture.Open(proxy.Startup{User: "app", Database: "shop"})
	return h
}

// execute reports an execution, and then overwrites its buffers as the proxy would.
func (h *harness) execute(e proxy.Execution, sql, tag string) {
	h.clock = h.clock.Add(h.step)
	h.buffer.SQL, h.buffer.Tag = append(h.buffer.SQL[:0], sql...), append(h.buffer.Tag[:0], tag...)
	e.SQL, e.Tag, e.Start = h.buffer.SQL, h.buffer.Tag, h.clock
	if digits := tag[strings.LastIndexByte(tag, ' ')+1:]; digits != "" && digits[0] <= '9' {
		e.Rows, _ = strconv.ParseInt(digits, 10, 64)
	}
	h.buffer = e
	h.tap.Executed(&h.buffer)
	clear(e.SQL)
	clear(e.Tag)
	for _, param := range e.Params {
		clear(param.Value)
	}
}

// query is a simple Query that ends outside a transaction.
func (h *harness) query(sql string, tags ...string) {
	for i, tag := range tags {
		h.execute(proxy.Execution{Index: i}, sql, tag)
	}
	h.tap.Ready('I')
}

func (h *harness) flush() ([]Event, skip.Counts) {
	h.t.Helper()
	if err := h.capture.Flush(h.t.Context()); err != nil {
		h.t.Fatal(err)
	}
	return h.sink.take()
}

var kindNames = [...]string{"inserted", "updated", "deleted", "emptied", "analyzed", "redefined"}

func describe(events []Event) string {
	var lines []string
	for _, event := range events {
		if c := event.Change; c != nil {
			lines = append(lines, fmt.Sprintf("%s %s %d/%d", kindNames[c.Kind], strings.TrimPrefix(c.Schema+"."+c.Table, "."), c.Rows, c.Statements))
			continue
		}
		s := event.Statement
		line := fmt.Sprintf("%s => %d", s.SQL, s.Rows)
		if s.Unfinished {
			line += "+"
		}
		for _, p := range s.Params {
			line += fmt.Sprintf(" [%s]", strings.TrimSpace(p.Type+" "+string(p.Value)))
		}
		for _, field := range s.FirstRow {
			line += fmt.Sprintf(" <%s>", field.Value)
		}
		lines = append(lines, line)
	}
	return strings.Join(lines, "\n")
}
