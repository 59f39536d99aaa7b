package pgserver

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5/pgconn"
)

// Execute runs statements in order on a connection of their own, and stops at the first that fails.
func Execute(ctx context.Context, url string, statements ...string) error {
	conn, err := pgconn.Connect(ctx, url)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close(context.WithoutCancel(ctx)) }()
	for _, sql := range statements {
		if err := conn.Exec(ctx, sql).Close(); err != nil {
			return fmt.Errorf("%.200s: %w", sql, err)
		}
	}
	return nil
}
