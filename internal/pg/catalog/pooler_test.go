//go:build full

package catalog

import (
	"errors"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/internal/testutil/bouncer"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

func TestAPoolersBackendKeepsNoTraceOfUs(t *testing.T) {
	s := newSite(t, itemsTable, patient)
	pooler := must(bouncer.Start(t.Context(), bouncer.Options{
		Upstream: s.Server.Addr(), User: s.observer.Name, Password: s.observer.Password, PoolMode: "transaction",
	}))(t)
	defer pooler.Close()
	s.open(pooler.Addr)
	other := pgtest.Connect(t, s.URLAs(s.observer, pooler.Addr))
	state := func() (text string) {
		const sql = `SELECT concat(pg_backend_pid(), (SELECT string_agg(name, ' ') FROM pg_settings WHERE source = 'session' AND name <> 'application_name'),
			(SELECT string_agg(name, ' ') FROM pg_prepared_statements))`
		if err := other.QueryRow(t.Context(), sql, pgx.QueryExecModeSimpleProtocol).Scan(&text); err != nil {
			t.Fatal(err)
		}
		return text
	}
	before := state()
	client := vet.Client{}.With(vet.Setting{Name: "work_mem", Value: "9MB"})
	prepared := vet.Prepared{Types: []uint32{0}, Executions: []vet.Execution{{Mode: "force_generic_plan", Values: []*string{new("1")}}}}
	for range 2 {
		must(s.do(s.db, vet.ExplainPrepared(client, "SELECT FROM public.items WHERE id = $1", prepared, vet.ExplainOptions{})).Explained())(t)
	}
	if err := s.session().CanCopy(t.Context()); !errors.Is(err, ErrPooled) {
		t.Errorf("a temporary copy: %v", err)
	}
	if after := state(); after != before {
		t.Errorf("the backend went from %q to %q", before, after)
	}

	ended := s.start(s.db, vet.Select(vet.Client{}, endless))
	s.Conn.Run("BEGIN; LOCK items; COMMIT")
	if err := <-ended; !errors.Is(err, ErrInTheWay) {
		t.Errorf("got %v", err)
	}
}
