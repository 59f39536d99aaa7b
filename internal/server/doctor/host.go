package doctor

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/learn/store"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
	"github.com/pgfeedback/pgfeedback/observe"
)

const (
	askTimeout    = 5 * time.Second
	reportTimeout = 30 * time.Second
	expiryWarning = 14 * 24 * time.Hour

	clientTLSCheck = "client TLS"
)

func (e *examination) addresses(ctx context.Context) {
	addresses := []string{e.settings.HTTP}
	if e.settings.Role != config.Learner {
		addresses = append(addresses, e.settings.Listen...)
	}
	if canListen(e.settings.HTTP) != nil {
		ctx, cancel := context.WithTimeout(ctx, askTimeout)
		defer cancel()
		if health, err := api.NewClient(e.settings.HTTP, e.settings.HTTPToken).Health(ctx); err == nil && health.Status != "" {
			e.running = true
			e.ok("server", "a pgfeedback is running at %s", e.settings.HTTP)
			for _, problem := range health.Problems {
				e.add(Fail, "server", problem.Message, "", problem.SQL...)
			}
			return
		}
	}
	for _, addr := range addresses {
		if err := canListen(addr); err != nil {
			e.add(Fail, "address", err.Error(), "stop what uses it, or choose another with --listen or --http")
		} else {
			e.ok("address", "%s is free", addr)
		}
	}
}

func canListen(addr string) error {
	if strings.Contains(addr, "/") {
		return canWrite(filepath.Dir(addr))
	}
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return err
	}
	return listener.Close()
}

func canWrite(dir string) error {
	trial, err := os.CreateTemp(dir, ".pgfeedback-doctor-")
	if err != nil {
		return fmt.Errorf("cannot write in %s: %w", dir, errors.Unwrap(err))
	}
	return errors.Join(trial.Close(), os.Remove(trial.Name()))
}

func (e *examination) exposed() bool {
	return slices.ContainsFunc(e.settings.Listen, func(addr string) bool { return !config.IsLoopback(addr) })
}

func (e *examination) clientTLS() {
	const name = clientTLSCheck
	files := e.settings.Proxy
	if files.CertFile == "" {
		if e.exposed() {
			e.add(Warn, name, "clients come over the network without encryption", "set tls.cert and tls.key")
		} else {
			e.ok(name, "off; clients come from this machine only")
		}
		return
	}
	pair, err := tls.LoadX509KeyPair(files.CertFile, files.KeyFile)
	if err != nil {
		e.add(Fail, name, err.Error(), "tls.cert and tls.key must be a matching pair in PEM that this user can read")
		return
	}
	const renew = "renew it, then send serve a SIGHUP"
	switch until := pair.Leaf.NotAfter.Format(time.DateOnly); {
	case time.Now().After(pair.Leaf.NotAfter):
		e.add(Fail, name, "the certificate expired on "+until, renew)
	case time.Until(pair.Leaf.NotAfter) < expiryWarning:
		e.add(Warn, name, "the certificate expires on "+until, renew)
	default:
		e.ok(name, "the certificate is valid until %s", until)
	}
}

func (e *examination) store() {
	const name = "store"
	opts := e.settings.Observe
	if !store.Exists(opts.DataDir) {
		parent := opts.DataDir
		for _, err := os.Stat(parent); os.IsNotExist(err); _, err = os.Stat(parent) {
			parent = filepath.Dir(parent)
		}
		if err := errors.Join(canWrite(parent), store.CheckRoom(parent)); err != nil {
			e.add(Fail, name, err.Error(), "give this user a directory with room, and name it with --data-dir")
		} else {
			e.ok(name, "none yet; serve will create it in %s", opts.DataDir)
		}
		return
	}
	opts.Upstream = ""
	observer, err := observe.Open(opts)
	switch {
	case errors.Is(err, store.ErrLocked) && e.running:
		e.ok(name, "open in the running server")
	case err != nil:
		e.add(Fail, name, err.Error(), "")
	default:
		defer observer.Close()
		status := observer.Status()
		e.ok(name, "%d observations, %.1f MB on disk, checksums good", status.Window, float64(status.DiskBytes)/(1<<20))
		for _, problem := range status.Problems {
			e.add(Fail, name, problem.Message, "")
		}
	}
}
