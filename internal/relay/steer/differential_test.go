package steer

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/testutil/bouncer"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

var conversations = flag.Int("conversations", 8, "how many random conversations to compare")

// planned() claims to be immutable, so the planner calls it, and a sequence counts the
// plans that were made under the rules' settings whatever becomes of their transactions.
const schema = `CREATE SEQUENCE steered_plans MINVALUE 0 START 0; SELECT nextval('steered_plans');
CREATE FUNCTION planned() RETURNS bool IMMUTABLE LANGUAGE plpgsql AS $$BEGIN
	IF current_setting('enable_tidscan') = 'off' THEN PERFORM nextval('steered_plans'); END IF; RETURN true; END$$;
CREATE FUNCTION noisy(i int) RETURNS int LANGUAGE plpgsql AS $$BEGIN RAISE NOTICE 'at %', i; RETURN i; END$$;
CREATE TABLE t (id int PRIMARY KEY, v int, u int UNIQUE INITIALLY DEFERRED); CREATE TABLE copied (i int)`

const reset = `TRUNCATE t; ALTER TABLE t ALTER v TYPE int; INSERT INTO t SELECT i, i % 3, i FROM generate_series(1, 12) i`

var steeredQueries = []string{
	"SELECT id, v FROM t WHERE id < $1 AND planned() ORDER BY id",
	"SELECT sum(v) FROM t WHERE planned()",
	"SELECT id FROM t WHERE v = $1 AND planned() ORDER BY id",
	"SELECT 6 / (id - $1) FROM t WHERE planned() ORDER BY id",
	"SELECT noisy(id), repeat('x', 9000) FROM t WHERE id = $1 AND planned()",
	"SELECT '1/2/2003'::date - date '2003-01-01' AS " + strings.Repeat("long", 20) + " WHERE planned()",
	"SELECT missing FROM t WHERE id = $1",
	"UPDATE t SET v = v + 1 WHERE id = $1 AND planned()",
	"UPDATE t SET u = $1 WHERE id = 2 AND planned() RETURNING u",
	"INSERT INTO t SELECT $1 + 10, 0, NULL WHERE planned()",
}

const sessionState = `SELECT (SELECT string_agg(name || setting, ' ' ORDER BY name) FROM pg_settings WHERE name IN ('enable_tidscan', 'jit', 'work_mem')),
	(SELECT string_agg(name || statement, ' ' ORDER BY name) FROM pg_prepared_statements), (SELECT string_agg(name, ' ' ORDER BY name) FROM pg_cursors)`

var otherStatements = append(strings.Split(`BEGIN|BEGIN|BEGIN|COMMIT|COMMIT|ROLLBACK|ROLLBACK|SAVEPOINT a|ROLLBACK TO a|RELEASE a|SELECT 1/0||
SET enable_tidscan = on|SET LOCAL jit = on|SET jit = off|SET LOCAL work_mem = '1MB'|RESET ALL|RESET ALL|DISCARD ALL|DEALLOCATE s1|DEALLOCATE ALL|
DO $$BEGIN SET work_mem = '3MB'; END$$|SELECT set_config('work_mem', '2MB', true)|PREPARE s2(int) AS SELECT $1|
ALTER TABLE t ALTER v TYPE bigint|ALTER TABLE t ALTER v TYPE int|LISTEN c|VACUUM copied`, "|"), sessionState, sessionState, sessionState)

// turn is what a client writes before it waits for n replies of the kinds.
type turn struct {
	messages []pgproto3.FrontendMessage
	n        int
	kinds    string
}

type talker struct {
	*rand.Rand
	// prepared has the text that each name was last given, whether or not that worked.
	prepared map[string]string
	others   []string
}

func pick[T any](r *rand.Rand, items ...T) T { return items[r.IntN(len(items))] }

func (k talker) statement() string {
	if k.IntN(10) < 7 {
		return pick(k.Rand, steeredQueries...)
	}
	return pick(k.Rand, k.others...)
}

func (k talker) parse(name string) *pgproto3.Parse {
	k.prepared[name] = k.statement()
	parse := &pgproto3.Parse{Name: name, Query: k.prepared[name]}
	if k.IntN(3) == 0 && strings.Contains(parse.Query, "$1") {
		parse.ParameterOIDs = []uint32{23}
	}
	return parse
}

func (k talker) execution(name string) []pgproto3.FrontendMessage {
	bind := &pgproto3.Bind{PreparedStatement: name, DestinationPortal: pick(k.Rand, "", "", "", "p"), ResultFormatCodes: []int16{int16(k.IntN(2))}}
	if strings.Contains(k.prepared[name], "$1") != (k.IntN(40) == 0) {
		bind.Parameters = [][]byte{[]byte(pick(k.Rand, "0", "1", "2", "2", "2", "7", "20", "20", "20", "5000000000", "bad"))}
	}
	messages := []pgproto3.FrontendMessage{bind}
	if k.IntN(2) == 0 {
		messages = append(messages, &pgproto3.Describe{ObjectType: 'P', Name: bind.DestinationPortal})
	}
	return append(messages, &pgproto3.Execute{Portal: bind.DestinationPortal, MaxRows: pick[uint32](k.Rand, 0, 0, 2)})
}

// unit returns a Query, or requests up to a Sync.
func (k talker) unit() (messages []pgproto3.FrontendMessage) {
	if k.IntN(3) == 0 {
		return append(messages, &pgproto3.Query{String: strings.ReplaceAll(k.statement(), "$1", pick(k.Rand, "1", "2", "7", "'bad'"))})
	}
	for range pick(k.Rand, 1, 1, 1, 2, 4) {
		name := pick(k.Rand, "", "s1", "s2")
		switch lot := k.IntN(20); {
		case lot < 6 || k.prepared[name] == "":
			messages = append(messages, &pgproto3.Close{ObjectType: 'S', Name: name}, k.parse(name))
			messages = append(messages, k.execution(name)...)
		case lot < 16:
			messages = append(messages, k.execution(name)...)
		default:
			messages = append(messages, pick[pgproto3.FrontendMessage](k.Rand,
				&pgproto3.Execute{Portal: "p", MaxRows: 2}, &pgproto3.Close{ObjectType: 'P', Name: "p"}, &pgproto3.Flush{},
				&pgproto3.Describe{ObjectType: 'S', Name: name}, &pgproto3.Parse{Name: "s1", Query: steeredQueries[1]}))
		}
	}
	return append(messages, &pgproto3.Sync{})
}

func conversation(seed uint64, others []string) (turns []turn) {
	k := talker{rand.New(rand.NewPCG(seed, 25)), map[string]string{}, others}
	say := func(sql string) turn { return turn{[]pgproto3.FrontendMessage{&pgproto3.Query{String: sql}}, 1, "Z"} }
	for range 80 {
		switch k.IntN(20) {
		case 0, 1:
			turns = append(turns, turn{append(k.unit(), k.unit()...), 2, "Z"})
		case 2:
			prepare := []pgproto3.FrontendMessage{k.parse(""), &pgproto3.Describe{ObjectType: 'S'}, &pgproto3.Flush{}}
			turns = append(turns, turn{prepare, 1, "TnE"}, turn{append(k.execution(""), &pgproto3.Sync{}), 1, "Z"})
		case 3, 8, 9:
			turns = append(turns, say(pick(k.Rand, "ROLLBACK", "COMMIT; RESET ALL", "COMMIT; RESET ALL; BEGIN; SAVEPOINT a")))
		case 4, 5:
			turns = append(turns, say(pick(k.Rand, "BEGIN", "BEGIN; SAVEPOINT a", "ROLLBACK TO a")))
		case 6, 7:
			turns = append(turns, say(sessionState))
		default:
			turns = append(turns, turn{k.unit(), 1, "Z"})
		}
	}
	return append(turns, say("COMMIT"), say(sessionState), say("SELECT * FROM t ORDER BY id"), say("DISCARD ALL"))
}

// steerEverything gives all queries new rules, since the errors in a conversation stop them.
func (r *relay) steerEverything(seed uint64) {
	settings := map[string]string{"enable_tidscan": "off", "jit": "off"}
	if seed%2 == 1 {
		settings["work_mem"] = "8MB"
	}
	var rules []Rule
	for _, sql := range steeredQueries {
		rules = append(rules, r.rule(sql, settings), r.rule(strings.ReplaceAll(sql, "$1", "1"), settings))
	}
	if seed%4 == 3 {
		for i := range rules {
			rules[i].Share = 0.5
		}
	}
	r.set(rules...)
}

// compare holds each conversation with the server at addr, and again through a relay before it.
// afterIdle is called whenever the relayed session is outside a transaction.
func compare(t *testing.T, db *pgtest.Database, addr string, others []string, afterIdle func()) {
	r := startRelay(t, db, addr)
	var steered, unsure int64
	for seed := range uint64(*conversations) {
		turns := conversation(seed, others)
		var want [][]string
		db.Conn.Run(reset)
		direct := dial(t, db.URLVia(addr))
		for _, turn := range turns {
			want = append(want, direct.exchange(requests(turn.messages...), turn.n, turn.kinds))
		}
		db.Conn.Run(reset)
		relayed := dial(t, r.url)
		for i, turn := range turns {
			r.steerEverything(seed)
			got := relayed.exchange(requests(turn.messages...), turn.n, turn.kinds)
			if !slices.Equal(got, want[i]) {
				t.Fatalf("seed %d:\n got %.300q\nwant %.300q\nafter\n%s", seed, got, want[i], spell(turns[max(0, i-8):i+1]))
			}
			if got[len(got)-1] == "ZI" {
				afterIdle()
			}
			total := r.total()
			steered, unsure = steered+total.Steered, unsure+total.Unsure
		}
		_, _ = direct.Close(), relayed.Close()
	}
	plans := pgtest.Value[int64](db.Conn, "SELECT last_value FROM steered_plans")
	t.Logf("%d executions completed steered, %d were left alone; the server made %d plans under the settings", steered, unsure, plans)
	if steered < int64(5**conversations) || plans < steered {
		t.Error("the steering did not take effect")
	}
}

func spell(turns []turn) string {
	var text strings.Builder
	for _, turn := range turns {
		fmt.Fprintf(&text, "%q\n", strings.ReplaceAll(string(requests(turn.messages...)), "\x00", " "))
	}
	return text.String()
}

func TestSteeredConversationsGetTheSameReplies(t *testing.T) {
	db := newDatabase(t, schema)
	// Not in a pool: PgBouncer sets DateStyle with a Query of its own, and loses the replies that follow a COPY in a pipeline.
	others := slices.Concat(otherStatements, []string{"SET DateStyle = 'ISO, DMY'", "COPY copied TO STDOUT"})
	compare(t, db, db.Server.Addr(), others, func() {})
}

// The pool has one connection, so a neighbour gets the very one that was steered, if it is given back.
func TestNothingLeaksThroughATransactionPool(t *testing.T) {
	db := newDatabase(t, schema)
	pool := must(bouncer.Start(t.Context(), bouncer.Options{
		Upstream: db.Server.Addr(), User: pgserver.Superuser, Password: db.Server.Password,
		PoolMode: "transaction", Settings: []string{"max_db_connections = 1"},
	}))
	t.Cleanup(func() { _ = pool.Close() })
	neighbour := dial(t, db.URLVia(pool.Addr))
	// A Query would take the place of the unnamed statement.
	look := requests(
		&pgproto3.Parse{Name: "look", Query: "SELECT current_setting('enable_tidscan') || count(*) FROM pg_prepared_statements WHERE name LIKE 'pgfeedback%'"},
		&pgproto3.Bind{PreparedStatement: "look"}, &pgproto3.Execute{}, &pgproto3.Close{ObjectType: 'S', Name: "look"}, &pgproto3.Sync{})
	compare(t, db, pool.Addr, otherStatements, func() {
		replies := neighbour.exchange(look, 1, "Z")
		if !slices.ContainsFunc(replies, func(reply string) bool { return strings.HasSuffix(reply, "on0") }) {
			t.Fatalf("the neighbour finds %q", replies)
		}
	})
}
