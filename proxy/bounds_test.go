package proxy

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"
)

func TestStatementsPastTheBoundLoseOnlyTheirText(t *testing.T) {
	for _, c := range []struct{ count, padding int }{{maxStatements + 500, 0}, {100, 300_000}} {
		tap := new(recorder)
		talk, _ := newConversation(tap, defaultMaxStatementBytes)
		for i := range c.count {
			talk.fromClient(encode(parse(fmt.Sprint(i), fmt.Sprint(i, ";", strings.Repeat(" ", c.padding)))...))
			talk.fromServer(encode(&pgproto3.ParseComplete{}))
		}
		kept := 0
		for i := range c.count {
			talk.fromClient(encode(call(fmt.Sprint(i))...))
			talk.fromServer(encode(replies{&pgproto3.BindComplete{}, complete("UPDATE", i)}...))
			e := tap.take()[0]
			if e.Rows != int64(i) || (!e.Truncated && !bytes.HasPrefix(e.SQL, fmt.Append(nil, i, ";"))) {
				t.Fatalf("statement %d: %.50s", i, summary(e))
			}
			if !e.Truncated {
				kept++
			}
		}
		if n := talk.tracker.names; kept < c.count/3 || kept == c.count || len(n.statements) > maxStatements || n.bytes > n.maxBytes+1<<20 {
			t.Fatalf("%+v: %d kept; %d statements in %d bytes", c, kept, len(n.statements), n.bytes)
		}
	}
}

func TestPortalsPastTheBoundGiveLowerLimits(t *testing.T) {
	tap := new(recorder)
	talk, _ := newConversation(tap, defaultMaxStatementBytes)
	for i := range maxPortals + 1 {
		name := fmt.Sprint(i)
		talk.fromClient(encode(slices.Concat(parse("", name), bind(name, ""), execute(name, 1))...))
		talk.fromServer(encode(replies{&pgproto3.ParseComplete{}, &pgproto3.BindComplete{}, sampleRow, &pgproto3.PortalSuspended{}}...))
	}
	talk.fromClient(encode(slices.Concat(execute("5", 0), execute("0", 0))...))
	talk.fromServer(encode(replies{sampleRow, complete("SELECT", 1), sampleRow, complete("SELECT", 1)}...))
	tap.expect(t, "0 ≥ 1", "5 = 2", "1 ≥ 1", "… = 1")
}

func TestPipelinePastTheBoundDegrades(t *testing.T) {
	tap := new(counter)
	talk, owner := newConversation(tap, defaultMaxStatementBytes)
	large := encode(query(strings.Repeat(" ", 100_000))...)
	const depth = 300
	for range depth {
		talk.fromClient(large)
	}
	if size := talk.pending.size(); size > talk.pipelineLimit()+1<<20 {
		t.Fatalf("the queue holds %d bytes", size)
	}
	talk.fromServer(bytes.Repeat(encode(replies{complete("UPDATE", 2), readyIdle}...), depth))
	if tap.executions != depth || tap.rows != 2*depth || tap.truncated == 0 || tap.truncated == depth || cap(talk.pending.buffer) > largestKept {
		t.Fatalf("%+v, with %d bytes still held", tap, cap(talk.pending.buffer))
	}

	talk.fromClient(bytes.Repeat(encode(query(strings.Repeat(" ", 200))...), talk.pipelineLimit()/100))
	talk.fromServer(encode(replies{complete("UPDATE", 2), readyIdle}...))
	if !strings.Contains(owner.reason, "too deep") || talk.pending.size() > 0 || tap.executions != depth {
		t.Fatalf("lost: %q; %d bytes queued; %d executions", owner.reason, talk.pending.size(), tap.executions)
	}
}
