//go:build full

package timing_test

import (
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

func TestStashedAdviceReachesTheUnchangedQuery(t *testing.T) {
	server := pgtest.Start(t, pgserver.Options{Major: 19, StashAdvice: true, Settings: []string{"autovacuum = off"}})
	b := startOn(t, pgtest.NewDatabase(t, server, unplannable))
	// A bigint parameter gives another query identifier than a literal or an int would.
	const sql, bigint = unplannableQuery + " AND l.id > $1", 20
	send := func(conn *pgtest.Conn, sql string) (rows string) {
		result := conn.PgConn().ExecParams(t.Context(), sql, [][]byte{[]byte("0")}, []uint32{bigint}, nil, nil).Read()
		b.check(result.Err)
		return string(result.Rows[0][0])
	}
	loops := func() bool {
		return strings.Contains(send(pgtest.Connect(t, b.DB.URL()), "EXPLAIN (FORMAT XML) "+sql), "Nested Loop")
	}
	send(b.app, sql)
	stash := b.want("pg_set_stashed_advice").Faster.Stash
	if !loops() {
		t.Fatal("timing changed the real plan")
	}
	prepared := b.subject()
	prepared.Samples[0].Replay.Generic = true
	if got := advice(b.time(prepared)); !strings.Contains(got, "pg_set_stashed_advice") {
		t.Errorf("a generic plan gets %q", got)
	}
	b.DB.Conn.Run(stash.SQL()...)
	b.DB.Conn.Run(stash.SQL()...)
	if loops() {
		t.Errorf("the plan is not pinned by %q", stash.SQL())
	}
	b.DB.Conn.Run(stash.Undo()...)
	if !loops() {
		t.Error("the undo left the plan pinned")
	}
}

func TestASandboxTimesWhatIsTooLargeToCopy(t *testing.T) {
	db := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.AnyMajor), newcomer)
	clone := pgtest.NewDatabase(t, db.Server, newcomer)
	b := startOn(t, db)
	b.copyRows = 1000
	b.app.Run("UPDATE items a SET label = NULL FROM items b WHERE a.id + 0 = b.id + 0 AND a.tenant = 9 AND b.tenant = 9")
	b.want("<enable_nestloop = off>", "public.items is too large to copy")

	const versions = "SELECT sum(xmin::text::int8)::text FROM items"
	before := pgtest.Value[string](clone.Conn, versions)
	b.sandbox = clone.URL()
	result := b.want("<ANALYZE public.items>", "in the sandbox")
	if after := result.Faster.Plan.Outline(); !strings.HasPrefix(after, "Update") || pgtest.Value[string](clone.Conn, versions) != before {
		t.Errorf("the write was not timed, or not rolled back: %s", after)
	}

	clone.Conn.Run("ANALYZE items")
	b.want("The sandbox was not used")
}
