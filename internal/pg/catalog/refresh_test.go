package catalog

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/parser"
)

func (s *site) table(name string) *Table {
	s.t.Helper()
	path := must(s.db.Path(s.t.Context(), Scope{User: s.observer.Name}, time.Time{}))(s.t)
	return must(s.db.Resolve(s.t.Context(), path, parser.Name{Name: name}, time.Now()))(s.t)
}

func TestColumnsAreReadAgainOnlyAfterAChange(t *testing.T) {
	s := newSite(t, itemsTable)
	for _, c := range []struct {
		change string
		reread bool
	}{
		{"", false},
		{"INSERT INTO items SELECT id, 'new' FROM items", false},
		{"ANALYZE items", true},
		{"ALTER TABLE items RENAME name TO title", true},
		{"ALTER TABLE items ALTER id SET STATISTICS 7", true},
		{"CREATE INDEX ON items (id)", true},
	} {
		before := s.table("items")
		s.Conn.Run(c.change)
		if reread := &s.table("items").Columns[0] != &before.Columns[0]; reread != c.reread {
			t.Errorf("after %q the columns were read again: %v", c.change, reread)
		}
	}
	if now := s.table("items"); now.Tuples != 2000 || now.Columns[0].Target != 7 || now.Column("title").Stats.Common[0] != "new" {
		t.Errorf("got %+v", now)
	}
}

func TestManyTablesAreLoadedAtOnceEvenIfOneIsLocked(t *testing.T) {
	const tables = tablesPerQuery + 20
	s := newSite(t, fmt.Sprintf(`DO $$BEGIN FOR i IN 1..%d LOOP EXECUTE format('CREATE TABLE t%%s (c%%1$s int)', i); END LOOP; END$$`, tables))
	s.Conn.Run("BEGIN; LOCK t7")
	path := must(s.db.Path(t.Context(), Scope{User: s.observer.Name}, time.Time{}))(t)
	names := []parser.Name{{Name: "missing"}}
	for i := range tables {
		names = append(names, parser.Name{Name: fmt.Sprint("t", i+1)})
	}
	if err := s.db.Load(t.Context(), path, names, time.Now()); err != nil {
		t.Fatal(err)
	}
	for _, name := range names[1:] {
		if table := must(s.db.Resolve(t.Context(), path, name, CachedOnly))(t); table.Column("c"+name.Name[1:]) == nil {
			t.Errorf("%s has columns %+v", name.Name, table.Columns)
		}
	}
}

func TestADomainOverADomainHasItsBaseTypesClass(t *testing.T) {
	s := newSite(t, "CREATE DOMAIN a AS int; CREATE DOMAIN b AS a; CREATE TABLE t AS SELECT i::b FROM generate_series(1, 9) i; ANALYZE t")
	if column := s.table("t").Columns[0]; column.Type.Class() != value.Whole || len(column.Stats.Bounds) != 9 {
		t.Errorf("got %+v", column)
	}
}

func TestAValueThatHasNoUnicodeCostsOnlyItself(t *testing.T) {
	server := pgtest.Shared(t, pgtest.ChosenMajor())
	for encoding, readable := range map[string]string{"SQL_ASCII": `\303\251`, "WIN1252": `\351`} {
		name := fmt.Sprint("encoded", time.Now().UnixNano())
		pgtest.Connect(t, server.URL("postgres")).Run(fmt.Sprintf("CREATE DATABASE %s TEMPLATE template0 LOCALE 'C' ENCODING %s", name, encoding))
		db := &pgtest.Database{Name: name, Server: server, Conn: pgtest.Connect(t, server.URL(name))}
		db.Conn.Run(`CREATE TABLE t AS SELECT v FROM unnest(ARRAY['plain', E'caf` + readable + `', E'odd\201']) v, generate_series(1, 9); ANALYZE t`)
		common := siteOf(t, db).table("t").Columns[0].Stats.Common
		if want := []string{"café", "odd\uFFFD81", "plain"}; !slices.Equal(slices.Sorted(slices.Values(common)), want) {
			t.Errorf("%s: got %q, want %q", encoding, common, want)
		}
	}
}
