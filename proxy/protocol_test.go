package proxy

import (
	"encoding/binary"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

const copyIn = "COPY t FROM STDIN"

// exchanges each start on a session that has an empty temporary table t(n int).
var exchanges = []struct {
	name string
	run  func(t *testing.T, c *wireClient, r *rig)
}{
	{"multi-statement query", func(t *testing.T, c *wireClient, r *rig) {
		sql := "INSERT INTO t VALUES (1), (2);; SELECT * FROM t; UPDATE t SET n = 0 WHERE n = 1; SELECT 1/0; SELECT 1"
		c.run(query(sql))
		c.run(query(" "))
		r.expect(t, sql+" = 2", sql+" #1 = 2", sql+" #2 = 1", sql+" #3 failed")
	}},
	{"error in a pipeline", func(t *testing.T, c *wireClient, r *rig) {
		c.send(extended(series(2)), extended("SELECT 1/$1::int", "0"), extended(series(3)), flush)
		await[*pgproto3.ErrorResponse](c) // before any Sync is sent
		c.run(query(series(4)), extended(seriesOf, "5"), syncUp)
		c.run(extended(series(6)), syncUp)
		r.expect(t, series(2)+" = 2", "SELECT 1/$1::int [0] failed", series(3)+" failed", series(4)+" failed", seriesOf+" [5] failed", series(6)+" = 6")
	}},
	{"errors that hit no execution", func(t *testing.T, c *wireClient, r *rig) {
		c.run(parse("", "nonsense"), syncUp)
		r.expect(t, "… failed")
		c.run(query("ALTER TABLE t ADD UNIQUE (n) DEFERRABLE INITIALLY DEFERRED"))
		r.take()
		c.run(extended("INSERT INTO t VALUES (1), (1)"), syncUp)
		r.expect(t, "INSERT INTO t VALUES (1), (1) = 2", "… failed")
	}},
	{"refused Parse keeps the old text", func(t *testing.T, c *wireClient, r *rig) {
		c.send(parse("s", series(2)), syncUp, parse("s", series(3)), call("s"), syncUp, call("s"), syncUp)
		c.awaitReady(3)
		r.expect(t, series(3)+" failed", series(2)+" = 2")
	}},
	{"pipelined DEALLOCATE ALL", func(t *testing.T, c *wireClient, r *rig) {
		c.run(parse("s", series(2)), call("s"), extended("DEALLOCATE ALL"), parse("s", series(3)), call("s"),
			script{&pgproto3.Close{ObjectType: 'S', Name: "s"}}, parse("s", series(4)), call("s"), syncUp)
		r.expect(t, series(2)+" = 2", "DEALLOCATE ALL = 0", series(3)+" = 3", series(4)+" = 4")
	}},
	{"name made again by PREPARE", func(t *testing.T, c *wireClient, r *rig) {
		long := strings.Repeat("x", 63)
		for _, v := range []struct{ name, drop, spelled string }{
			{"s1", "DEALLOCATE s1", "S1"},
			{"Mixed", `DEALLOCATE "Mixed"`, `"Mixed"`},
			{"a b", `DEALLOCATE "a b"`, `"a b"`},
			{"s2", `DEALLOCATE U&"\00732"`, `U&"\00732"`},
			{"s3", "DO $$BEGIN EXECUTE 'DEALLOCATE s' || 3; END$$", "s3"},
			{long + "a", "DEALLOCATE " + long + "b", long + "c"},
			{"s4", "DISCARD ALL", "s4"},
		} {
			c.run(parse(v.name, series(2)), syncUp)
			c.run(query(v.drop))
			c.run(query("PREPARE " + v.spelled + " AS " + series(5)))
			r.take()
			c.run(call(v.name), syncUp)
			r.expect(t, "… = 5")
		}
	}},
	{"PREPARE spares other names", func(t *testing.T, c *wireClient, r *rig) {
		c.run(parse("s1", series(2)), syncUp)
		c.run(query("PREPARE s10 AS SELECT; DEALLOCATE s10"))
		r.take()
		c.run(call("s1"), syncUp)
		r.expect(t, series(2)+" = 2")
	}},
	{"suspended portals", func(t *testing.T, c *wireClient, r *rig) {
		c.run(query("BEGIN"))
		c.run(parse("", seriesOf), bind("a", "", "25"), bind("b", "", "20"), bind("c", "", "99"), bind("unused", "", "1"), execute("a", 10), syncUp)
		c.run(extended(series(1)), execute("b", 10), execute("a", 10), execute("c", 7), syncUp)
		c.run(execute("a", 10), execute("b", 10), execute("b", 10), execute("a", 10), syncUp)
		c.run(query("COMMIT"))
		r.expect(t, "BEGIN = 0", series(1)+" = 1", seriesOf+" [25] = 25", seriesOf+" [20] = 20", seriesOf+" [99] ≥ 7", "COMMIT = 0")
		c.run(parse("", series(9)), bind("", ""), execute("", 4), syncUp)
		r.expect(t, series(9)+" ≥ 4")
	}},
	{"portal moved by SQL", func(t *testing.T, c *wireClient, r *rig) {
		c.run(query("BEGIN"))
		c.run(parse("", series(30)), bind("p", ""), execute("p", 10), syncUp)
		c.run(query("MOVE 5 IN P"))
		c.run(execute("p", 0), syncUp)
		r.expect(t, "BEGIN = 0", series(30)+" ≥ 10", "MOVE 5 IN P = 5", "… = 15")
	}},
	{"time of a suspended portal", func(t *testing.T, c *wireClient, r *rig) {
		c.run(query("BEGIN"))
		began := time.Now()
		c.run(parse("", "SELECT pg_sleep(0.01) FROM generate_series(1, 2)"), bind("p", ""), execute("p", 1), syncUp)
		const pause = 30 * time.Millisecond
		time.Sleep(pause)
		c.run(execute("p", 0), syncUp)
		if e := r.take()[1]; e.Duration < 20*time.Millisecond || e.Duration > time.Since(began)-pause || e.Start.Before(began) {
			t.Fatalf("took %s of %s, from %s", e.Duration, time.Since(began), e.Start.Sub(began))
		}
	}},
	{"COPY both ways", func(t *testing.T, c *wireClient, r *rig) {
		sql := copyIn + "; " + copyIn + "; COPY t TO STDOUT"
		c.run(query(sql), copyData("1\n2\n"), syncUp, copyDone, copyData("3\n"), copyDone)
		r.expect(t, sql+" = 2", sql+" #1 = 1", sql+" #2 = 3")
	}},
	{"Sync during extended COPY", func(t *testing.T, c *wireClient, r *rig) {
		c.send(extended(copyIn), syncUp)
		await[*pgproto3.CopyInResponse](c)
		c.send(copyData("1\n"), syncUp, copyData("2\n"), copyDone, syncUp, extended("COPY t TO STDOUT"), syncUp)
		c.awaitReady(2)
		r.expect(t, copyIn+" = 2", "COPY t TO STDOUT = 2")
	}},
	{"extended COPY that fails", func(t *testing.T, c *wireClient, r *rig) {
		for _, ending := range []script{slices.Concat(copyData("x\n"), copyDone), {&pgproto3.CopyFail{Message: "no"}}} {
			c.send(extended(copyIn), syncUp, ending, syncUp, query(series(3)))
			c.awaitReady(2)
			r.expect(t, copyIn+" failed", series(3)+" = 3")
		}
	}},
	{"extended COPY that fails before it reads", func(t *testing.T, c *wireClient, r *rig) {
		c.run(query("CREATE TEMP VIEW v AS SELECT 1 AS n"))
		r.take()
		c.send(extended("COPY v FROM STDIN"), syncUp, copyDone, syncUp, query(series(3)), extended(series(4)), syncUp)
		c.awaitReady(4) // this time the first Sync is answered too
		r.expect(t, "COPY v FROM STDIN failed", series(3)+" = 3", series(4)+" = 4")
	}},
	{"function call and empty statement", func(t *testing.T, c *wireClient, r *rig) {
		const backendPID = 2026
		c.send(script{&pgproto3.FunctionCall{Function: backendPID}}, extended(""), extended(series(2)), syncUp)
		c.awaitReady(2)
		r.expect(t, series(2)+" = 2")
	}},
	{"types, formats and the only row", func(t *testing.T, c *wireClient, r *rig) {
		c.run(query("INSERT INTO t VALUES (7) RETURNING n, 't'::regclass::oid"))
		simple := r.take()[0]
		if len(simple.SourceTables) != 1 || fmt.Sprint(simple.SourceTables[0]) != string(simple.FirstRow[1].Value) || simple.StatementID != 0 {
			t.Fatalf("got %+v", simple)
		}
		seven := binary.BigEndian.AppendUint32(nil, 7)
		values := script{&pgproto3.Bind{PreparedStatement: "s", ParameterFormatCodes: []int16{1, 0}, Parameters: [][]byte{seven, nil}, ResultFormatCodes: []int16{1}}}
		c.run(parse("s", "SELECT n, $2::text FROM t WHERE n = $1"), script{&pgproto3.Describe{ObjectType: 'S', Name: "s"}},
			values, execute("", 0), values, execute("", 0), extended("SELECT repeat('x', 5000)"), syncUp)
		got := r.take()
		e := got[1]
		if !reflect.DeepEqual(e.Params, []Param{{OID: 23, Binary: true, Value: seven}, {OID: 25, Null: true}}) ||
			!reflect.DeepEqual(e.FirstRow, []Param{{OID: 23, Binary: true, Value: seven}, {OID: 25, Binary: true, Null: true}}) ||
			!slices.Equal(e.SourceTables, simple.SourceTables) || e.Run != 2 || string(e.Statement) != "s" || string(e.Tag) != "SELECT 1" ||
			e.StatementID != got[0].StatementID || e.StatementID == got[2].StatementID || got[2].FirstRow != nil {
			t.Fatalf("got %+v", got)
		}
	}},
}

func runExchanges(t *testing.T, e engine, server *pgserver.Server) {
	r, url := e.before(t, server, Options{})
	for _, exchange := range exchanges {
		t.Run(exchange.name, func(t *testing.T) {
			c := dialWire(t, url)
			c.run(query("CREATE TEMP TABLE t (n int)"))
			r.take()
			exchange.run(t, c, r)
			if lost := r.Stats().Unobserved; lost != 0 {
				t.Fatalf("%d sessions went unobserved: %s", lost, r.logged.String())
			}
		})
	}
}

func TestExchanges(t *testing.T) {
	eachEngine(t, func(t *testing.T, e engine) { runExchanges(t, e, anyServer(t)) })
}

func TestAmbiguousCopyFailureIsNotGuessedAt(t *testing.T) {
	r, url := engine{}.before(t, anyServer(t), Options{})
	c := dialWire(t, url)
	c.run(query("CREATE TEMP VIEW v AS SELECT 1 AS n"))
	r.take()
	c.send(extended("COPY v FROM STDIN"), syncUp, copyDone, extended(series(2)), syncUp, extended(series(3)), syncUp)
	c.awaitReady(3)
	r.expect(t, "COPY v FROM STDIN failed")
	if got := r.Stats().Unobserved; got != 1 {
		t.Fatalf("Unobserved = %d", got)
	}
}

func TestTapHearsStartupSettingsAndStatus(t *testing.T) {
	r, url := engine{}.before(t, anyServer(t), Options{})
	conn := pgtest.Connect(t, url+"&application_name=shop")
	conn.Run("BEGIN", "SET TimeZone = 'Asia/Tokyo'", "COMMIT")
	check(t, conn.Close(t.Context()))
	eventually(t, "the session ends", func() bool { return r.Stats().Active == 0 })
	if s := r.startups[0]; s.User != "postgres" || s.Database != "postgres" || !slices.Contains(s.Settings, Setting{"application_name", "shop"}) {
		t.Errorf("startup %+v", s)
	}
	if !slices.Contains(r.settings, Setting{"TimeZone", "UTC"}) || r.settings[len(r.settings)-1] != (Setting{"TimeZone", "Asia/Tokyo"}) {
		t.Errorf("settings %v", r.settings)
	}
	if string(r.statuses) != "ITTI" || r.closed != 1 {
		t.Errorf("statuses %s, closed %d times", r.statuses, r.closed)
	}
}

func TestNotificationArrivesWhileIdle(t *testing.T) {
	eachEngine(t, func(t *testing.T, e engine) {
		r, url := e.before(t, anyServer(t), Options{})
		c := dialWire(t, url)
		c.run(query("LISTEN news"))
		pgtest.Connect(t, anyServer(t).URL("postgres")).Run("NOTIFY news, 'hello'")
		if got := await[*pgproto3.NotificationResponse](c).Payload; got != "hello" {
			t.Fatalf("payload %q", got)
		}
		c.run(query(series(2)))
		r.expect(t, "LISTEN news = 0", series(2)+" = 2")
	})
}

func TestReplicationIsTunnelled(t *testing.T) {
	r, url := engine{}.before(t, anyServer(t), Options{})
	c := dialWire(t, url+"&replication=true")
	c.send(query("IDENTIFY_SYSTEM"))
	position := string(await[*pgproto3.DataRow](c).Values[2])
	c.awaitReady(1)
	c.send(query("START_REPLICATION " + position))
	await[*pgproto3.CopyBothResponse](c)
	pgtest.Connect(t, anyServer(t).URL("postgres")).Run("CREATE TABLE wal (); DROP TABLE wal; CHECKPOINT")
	await[*pgproto3.CopyData](c)
	check(t, r.Shutdown(t.Context())) // a stream does not hold up the drain
	c.awaitFatal("57P01")
	if len(r.startups) != 0 || r.Stats().Unobserved != 1 {
		t.Fatalf("opened %v, stats %+v", r.startups, r.Stats())
	}
}
