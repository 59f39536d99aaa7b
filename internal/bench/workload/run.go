package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgfeedback/pgfeedback/internal/bench/harness"
	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
)

type bench struct {
	settings
	// dir is removed at the end.
	dir    string
	server *pgserver.Server
}

func run(ctx context.Context, s settings, out io.Writer) (err error) {
	if err := s.validate(); err != nil {
		return err
	}
	b := &bench{settings: s}
	if b.dir, err = os.MkdirTemp("", "pgfeedback-workload-"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(b.dir)) }()
	b.rounds = cmp.Or(s.rounds, defaultRounds[s.app])
	if b.keep, err = filepath.Abs(cmp.Or(s.keep, filepath.Join(b.dir, "keep"))); err != nil {
		return err
	}
	if b.server, err = b.start(ctx); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, b.server.Close()) }()
	if err := b.unpack(); err != nil {
		return err
	}
	if err := b.loadOnce(ctx); err != nil {
		return err
	}
	if s.hold {
		return b.holdOpen(ctx, out)
	}
	result, err := b.measure(ctx)
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "%s at scale %g on PostgreSQL %d, with advice from %s.\n\n", s.app, s.scale, b.server.Major(), s.advice)
	return result.print(out)
}

func (b *bench) measure(ctx context.Context) (r result, err error) {
	if err := b.restore(ctx, b.server); err != nil {
		return r, err
	}
	if r.advice, err = advisors[b.advice](b, ctx); err != nil {
		return r, err
	}
	if err := r.advice.Save(b.out, b.advice); err != nil {
		return r, err
	}
	if r.indexes, err = b.apply(ctx, r.advice.Script); err != nil {
		return r, err
	}
	b.server.Stop()
	if err := b.server.Resume(ctx); err != nil {
		return r, err
	}
	if err := warm(ctx, b.server); err != nil {
		return r, err
	}
	r.before, r.after, err = b.time(ctx)
	return r, err
}

// time runs the application on the advised server and on an untouched copy, by turns. Cached
// times save the copy's share, but compare two moments of the machine.
func (b *bench) time(ctx context.Context) (before, after []execution, err error) {
	log.Print("timing")
	name := fmt.Sprintf("before-%d.json", b.rounds)
	if text, err := os.ReadFile(b.kept(name)); err == nil && b.cached {
		after, err := b.drive(ctx, harness.Direct(b.server), timedSeed)
		err = errors.Join(err, json.Unmarshal(text, &before))
		return before, after, err
	}
	untouched, err := b.start(ctx)
	if err != nil {
		return nil, nil, err
	}
	defer func() { err = errors.Join(err, untouched.Close()) }()
	if err := b.restore(ctx, untouched); err != nil {
		return nil, nil, err
	}
	if err := warm(ctx, untouched); err != nil {
		return nil, nil, err
	}
	both, err := b.drive(ctx, harness.Direct(b.server), timedSeed, untouched.Port)
	if err != nil {
		return nil, nil, err
	}
	for _, e := range both {
		if e.Port == untouched.Port {
			before = append(before, e)
		} else {
			after = append(after, e)
		}
	}
	text, err := json.Marshal(before)
	return before, after, errors.Join(err, harness.Save(b.keep, name, text))
}

// warm fills the buffers, the largest relations first, and waits for the disk. Otherwise only the
// server whose queries read whole tables would be warm, and the other's lookups would seem slower.
func warm(ctx context.Context, server *pgserver.Server) error {
	err := pgserver.Execute(ctx, server.URL(harness.Database), "CREATE EXTENSION pg_prewarm", `SELECT pg_prewarm(oid) FROM (SELECT oid FROM pg_class
		WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'i') ORDER BY relpages DESC) largest`)
	syscall.Sync()
	return err
}

func (b *bench) start(ctx context.Context) (*pgserver.Server, error) {
	return pgserver.Start(ctx, pgserver.Options{Major: b.major, Settings: serverSettings})
}

// newIndexes are those that a script made.
type newIndexes struct {
	count int
	bytes int64
	took  time.Duration
}

// apply runs the script as the tables' owner.
func (b *bench) apply(ctx context.Context, script string) (made newIndexes, err error) {
	log.Print("applying the script")
	url := harness.Direct(b.server).URL()
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		return made, err
	}
	defer conn.Close(context.WithoutCancel(ctx))
	const indexes = " FROM pg_class WHERE relkind = 'i' AND relnamespace = 'public'::regnamespace"
	var old []uint32
	if err := conn.QueryRow(ctx, "SELECT array_agg(oid)"+indexes).Scan(&old); err != nil {
		return made, err
	}
	start := time.Now()
	if err := harness.Apply(ctx, b.server, url, script); err != nil {
		return made, err
	}
	made.took = time.Since(start)
	err = conn.QueryRow(ctx, "SELECT count(*), coalesce(sum(pg_relation_size(oid)), 0)"+indexes+" AND oid <> ALL ($1)", old).Scan(&made.count, &made.bytes)
	return made, err
}

// holdOpen lets a developer replay the same recording again and again.
func (b *bench) holdOpen(ctx context.Context, out io.Writer) error {
	if err := b.restore(ctx, b.server); err != nil {
		return err
	}
	product, err := harness.Build(ctx, b.binary, b.dir)
	if err != nil {
		return err
	}
	if err := b.record(ctx, product); err != nil {
		return err
	}
	fmt.Fprintf(out, "UPSTREAM='%s'\nOWNER='%s'\nSUPERUSER='%s'\nSTORE='%s'\n",
		harness.Upstream(b.server), harness.Direct(b.server).URL(), b.server.URL(harness.Database), b.recording())
	fmt.Fprintln(out, `# cp -r "$STORE" copy && pgfeedback report --data-dir copy --upstream "$UPSTREAM" --replay`)
	<-ctx.Done()
	return nil
}
