package catalog

import (
	"errors"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
)

func TestANestedRollbackKeepsWhatCameBefore(t *testing.T) {
	s := newSite(t)
	session := s.session()
	change := func(sql string) error { return s.do(session, vet.Change(vet.Client{}, sql)).Err }
	begin := func() error { return session.Begin(t.Context()) }
	if err := errors.Join(begin(), change("CREATE TABLE pg_temp.c AS SELECT 1 AS n"),
		begin(), change("INSERT INTO pg_temp.c VALUES (10)"), session.Commit(t.Context()),
		begin(), change("INSERT INTO pg_temp.c VALUES (100)")); err != nil {
		t.Fatal(err)
	}
	sum := func() (float64, error) {
		return s.do(session, vet.Select(vet.Client{}, "SELECT sum(n) FROM pg_temp.c")).Number()
	}
	session.Rollback()
	if n, err := sum(); n != 11 {
		t.Errorf("after the inner rollback: %v, %v", n, err)
	}
	session.Rollback()
	if _, err := sum(); !errors.Is(err, vet.ErrUnknownName) {
		t.Errorf("after the outer one: %v", err)
	}
}

func TestALoginIndexesItsCopyWithItsOwnFunction(t *testing.T) {
	s := newSite(t, itemsTable, "GRANT SELECT ON items TO PUBLIC", `CREATE FUNCTION folded(text) RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT lower($1)'`)
	cluster, client := s.withLogin()
	session := must(cluster.Database(s.Name).Session(t.Context(), SessionOptions{Client: client}))(t)
	defer session.Close()
	must(session.Apply(t.Context(), vet.Change(client, "CREATE TABLE pg_temp.c (LIKE public.items)"), vet.Change(client, "CREATE INDEX ON pg_temp.c (public.folded(name))"),
		vet.Change(client, "INSERT INTO pg_temp.c TABLE public.items"), vet.Change(client, "ANALYZE pg_temp.c")))(t)
}
