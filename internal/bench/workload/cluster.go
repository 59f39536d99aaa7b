package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/pgfeedback/pgfeedback/internal/bench/harness"
	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
)

// serverSettings are those of a small production server. Autovacuum, JIT and the planner's costs are the defaults.
var serverSettings = []string{
	"shared_buffers = 1GB", "effective_cache_size = 4GB", "max_wal_size = 4GB", "shared_preload_libraries = pg_stat_statements",
}

const manifestFile = "cluster.json"

// manifest describes a kept cluster. It is written last, so an interrupted load is not reused.
type manifest struct {
	App      string  `json:"app"`
	Scale    float64 `json:"scale"`
	Major    int     `json:"major"`
	Password string  `json:"password"`
}

func (b *bench) kept(name string) string { return filepath.Join(b.keep, name) }

func (b *bench) manifest() manifest {
	return manifest{App: b.app, Scale: b.scale, Major: b.server.Major(), Password: b.server.Password}
}

// loadOnce leaves a loaded cluster in the kept directory.
func (b *bench) loadOnce(ctx context.Context) error {
	text, err := os.ReadFile(b.kept(manifestFile))
	if errors.Is(err, fs.ErrNotExist) {
		return b.load(ctx)
	}
	var found manifest
	if err := errors.Join(err, json.Unmarshal(text, &found)); err != nil {
		return err
	}
	b.server.Password = found.Password
	if found != b.manifest() {
		return fmt.Errorf("%s holds -app %s -scale %g -major %d: give those, or another -keep", b.keep, found.App, found.Scale, found.Major)
	}
	return nil
}

func (b *bench) load(ctx context.Context) error {
	log.Print("loading")
	if err := harness.CreateDatabase(ctx, b.server); err != nil {
		return err
	}
	if _, err := b.django(ctx, harness.Direct(b.server), "load"); err != nil {
		return err
	}
	// Checkpoints under a small limit drop the load's WAL, which would be copied with every run.
	err := b.administer(ctx, "CREATE EXTENSION pg_stat_statements", "ALTER SYSTEM SET max_wal_size = '64MB'", "SELECT pg_reload_conf()",
		"CHECKPOINT", "SELECT pg_switch_wal()", "CHECKPOINT", "ALTER SYSTEM RESET max_wal_size")
	if err != nil {
		return err
	}
	b.server.Stop()
	if err := replaceTree(ctx, b.server.DataDir(), b.kept("cluster")); err != nil {
		return err
	}
	text, err := json.Marshal(b.manifest())
	return errors.Join(err, harness.Save(b.keep, manifestFile, text))
}

// restore starts a server on a new copy of the kept cluster, so that each pass finds the same rows.
func (b *bench) restore(ctx context.Context, server *pgserver.Server) error {
	server.Stop()
	server.Password = b.server.Password
	configuration := filepath.Join(server.DataDir(), "postgresql.conf")
	own, err := os.ReadFile(configuration)
	if err != nil {
		return err
	}
	if err := replaceTree(ctx, b.kept("cluster"), server.DataDir()); err != nil {
		return err
	}
	if err := os.WriteFile(configuration, own, 0o600); err != nil {
		return err
	}
	if err := server.Resume(ctx); err != nil {
		return err
	}
	statements := []string{"SELECT pg_stat_statements_reset()"}
	if b.trigrams {
		statements = append(statements, "CREATE EXTENSION pg_trgm")
	}
	return pgserver.Execute(ctx, server.URL(harness.Database), statements...)
}

func (b *bench) administer(ctx context.Context, statements ...string) error {
	return pgserver.Execute(ctx, b.server.URL(harness.Database), statements...)
}

// replaceTree keeps owners and modes, on which PostgreSQL insists.
func replaceTree(ctx context.Context, from, to string) error {
	if err := errors.Join(os.RemoveAll(to), os.MkdirAll(filepath.Dir(to), 0o750)); err != nil {
		return err
	}
	if output, err := exec.CommandContext(ctx, "cp", "-a", from, to).CombinedOutput(); err != nil {
		return fmt.Errorf("copy %s: %w\n%s", from, err, output)
	}
	return nil
}
