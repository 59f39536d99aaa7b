package main

import (
	"context"
	"math"

	"github.com/jackc/pgx/v5/pgconn"
	"gonum.org/v1/gonum/floats"

	"github.com/pgfeedback/pgfeedback/internal/bench/harness"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
)

// switches are the baseline's choice. Each goes with jit = off, since a disabled node's cost sets JIT off.
var switches = []string{"jit", "enable_nestloop", "enable_hashjoin", "enable_mergejoin", "enable_indexscan", "enable_seqscan", "enable_bitmapscan", "enable_memoize", "enable_hashagg"}

// switched opens a direct session for each of the switches. The caller closes those that it gets.
func (b *bench) switched(ctx context.Context) (conns []*pgconn.PgConn, err error) {
	for _, name := range switches {
		conn, err := pgconn.Connect(ctx, harness.Direct(b.server).URL())
		if err != nil {
			return conns, err
		}
		conns = append(conns, conn)
		if err := conn.Exec(ctx, "SET statement_timeout = '1s'; SET jit = off; SET "+name+" = off").Close(); err != nil {
			return conns, err
		}
	}
	return conns, nil
}

// fastest returns the session in which a query's statements take least.
func fastest(ctx context.Context, statements []string, conns []*pgconn.PgConn) (best *pgconn.PgConn, err error) {
	const repeats = 3
	least := math.Inf(1)
	for _, conn := range conns {
		times, err := timeAll(ctx, statements, repeats, conn)
		if catalog.TookTooLong(err) {
			continue
		} else if err != nil {
			return nil, err
		}
		if sum := floats.Sum(times); sum < least {
			best, least = conn, sum
		}
	}
	return best, nil
}
