package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"path"
	"path/filepath"

	"github.com/pgfeedback/pgfeedback/internal/bench/harness"
	"github.com/pgfeedback/pgfeedback/internal/testutil/served"
)

// advisors are the sources of a script, by the value of -advice.
var advisors = map[string]func(*bench, context.Context) (*harness.Advice, error){
	"proxy":      (*bench).adviseFromProxy,
	"statements": (*bench).adviseFromStatements,
	"hypopg":     (*bench).adviseByCosts,
	"expert":     (*bench).adviseAsExpert,
	"none":       func(*bench, context.Context) (*harness.Advice, error) { return &harness.Advice{}, nil },
}

// recording is a store that has seen the traffic, and no replay.
func (b *bench) recording() string { return b.kept(fmt.Sprintf("store-%d", b.rounds)) }

func (b *bench) store() string { return filepath.Join(b.dir, "store") }

func (b *bench) serve(ctx context.Context, product harness.Product) (*served.Server, error) {
	return served.Start(ctx, string(product), b.dir, harness.Upstream(b.server), append([]string{"--data-dir", b.store()}, b.flags...)...)
}

// record leaves the recording in the store, and a copy in the kept directory.
func (b *bench) record(ctx context.Context, product harness.Product) error {
	if _, err := os.Stat(b.recording()); err == nil && b.cached {
		return replaceTree(ctx, b.recording(), b.store())
	}
	log.Print("recording")
	proxy, err := b.serve(ctx, product)
	if err != nil {
		return err
	}
	_, err = b.drive(ctx, harness.Endpoint{Addr: proxy.Addr, Password: b.server.Password}, recordedSeed)
	if err == nil {
		_, err = product.Run(ctx, "report", "--http", proxy.HTTP, "--wait")
	}
	proxy.Stop()
	if err != nil {
		return err
	}
	return replaceTree(ctx, b.store(), b.recording())
}

func (b *bench) adviseFromProxy(ctx context.Context) (*harness.Advice, error) {
	product, err := harness.Build(ctx, b.binary, b.dir)
	if err != nil {
		return nil, err
	}
	if err := b.record(ctx, product); err != nil {
		return nil, err
	}
	proxy, err := b.serve(ctx, product)
	if err != nil {
		return nil, err
	}
	defer proxy.Stop()
	log.Print("replaying")
	return product.Replay(ctx, proxy.HTTP)
}

func (b *bench) adviseFromStatements(ctx context.Context) (*harness.Advice, error) {
	product, err := harness.Build(ctx, b.binary, b.dir)
	if err != nil {
		return nil, err
	}
	log.Print("filling pg_stat_statements")
	if _, err := b.drive(ctx, harness.Direct(b.server), recordedSeed); err != nil {
		return nil, err
	}
	log.Print("replaying")
	return product.Check(ctx, harness.Upstream(b.server), b.flags...)
}

func (b *bench) adviseAsExpert(context.Context) (*harness.Advice, error) {
	script, err := apps.ReadFile(path.Join("apps", b.app, "expert.sql"))
	return &harness.Advice{Script: string(script)}, err
}
