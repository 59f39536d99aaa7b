package main

import (
	"math/rand/v2"

	"github.com/pgfeedback/pgfeedback/advisor"
)

// scenario is a query under steady traffic, and something that happens to it. In its SQL, {t} is a
// name of its own, and {n} the number of rows.
type scenario struct {
	name  string
	setup []string
	query string
	// values gives an execution's parameters; changed says that the event is under way.
	values func(random *rand.Rand, changed bool) []any
	// prepared says when the client keeps its statement prepared.
	prepared when

	// event is run once. Then repeated is run again and again until the event is over, when repair is.
	// While it lasts, the client's session has run session.
	event, repeated, repair, session []string
	// trigger is empty if the event is harmless.
	trigger advisor.Trigger
}

type when int

const (
	never when = iota
	always
	duringEvent
)

func fixed(values ...any) func(*rand.Rand, bool) []any {
	return func(*rand.Rand, bool) []any { return values }
}

func anyCustomer(random *rand.Rand, _ bool) []any { return []any{random.IntN(5000)} }

func growingRange(random *rand.Rand, changed bool) []any {
	low := random.IntN(1000)
	if changed {
		return []any{low, low + 4000}
	}
	return []any{low, low + 1}
}

const (
	byCustomer = "SELECT id, total FROM {t} WHERE customer = $1"
	newestPage = "SELECT id FROM {t} WHERE tenant = $1 AND NOT archived ORDER BY id DESC LIMIT 50"
	batchJoin  = "SELECT count(*) FROM {t} a JOIN {t} b ON b.item + 0 = a.item + 0 WHERE a.batch = $1 AND b.batch = $1"
)

func with(statements []string, more ...string) []string {
	return append(statements[:len(statements):len(statements)], more...)
}

var (
	unindexed = []string{
		"CREATE TABLE {t} (id int PRIMARY KEY, customer int, total int) WITH (autovacuum_enabled = off)",
		"INSERT INTO {t} SELECT i, i % 5000, i % 97 FROM generate_series(1, {n}) i", "VACUUM ANALYZE {t}",
	}
	createIndex = "CREATE INDEX {t}_customer ON {t} (customer)"
	orders      = with(unindexed, createIndex)

	// A tenant's live rows are few and old. Archived ones make it look common.
	tenants = []string{
		"CREATE TABLE {t} (id int PRIMARY KEY, tenant int, archived bool) WITH (autovacuum_enabled = off)",
		"INSERT INTO {t} SELECT i, i % 5000, false FROM generate_series(1, {n}) i",
		"CREATE INDEX ON {t} (tenant, archived)", "VACUUM ANALYZE {t}",
	}
	archive   = []string{"INSERT INTO {t} SELECT {n} + i, 7, true FROM generate_series(1, {n} / 8) i", "ANALYZE {t}"}
	unarchive = []string{"DELETE FROM {t} WHERE archived", "VACUUM ANALYZE {t}"}

	batches = []string{
		"CREATE TABLE {t} (batch int, region int, zone int, item int) WITH (autovacuum_enabled = off)",
		"INSERT INTO {t} SELECT i / 400, i / 400, i / 400, i FROM generate_series(0, 19999) i",
		"CREATE INDEX ON {t} (batch)", "VACUUM ANALYZE {t}",
	}
	holdTable = []string{"BEGIN", "LOCK {t}", "SELECT pg_sleep(1.5)", "COMMIT"}
)

var scenarios = []scenario{
	{
		name: "an index is dropped", trigger: advisor.TriggerIndex, setup: orders, query: byCustomer, values: anyCustomer,
		event: []string{"DROP INDEX {t}_customer"}, repair: []string{createIndex},
	},
	{
		name: "an index is left invalid", trigger: advisor.TriggerIndex, setup: orders, query: "SELECT sum(total) FROM {t} WHERE customer = $1", values: anyCustomer,
		event:  []string{"UPDATE pg_index SET indisvalid = false WHERE indexrelid = '{t}_customer'::regclass", "ALTER TABLE {t} SET (fillfactor = 100)"},
		repair: []string{"REINDEX INDEX {t}_customer"},
	},
	{
		name: "a new index tempts the planner", trigger: advisor.TriggerIndex,
		setup: []string{
			"CREATE TABLE {t} WITH (autovacuum_enabled = off) AS SELECT i AS created, CASE WHEN i > {n} - 1500 THEN 1 ELSE 0 END AS state FROM generate_series(1, {n}) i",
			"CREATE INDEX ON {t} (state)", "VACUUM ANALYZE {t}",
		},
		query: "SELECT created FROM {t} WHERE state = $1 ORDER BY created LIMIT 5", values: fixed(1),
		event: []string{"CREATE INDEX {t}_created ON {t} (created)"}, repair: []string{"DROP INDEX {t}_created"},
	},
	{
		name: "ANALYZE finds a tenant common", trigger: advisor.TriggerStatistics, setup: tenants, query: newestPage, values: fixed(7),
		event: archive, repair: unarchive,
	},
	{
		name: "the same, for one of two tenants", trigger: advisor.TriggerStatistics, setup: tenants, query: newestPage,
		values: func(random *rand.Rand, _ bool) []any { return []any{7 + random.IntN(2)} },
		event:  archive, repair: unarchive,
	},
	{
		name: "ANALYZE misses a batch that is being reloaded", trigger: advisor.TriggerStatistics, setup: batches, query: batchJoin, values: fixed(9),
		event: []string{
			"BEGIN", "DELETE FROM {t} WHERE batch = 9", "ANALYZE {t}", "INSERT INTO {t} SELECT 9, 9, 9, i FROM generate_series(1, 400) i", "COMMIT",
		},
		repair: []string{"ANALYZE {t}"},
	},
	{
		name: "extended statistics are dropped", trigger: advisor.TriggerStatistics,
		setup: with(batches, "CREATE STATISTICS {t}_place (mcv) ON batch, region, zone FROM {t}", "ANALYZE {t}"),
		query: batchJoin + " AND a.region = $1 AND b.region = $1 AND a.zone = $1 AND b.zone = $1", values: fixed(9),
		event: []string{"DROP STATISTICS {t}_place"}, repair: []string{"CREATE STATISTICS {t}_place (mcv) ON batch, region, zone FROM {t}", "ANALYZE {t}"},
	},
	{
		name: "a client starts to keep its statement prepared", trigger: advisor.TriggerGenericPlan,
		setup: []string{
			"CREATE TABLE {t} (id int PRIMARY KEY, kind int) WITH (autovacuum_enabled = off)",
			"INSERT INTO {t} SELECT i, CASE WHEN i > {n} - 20 THEN 9 ELSE i % 3 END FROM generate_series(1, {n}) i",
			"CREATE INDEX ON {t} (kind)", "ALTER TABLE {t} ALTER kind SET STATISTICS 1000", "VACUUM ANALYZE {t}",
		},
		query: "SELECT id FROM {t} WHERE kind = $1 ORDER BY id LIMIT 10", values: fixed(9), prepared: duringEvent,
	},
	{
		name: "a session forces generic plans", trigger: advisor.TriggerGenericPlan, setup: orders,
		query: "SELECT id FROM {t} WHERE $1::int IS NULL OR customer = $1", values: anyCustomer, prepared: always,
		session: []string{"SET plan_cache_mode = force_generic_plan"},
	},
	{
		name: "a session raises random_page_cost", trigger: advisor.TriggerSettings, setup: orders, query: byCustomer, values: anyCustomer,
		session: []string{"SET random_page_cost = 4000", "SET work_mem = '16MB'"},
	},
	{
		name: "a table grows with no ANALYZE", trigger: advisor.TriggerData,
		setup: []string{
			"CREATE TABLE {t} (id int PRIMARY KEY, tenant int, archived bool) WITH (autovacuum_enabled = off)",
			"INSERT INTO {t} SELECT i, i % 100, false FROM generate_series(1, 2000) i", "CREATE INDEX ON {t} (tenant)", "VACUUM ANALYZE {t}",
		},
		query: newestPage, values: fixed(7),
		event:  []string{"INSERT INTO {t} SELECT 2000 + i, 100, false FROM generate_series(1, {n}) i"},
		repair: []string{"DELETE FROM {t} WHERE tenant = 100", "VACUUM FULL ANALYZE {t}"},
	},

	{name: "the table is locked again and again", setup: orders, query: byCustomer, values: anyCustomer, repeated: holdTable},
	{
		name: "a row is locked again and again", setup: orders, query: "UPDATE {t} SET total = total + 1 WHERE id = $1", values: fixed(1),
		repeated: []string{"BEGIN", "SELECT FROM {t} WHERE id = 1 FOR UPDATE", "SELECT pg_sleep(1.5)", "COMMIT"},
	},
	{name: "larger values get another plan", setup: orders, query: "SELECT count(*), max(total) FROM {t} WHERE customer BETWEEN $1 AND $2", values: growingRange},
	{name: "the same, with no row count", setup: orders, query: "SELECT sum(total) FROM {t} WHERE customer BETWEEN $1 AND $2", values: growingRange},
	{
		name: "a new partition, and then locks",
		setup: []string{
			"CREATE TABLE {t} (id int, customer int, total int) PARTITION BY RANGE (id)", "CREATE TABLE {t}_old PARTITION OF {t} FOR VALUES FROM (0) TO (20001)",
			"INSERT INTO {t} SELECT i, i % 5000, 1 FROM generate_series(1, 20000) i", createIndex, "VACUUM ANALYZE {t}",
		},
		query: byCustomer, values: anyCustomer,
		event: []string{"CREATE TABLE {t}_new PARTITION OF {t} DEFAULT", "ANALYZE {t}"}, repeated: holdTable,
	},
	{name: "a new index helps", setup: unindexed, query: byCustomer, values: anyCustomer, event: []string{createIndex}},
	{
		name: "ANALYZE gives a plan that is as fast, and later there are locks",
		setup: []string{
			"CREATE TABLE {t} WITH (autovacuum_enabled = off) AS SELECT i AS id, i / 4 AS customer, 1 AS total FROM generate_series(1, 20000) i", createIndex,
		},
		query: byCustomer, values: anyCustomer, event: []string{"ANALYZE {t}", "SELECT pg_sleep(15)"}, repeated: holdTable,
	},
	{
		name: "a table that is read whole grows", query: "SELECT sum(total) FROM {t} WHERE customer > $1", values: fixed(0),
		setup: []string{"CREATE TABLE {t} AS SELECT i AS customer, 1 AS total FROM generate_series(1, 1000) i", "ANALYZE {t}"},
		event: []string{"INSERT INTO {t} SELECT i, 1 FROM generate_series(1, {n}) i", "ANALYZE {t}"},
	},
	{name: "a generic plan that is as good", setup: orders, query: byCustomer, values: anyCustomer, prepared: duringEvent},
}
