package demo

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"
)

//go:embed shop.sql
var shopSQL string

// ErrNotEmpty says that a database holds something other than the shop.
var ErrNotEmpty = errors.New("the database has tables of its own: the shop needs an empty one, which you can drop afterwards")

// connected runs work in a session of its own.
func connected(ctx context.Context, url string, work func(*pgx.Conn) error) error {
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		return err
	}
	defer conn.Close(context.WithoutCancel(ctx))
	return work(conn)
}

func execute(ctx context.Context, url string, statements ...string) error {
	return connected(ctx, url, func(conn *pgx.Conn) error {
		for _, sql := range statements {
			if err := conn.PgConn().Exec(ctx, sql).Close(); err != nil {
				return err
			}
		}
		return nil
	})
}

// Stock fills an empty database with the shop, and leaves one that has it alone.
func Stock(ctx context.Context, url string) error {
	return connected(ctx, url, func(conn *pgx.Conn) error {
		// Several workloads may start at once. The lock ends with the session.
		if _, err := conn.Exec(ctx, "SELECT pg_advisory_lock(hashtext('pgfeedback demo'))"); err != nil {
			return err
		}
		return stockIfEmpty(ctx, conn, url)
	})
}

func stockIfEmpty(ctx context.Context, conn *pgx.Conn, url string) error {
	var tables int
	var stocked bool
	err := conn.QueryRow(ctx, `SELECT count(*), coalesce(bool_or(obj_description(relid, 'pg_class') = 'pgfeedback demo'), false)
		FROM pg_stat_user_tables`).Scan(&tables, &stocked)
	if err != nil || stocked {
		return err
	}
	if tables > 0 {
		return ErrNotEmpty
	}
	for step := range strings.SplitSeq(shopSQL, "\n---\n") {
		if err := execute(ctx, url, step); err != nil {
			return fmt.Errorf("stock the shop: %w", err)
		}
	}
	return nil
}
