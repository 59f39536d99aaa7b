package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/proxy"
)

const (
	customers = 10_000
	orders    = 100_000
	cities    = 200
	// variants is the number of shapes that each template makes.
	variants = 20
)

var schema = fmt.Sprintf(`SELECT setseed(0.5);
CREATE TABLE customers AS SELECT i AS id, 'user' || i || '@example.com' AS email, 'city' || c AS city, 'country' || c / 10 AS country
	FROM (SELECT i, (random() ^ 2 * %[3]d)::int AS c FROM generate_series(1, %[1]d) i) c;
CREATE TABLE orders AS SELECT i AS id, 1 + (random() ^ 2 * (%[1]d - 1))::int AS customer, (random() ^ 3 * 100000)::int AS total,
	(ARRAY['paid', 'paid', 'shipped', 'returned'])[1 + i %% 4] AS status, timestamptz '2025-01-01 00:00+00' + i * interval '5 minutes' AS placed
	FROM generate_series(1, %[2]d) i;
ALTER TABLE customers ADD PRIMARY KEY (id), ADD UNIQUE (email);
ALTER TABLE orders ADD PRIMARY KEY (id);
CREATE INDEX ON customers (city); CREATE INDEX ON orders (customer); CREATE INDEX ON orders (placed); CREATE INDEX ON orders (total);
ANALYZE`, customers, orders, cities)

// template is a kind of statement. Its %d becomes the number of a variant.
type template struct {
	percent int
	sql     string
	// args are pgx's arguments, of whatever types.
	args func(*rand.Rand) []any
}

func oneOf(n int) func(*rand.Rand) []any {
	return func(r *rand.Rand) []any { return []any{1 + r.IntN(n)} }
}

var templates = []template{
	{25, "SELECT id, customer, total, status, placed AS v%d FROM orders WHERE id = $1", oneOf(orders)},
	{10, "SELECT id, city AS v%d FROM customers WHERE email = $1", func(r *rand.Rand) []any {
		return []any{fmt.Sprintf("user%d@example.com", 1+r.IntN(customers))}
	}},
	{15, "SELECT id, total AS v%d FROM orders WHERE customer = $1 ORDER BY placed DESC LIMIT 20", oneOf(customers)},
	{10, "SELECT id AS v%d FROM orders WHERE placed >= $1 AND placed < $2", func(r *rand.Rand) []any {
		from := time.Date(2025, 1, 1, r.IntN(orders/12), 0, 0, 0, time.UTC)
		return []any{from, from.Add(time.Duration(1+r.IntN(12)) * time.Hour)}
	}},
	{5, "SELECT count(*) AS v%d FROM orders WHERE total BETWEEN $1 AND $2", func(r *rand.Rand) []any {
		low := 1000 + r.IntN(99_000)
		return []any{low, low + r.IntN(200)}
	}},
	{10, "SELECT email AS v%d FROM customers WHERE city = $1 AND country = $2", func(r *rand.Rand) []any {
		city := r.IntN(cities)
		return []any{"city" + strconv.Itoa(city), "country" + strconv.Itoa(city/10)}
	}},
	{10, "SELECT o.id, c.email AS v%d FROM orders o JOIN customers c ON c.id = o.customer WHERE c.id = $1 AND o.status = 'paid'", oneOf(customers)},
	{3, "SELECT status, sum(total) AS v%d FROM orders WHERE customer = $1 GROUP BY status", oneOf(customers)},
	{4, "SELECT id AS v%d FROM orders WHERE customer = ANY($1)", func(r *rand.Rand) []any {
		return []any{[]int{r.IntN(customers), r.IntN(customers), r.IntN(customers), r.IntN(customers)}}
	}},
	{3, "SELECT id AS v%d FROM orders WHERE customer = $1 AND (total > 500 OR status LIKE 'ret%%')", oneOf(customers)},
	{5, "UPDATE orders AS v%d SET status = 'shipped' WHERE id = $1", oneOf(orders)},
}

func drawTemplate(r *rand.Rand) template {
	i, left := 0, r.IntN(100)
	for ; left >= templates[i].percent; i++ {
		left -= templates[i].percent
	}
	return templates[i]
}

// recorder is a Sink that keeps the events.
type recorder struct{ events []capture.Event }

func (r *recorder) Deliver(_ context.Context, batch *capture.Batch) error {
	r.events = append(r.events, batch.Events...)
	return nil
}

// record runs statements through a real relay, so that their counts, parameters
// and sessions are what a learner gets.
func record(ctx context.Context, database *pgserver.Server, statements int) ([]capture.Event, error) {
	if err := withConnection(ctx, database.URL("postgres"), func(conn *pgx.Conn) error { return conn.PgConn().Exec(ctx, schema).Close() }); err != nil {
		return nil, err
	}
	var sink recorder
	keepAll := capture.DefaultOptions()
	keepAll.SampleBurst, keepAll.QueueBytes = 2*statements, 1<<30
	tap := capture.New(keepAll, &sink)
	relay, err := proxy.New(proxy.Options{Upstream: database.URL("postgres"), Observer: tap})
	if err != nil {
		return nil, err
	}
	listener, err := proxy.Listen("127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	go func() { _ = relay.Serve(listener) }()
	url := pgserver.URL(listener.Addr().String(), pgserver.Superuser, database.Password, "postgres")
	err = withConnection(ctx, url, func(conn *pgx.Conn) error { return query(ctx, conn, statements) })
	if stopErr := relay.Shutdown(ctx); err == nil {
		err = stopErr
	}
	if err == nil {
		err = tap.Flush(ctx)
	}
	return sink.events, err
}

func withConnection(ctx context.Context, url string, use func(*pgx.Conn) error) error {
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close(ctx) }()
	return use(conn)
}

// query sends a third of the variants with literals, and prepares the others.
func query(ctx context.Context, conn *pgx.Conn, statements int) error {
	r := rand.New(rand.NewPCG(1, 2))
	for range statements {
		t, variant, mode := drawTemplate(r), r.IntN(variants), pgx.QueryExecModeCacheStatement
		if variant%3 == 0 {
			mode = pgx.QueryExecModeSimpleProtocol
		}
		if _, err := conn.Exec(ctx, fmt.Sprintf(t.sql, variant), append([]any{mode}, t.args(r)...)...); err != nil {
			return err
		}
	}
	return nil
}
