package demo

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/jackc/pgx/v5"
)

// query is something that the shop's application asks, once in so many rounds.
type query struct {
	sql       string
	every     int
	arguments func(*shopper) []string
}

// workload has queries that the planner judges well beside those that it does not.
var workload = []query{
	{"SELECT * FROM customers WHERE id = $1", 1, func(s *shopper) []string { return s.number(1, 40000) }},
	{"SELECT * FROM orders WHERE id = $1", 1, func(s *shopper) []string { return s.number(1, 146000) }},
	{"SELECT id, total FROM orders WHERE customer_id = $1 ORDER BY created_at DESC LIMIT 10", 1, func(s *shopper) []string { return s.number(401, 40000) }},
	{"SELECT id, price FROM products WHERE category = 'books' AND price < $1", 2, func(s *shopper) []string { return s.number(5, 400) }},
	{"SELECT count(*) FROM orders WHERE total > $1", 12, func(s *shopper) []string { return s.number(10, 850) }},
	{"SELECT count(*) FROM orders WHERE created_at >= $1 AND created_at < $2", 1, (*shopper).period},
	{"SELECT id, email FROM customers WHERE city = $1 AND country = $2", 2, (*shopper).place},
	lookup, aggregate, pagedList, queue,
}

// The slow queries. The planner judges the lookup well, which lacks an index. The others are
// misestimated, and need a pinned plan, an index and ANALYZE.
var (
	lookup    = query{"SELECT depot, scanned_at FROM scans WHERE order_id = $1", 1, func(s *shopper) []string { return s.number(1, 100000) }}
	pagedList = query{
		"SELECT o.id, o.total, c.email FROM orders o JOIN customers c ON c.id = o.customer_id WHERE c.segment = $1 ORDER BY o.id DESC LIMIT 20",
		48, always("pilot"),
	}
	queue     = query{"SELECT id, order_id FROM jobs WHERE kind = $1 AND NOT done ORDER BY id LIMIT 10 FOR UPDATE SKIP LOCKED", 8, always("receipt")}
	aggregate = query{
		"SELECT r.stars, count(*), sum(o.total) FROM orders o JOIN reviews r USING (product_id) WHERE o.coupon = $1 AND r.source = $2 GROUP BY r.stars",
		24, always("BIGSALE", "app"),
	}
)

func always(arguments ...string) func(*shopper) []string {
	return func(*shopper) []string { return arguments }
}

// shopper draws the workload's arguments.
type shopper struct {
	*rand.Rand
	// places are pairs of city and country.
	places [][]string
	newest time.Time
}

func newShopper() *shopper { return &shopper{Rand: rand.New(rand.NewPCG(1, 2))} }

func (s *shopper) number(low, high int) []string {
	return []string{fmt.Sprint(low + s.IntN(high-low+1))}
}

func (s *shopper) place() []string { return s.places[s.IntN(len(s.places))] }

// period is a few days or weeks, more often recent ones.
func (s *shopper) period() []string {
	const day = float64(24 * time.Hour)
	back := s.Float64()
	end := s.newest.Add(-time.Duration(330 * back * back * day))
	start := end.Add(-time.Duration((2 + (4+20*back)*s.Float64()) * day))
	return []string{start.Format(time.RFC3339), end.Format(time.RFC3339)}
}

// Drive runs the workload against url, a round at a time for as long as more says so.
func Drive(ctx context.Context, url string, more func(roundsDone int) bool) error {
	return connected(ctx, url, func(conn *pgx.Conn) error {
		s := newShopper()
		err := conn.QueryRow(ctx, "SELECT array_agg(ARRAY[city, country] ORDER BY id), (SELECT max(created_at) FROM orders) FROM cities").Scan(&s.places, &s.newest)
		for round := 0; err == nil && more(round); round++ {
			err = s.round(ctx, conn, round)
		}
		return err
	})
}

func (s *shopper) round(ctx context.Context, conn *pgx.Conn, round int) error {
	for _, q := range workload {
		if round%q.every != 0 {
			continue
		}
		if err := q.run(ctx, conn, s); err != nil {
			return err
		}
	}
	return nil
}

func (q query) run(ctx context.Context, conn *pgx.Conn, s *shopper) error {
	var parameters [][]byte
	for _, argument := range q.arguments(s) {
		parameters = append(parameters, []byte(argument))
	}
	if _, err := conn.PgConn().ExecParams(ctx, q.sql, parameters, nil, nil, nil).Close(); err != nil {
		return fmt.Errorf("%s: %w", q.sql, err)
	}
	return nil
}
