package facts

import (
	"context"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func TestIndexesAreReadAfterAPassingError(t *testing.T) {
	site := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.ChosenMajor()),
		`SET synchronous_commit = on`, `CREATE SCHEMA extras; CREATE EXTENSION pg_trgm SCHEMA extras`,
		`CREATE TABLE notes (id int PRIMARY KEY, "Owner" int, title text, code varchar(10))`,
		`CREATE INDEX ON notes ("Owner" DESC NULLS LAST, lower(title) text_pattern_ops, title COLLATE "C") INCLUDE (id) WHERE id > 0`,
		`INSERT INTO notes SELECT n, n, 'x' FROM generate_series(1, 1000) n`, `VACUUM notes`,
		`CREATE FUNCTION steady(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT 1'`,
		`CREATE FUNCTION fickle(int) RETURNS int LANGUAGE sql AS 'SELECT 1'`)
	role := site.NewRole()
	site.Conn.Run("ALTER ROLE " + role.Name + " IN DATABASE " + site.Name + " SET jit = off")
	opts := catalog.DefaultOptions(site.URLAs(site.NewObserver(), site.Server.Addr()))
	opts.Timeout = time.Minute
	cluster, err := catalog.Open(opts)
	if err != nil {
		t.Fatal(err)
	}
	defer cluster.Close()
	db, reader := cluster.Database(site.Name), NewReader()
	notes, err := db.Table(t.Context(), pgtest.Value[uint32](site.Conn, "SELECT 'notes'::regclass::oid"), time.Now())
	if err != nil {
		t.Fatal(err)
	}
	ended, end := context.WithCancel(t.Context())
	end()
	if _, err := reader.Table(ended, db, notes); err == nil {
		t.Fatal("a read that was canceled succeeded")
	}
	table, err := reader.Table(t.Context(), db, notes)
	if err != nil {
		t.Fatal(err)
	}

	member := table.Members[0]
	primary, other := member.Indexes[0], member.Indexes[1]
	keys := []Key{{Column: "Owner", Descending: true}, {Expression: "lower(title)", Class: "text_pattern_ops"}, {Column: "title", Collation: "C"}}
	if !reflect.DeepEqual(other.Keys, keys) || !slices.Equal(other.Include, []string{"id"}) || other.Predicate != "(id > 0)" || other.Bytes == 0 {
		t.Errorf("got %+v", other)
	}
	if !primary.Needed || other.Needed || member.AllVisible == 0 || !slices.Equal(member.Unbounded, []string{"title"}) {
		t.Errorf("got %+v", member)
	}
	trigrams, _ := table.Server.Extension(Trigrams)
	if absent, available := table.Server.Extension(BtreeGIN); trigrams.Schema != "extras" || !available || absent.Schema != "" {
		t.Errorf("got %+v", table.Server.Extensions)
	}
	if set := table.Server.RoleSettings; len(set) != 1 || set[0].Role != role.Name || !set[0].Options.Off("jit") {
		t.Errorf("got %+v", set)
	}
	if names := table.Server.Immutable; !slices.Contains(names, "steady") || slices.Contains(names, "fickle") {
		t.Errorf("got %v", names)
	}
}
