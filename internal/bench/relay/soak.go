package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

const (
	soakSamples = 20
	// soakSessions are open at any time; the oldest makes room for each new one.
	soakSessions      = 20
	queriesPerSession = 10
)

// ending is how a session of the soak leaves.
type ending int

const (
	polite ending = iota
	resetInTransaction
	closedInMidResult
	afterCancelRequest
	endings
)

// soak opens and ends sessions at a steady rate, and prints what each process holds.
func (b *bench) soak(ctx context.Context) error {
	if err := b.loadJoins(ctx); err != nil {
		return err
	}
	t, err := b.serve(ctx, learningOn, b.binary, b.database.Addr(), strings.Fields(b.extra)...)
	if err != nil {
		return err
	}
	defer t.stop()
	fmt.Printf("%d new sessions a second, each with %d statements; %s. Memory is resident, in MB; that of mapped files is in parentheses.\n\n"+
		"| time | sessions | relay's memory | relay's descriptors | learner's memory | learner's descriptors |\n|---|--:|--:|--:|--:|--:|\n",
		b.churn, queriesPerSession, b.transport())
	random := rand.New(rand.NewPCG(b.seed, 0))
	open := make([]*pgconn.PgConn, soakSessions)
	pace := time.NewTicker(time.Second / time.Duration(b.churn))
	defer pace.Stop()
	start := time.Now()
	for sessions, sample := 0, 1; sample <= soakSamples; sessions++ {
		<-pace.C
		slot := &open[sessions%soakSessions]
		if *slot != nil {
			err = ending(random.IntN(int(endings))).end(ctx, *slot)
		}
		if err == nil {
			*slot, err = b.soakSession(ctx, t, random)
		}
		if due := b.soakTime * time.Duration(sample) / soakSamples; err == nil && time.Since(start) >= due {
			err = t.printHoldings(due, sessions+1)
			sample++
		}
		if err != nil {
			return fmt.Errorf("session %d: %w", sessions+1, err)
		}
	}
	for _, conn := range open {
		if conn != nil {
			_ = conn.Close(ctx)
		}
	}
	return nil
}

func (b *bench) soakSession(ctx context.Context, t target, random *rand.Rand) (*pgconn.PgConn, error) {
	conn, err := pgconn.Connect(ctx, b.url(t.addr, mainDatabase))
	if err != nil {
		return nil, err
	}
	table := random.IntN(joinTables)
	for i := range queriesPerSession {
		low := random.IntN(joinRows)
		sql := strings.NewReplacer(":low", strconv.Itoa(low), ":high", strconv.Itoa(low+random.IntN(maxRange)), ":kind", strconv.Itoa(random.IntN(10))).
			Replace(joinQuery(table, random.IntN(len(joinQueries))))
		if i%2 == 0 {
			err = conn.Exec(ctx, sql).Close()
		} else {
			name := fmt.Sprint("s", i)
			_, err = conn.Prepare(ctx, name, sql, nil)
			err = errors.Join(err, conn.ExecPrepared(ctx, name, nil, nil, nil).Read().Err)
		}
		if err != nil {
			return nil, err
		}
	}
	return conn, nil
}

func (e ending) end(ctx context.Context, conn *pgconn.PgConn) error {
	switch e {
	case resetInTransaction:
		err := conn.Exec(ctx, "BEGIN").Close()
		if tcp, ok := conn.Conn().(*net.TCPConn); ok {
			err = errors.Join(err, tcp.SetLinger(0))
		}
		return errors.Join(err, conn.Conn().Close())
	case closedInMidResult:
		conn.Exec(ctx, "SELECT repeat('x', 1000) FROM generate_series(1, 300)").NextResult()
		return conn.Conn().Close()
	case afterCancelRequest:
		return errors.Join(conn.CancelRequest(ctx), conn.Close(ctx))
	default:
		return conn.Close(ctx)
	}
}

func (t target) printHoldings(at time.Duration, sessions int) error {
	text := fmt.Sprintf("| %s | %d |", at, sessions)
	for _, dir := range family(strconv.Itoa(t.pid)) {
		resident, residentErr := sumField([]string{dir}, "statm", 1)
		mapped, mappedErr := sumField([]string{dir}, "statm", 2)
		descriptors, err := os.ReadDir(dir + "/fd")
		if err := errors.Join(residentErr, mappedErr, err); err != nil {
			return err
		}
		page := float64(os.Getpagesize()) / megabyte
		text += fmt.Sprintf(" %.1f (%.1f) | %d |", float64(resident)*page, float64(mapped)*page, len(descriptors))
	}
	fmt.Println(text)
	return nil
}
