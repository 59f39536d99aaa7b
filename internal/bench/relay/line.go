package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
)

const (
	bulkRows     = 20_000
	mainDatabase = "postgres"
)

// line is a workload: pgbench with some arguments, or else a COPY.
type line struct {
	name    string
	clients int
	// queries is the number of statements in a transaction.
	queries int
	pgbench []string
	// locks says that transactions hold row locks between their statements.
	locks bool
	// learns says that the learner has work for each batch.
	learns bool
	copy   func(context.Context, *pgconn.PgConn) (pgconn.CommandTag, error)
}

var lines = []line{
	selectLine(1, "simple"), selectLine(1, "prepared"),
	selectLine(16, "simple"), selectLine(16, "prepared"),
	selectLine(64, "simple"), selectLine(64, "prepared"),
	joinsLine(),
	{name: "tpcb", clients: 16, queries: 7, pgbench: []string{"-b", "tpcb-like"}, locks: true},
	{name: "rows", clients: 4, queries: 1, pgbench: []string{"-f", "rows.sql"}},
	{name: "copy-in", clients: 4, queries: 1, copy: copyIn},
	{name: "copy-out", clients: 4, queries: 1, copy: copyOut},
}

func selectLine(clients int, mode string) line {
	return line{name: fmt.Sprintf("select-%d-%s", clients, mode), clients: clients, queries: 1, pgbench: []string{"-S", "-M", mode}}
}

func lineNames() (names []string) {
	for _, l := range lines {
		names = append(names, l.name)
	}
	return names
}

var copyText = sync.OnceValue(func() string { return strings.Repeat("1\t"+strings.Repeat("x", 97)+"\n", bulkRows) })

func copyIn(ctx context.Context, conn *pgconn.PgConn) (pgconn.CommandTag, error) {
	return conn.CopyFrom(ctx, strings.NewReader(copyText()), "COPY sink FROM STDIN")
}

func copyOut(ctx context.Context, conn *pgconn.PgConn) (pgconn.CommandTag, error) {
	return conn.CopyTo(ctx, io.Discard, "COPY bulk TO STDOUT")
}

func (b *bench) loadData(ctx context.Context) error {
	if err := b.initPgbench(ctx, mainDatabase); err != nil {
		return err
	}
	if err := b.loadJoins(ctx); err != nil {
		return err
	}
	if err := os.WriteFile(filepath.Join(b.dir, "rows.sql"), []byte("SELECT * FROM bulk WHERE aid > 0\n"), 0o600); err != nil {
		return err
	}
	return b.exec(ctx, "CREATE UNLOGGED TABLE sink (n int, filler text)",
		fmt.Sprintf("CREATE TABLE bulk AS SELECT * FROM pgbench_accounts WHERE aid <= %d", bulkRows), "VACUUM ANALYZE bulk", "CHECKPOINT")
}

func (b *bench) initPgbench(ctx context.Context, database string) error {
	cmd, err := b.pgbench(ctx, "-i", "-q", "-s", strconv.Itoa(b.scale), b.url(b.database.Addr(), database))
	if err != nil {
		return err
	}
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("pgbench -i: %w\n%s", err, out)
	}
	return nil
}

func (b *bench) pgbench(ctx context.Context, args ...string) (*exec.Cmd, error) {
	path, err := b.database.Tool("pgbench")
	if err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(ctx, path, args...)
	cmd.Dir = b.dir
	pgserver.Account{}.Adopt(cmd)
	return cmd, nil
}

// admin connects to the server itself.
func (b *bench) admin(ctx context.Context, database string) (*pgconn.PgConn, error) {
	return pgconn.Connect(ctx, b.url(b.database.Addr(), database))
}

func (b *bench) exec(ctx context.Context, statements ...string) error {
	conn, err := b.admin(ctx, mainDatabase)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close(ctx) }()
	for _, sql := range statements {
		if err := conn.Exec(ctx, sql).Close(); err != nil {
			return fmt.Errorf("%s: %w", sql, err)
		}
	}
	return nil
}
