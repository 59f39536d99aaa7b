//go:build full

package catalog

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/internal/testutil/bouncer"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

// backupMajor avoids 19, whose build has no pg_basebackup.
func backupMajor() int { return min(pgtest.ChosenMajor(), 18) }

func eventually(t *testing.T, conn *pgtest.Conn, sql string) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !pgtest.Value[bool](conn, sql); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain for %s", sql)
		}
	}
}

// onStandby moves the observer to a new standby, and returns the primary's connection.
func (s *site) onStandby() (standby *pgserver.Server, primary *pgtest.Conn) {
	standby, primary = pgtest.Standby(s.t, s.Server), s.Conn
	s.Conn = pgtest.Connect(s.t, standby.URL(s.Name))
	s.t.Cleanup(func() { s.Conn = primary })
	s.open(standby.Addr())
	eventually(s.t, s.Conn, "SELECT EXISTS (SELECT FROM pg_stat_wal_receiver WHERE status = 'streaming')")
	return standby, primary
}

func TestAStandbysPrimaryIsNoSandboxButItsSnapshotIs(t *testing.T) {
	s := siteOf(t, pgtest.NewDatabase(t, pgtest.Start(t, pgserver.Options{Major: backupMajor()}), itemsTable))
	other := pgtest.NewDatabase(t, s.Server)
	snapshot := pgtest.Snapshot(t, s.Server)
	s.wantSandbox(snapshot.URL("postgres"), s.Name)

	standby, primary := s.onStandby()
	s.wantNoSandbox(s.URL(), "on the primary")
	s.wantSandbox(other.URL(), other.Name)
	s.wantNoSandbox(standby.URL(other.Name), "on a standby")
	s.wantSandbox(snapshot.URL(s.Name), s.Name)

	// A standby that restores from an archive, or has lost its connection, shows no link to its primary.
	s.Conn.Run("ALTER SYSTEM SET primary_conninfo = ''", "SELECT pg_reload_conf()")
	eventually(t, primary, "SELECT NOT EXISTS (SELECT FROM pg_stat_replication)")
	if mark := s.wantNoSandbox(s.URL(), "could be on the primary"); mark == "" {
		t.Error("no mark is offered")
	}
}

func TestNeitherEndOfASubscriptionIsASandbox(t *testing.T) {
	start := func() *site {
		opts := pgserver.Options{Major: pgtest.ChosenMajor(), Settings: []string{"wal_level = logical"}}
		return siteOf(t, pgtest.NewDatabase(t, pgtest.Start(t, opts), "CREATE TABLE items (id int PRIMARY KEY)"))
	}
	publisher, subscriber := start(), start()
	publisher.wantSandbox(subscriber.URL(), subscriber.Name)
	publisher.Conn.Run("CREATE PUBLICATION p FOR TABLE items")
	subscriber.Conn.Run(fmt.Sprintf("CREATE SUBSCRIPTION s CONNECTION '%s' PUBLICATION p WITH (copy_data = false)", publisher.URL()))
	defer subscriber.Conn.Run("DROP SUBSCRIPTION s")
	eventually(t, publisher.Conn, "SELECT bool_or(active) FROM pg_replication_slots")

	subscriber.wantNoSandbox(publisher.URL(), "the upstream subscribes to it")
	subscriber.Conn.Run(publisher.wantNoSandbox(subscriber.URL(), "it subscribes"))
	publisher.wantSandbox(subscriber.URL(), subscriber.Name)
}

func TestAPoolersAliasIsNoSandbox(t *testing.T) {
	s := newSite(t)
	other := pgtest.NewDatabase(t, s.Server)
	pooler := must(bouncer.Start(t.Context(), bouncer.Options{
		Upstream: s.Server.Addr(), User: s.observer.Name, Password: s.observer.Password, PoolMode: "transaction",
		Aliases: map[string]string{"staging": s.Name, "events": other.Name},
	}))(t)
	defer pooler.Close()
	s.wantNoSandbox(pgserver.URL(pooler.Addr, s.observer.Name, s.observer.Password, "staging"), "upstream itself")

	s.open(pooler.Addr)
	s.wantSandbox(other.URL(), other.Name)
	s.cluster.NoteClients("events")
	s.wantNoSandbox(other.URL(), "clients use it")
}

// Recovery would wait for ever here, so only giving way ends the statement with ErrInTheWay.
func TestAStatementGivesWayToRecovery(t *testing.T) {
	opts := pgserver.Options{Major: backupMajor(), Settings: []string{"max_standby_streaming_delay = -1"}}
	s := siteOf(t, pgtest.NewDatabase(t, pgtest.Start(t, opts), itemsTable, "CREATE TABLE other AS TABLE items"))
	_, primary := s.onStandby()
	for _, conflict := range [][]string{{"ALTER TABLE items ADD x int"}, {"DELETE FROM other", "VACUUM (TRUNCATE false) other", "SELECT txid_current()"}} {
		ended := s.start(s.session(), vet.Select(vet.Client{}, endless))
		primary.Run(conflict...)
		start := time.Now()
		if err := <-ended; !errors.Is(err, ErrInTheWay) {
			t.Errorf("%s: got %v", conflict, err)
		}
		eventually(t, s.Conn, fmt.Sprintf("SELECT pg_last_wal_replay_lsn() >= '%s'", pgtest.Value[string](primary, "SELECT pg_current_wal_flush_lsn()::text")))
		t.Logf("%s was replayed after %v", conflict, time.Since(start))
	}
}
