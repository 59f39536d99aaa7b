package main

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/testutil/bouncer"
	"github.com/pgfeedback/pgfeedback/internal/testutil/served"
	"github.com/pgfeedback/pgfeedback/internal/testutil/testcert"
)

// The names of the targets.
const (
	direct      = "direct"
	pgbouncer   = "pgbouncer"
	learningOff = "off"
	learningOn  = "on"
	extra       = "extra"
)

type bench struct {
	settings
	dir      string
	database *pgserver.Server
	// certificate is shown by the server and by every proxy, so channel binding passes.
	certificate testcert.Pair
}

// target is something that clients connect to.
type target struct {
	name, addr string
	pid        int // 0 for direct
	stop       func()
}

func (t target) learns() bool {
	return !slices.Contains([]string{direct, pgbouncer, learningOff}, t.name)
}

func (b *bench) startDatabase(ctx context.Context, targets int) (err error) {
	if b.certificate, err = testcert.SelfSigned(b.dir, "127.0.0.1"); err != nil {
		return err
	}
	// Background work would fall on whichever target happens to run.
	b.database, err = pgserver.Start(ctx, pgserver.Options{Files: b.certificateFiles(), Settings: []string{
		fmt.Sprint("max_connections = ", 100*targets), fmt.Sprint("ssl = ", b.tls),
		"shared_buffers = 512MB", "autovacuum = off", "max_wal_size = 8GB", "checkpoint_timeout = 1d",
	}})
	return err
}

func (b *bench) certificateFiles() []pgserver.File {
	return []pgserver.File{{Name: "server.crt", Content: b.certificate.CertPEM}, {Name: "server.key", Content: b.certificate.KeyPEM}}
}

func (b *bench) url(addr, database string) string {
	url := pgserver.URL(addr, pgserver.Superuser, b.database.Password, database)
	if b.tls {
		return strings.Replace(url, "sslmode=disable", "sslmode=require", 1)
	}
	return url
}

func (b *bench) startTarget(ctx context.Context, name, upstream string) (target, error) {
	switch name {
	case direct:
		return target{name: name, addr: upstream, stop: func() {}}, nil
	case pgbouncer:
		return b.startBouncer(ctx, upstream)
	case learningOn:
		return b.serve(ctx, name, b.binary, upstream)
	case learningOff:
		return b.serve(ctx, name, b.binary, upstream, "--learning=false")
	case fleetRelay:
		return b.startFleet(ctx, upstream)
	case extra:
		return b.serve(ctx, name, b.binary, upstream, strings.Fields(b.extra)...)
	}
	return b.serve(ctx, filepath.Base(name), name, upstream)
}

func (b *bench) startBouncer(ctx context.Context, upstream string) (target, error) {
	// Each line gets new backends, as on the other targets: relaying is compared, not pooling.
	settings := []string{"server_lifetime = 0"}
	if b.tls {
		settings = append(settings, "server_tls_sslmode = require", "client_tls_sslmode = require",
			"client_tls_cert_file = server.crt", "client_tls_key_file = server.key")
	}
	pooler, err := bouncer.Start(ctx, bouncer.Options{
		Upstream: upstream, User: pgserver.Superuser, Password: b.database.Password, Settings: settings, Files: b.certificateFiles(),
	})
	if err != nil {
		return target{}, err
	}
	return target{name: pgbouncer, addr: pooler.Addr, pid: pooler.PID(), stop: func() { _ = pooler.Close() }}, nil
}

func (b *bench) serve(ctx context.Context, name, binary, upstream string, args ...string) (target, error) {
	if b.tls {
		args = append(args, "--tls-cert", b.certificate.CertFile, "--tls-key", b.certificate.KeyFile)
	}
	s, err := served.Start(ctx, binary, b.dir, b.url(upstream, mainDatabase), args...)
	if err != nil {
		return target{}, err
	}
	return target{name: name, addr: s.Addr, pid: s.PID, stop: s.Stop}, nil
}
