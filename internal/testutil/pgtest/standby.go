package pgtest

import (
	"os"
	"os/exec"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
)

// Standby returns a streaming replica of a server.
func Standby(t testing.TB, primary *pgserver.Server) *pgserver.Server {
	t.Helper()
	return restore(t, primary, "--write-recovery-conf")
}

// Snapshot returns a server that was restored from a copy of another's files.
func Snapshot(t testing.TB, original *pgserver.Server) *pgserver.Server {
	t.Helper()
	return restore(t, original)
}

func restore(t testing.TB, original *pgserver.Server, flags ...string) *pgserver.Server {
	t.Helper()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	server := Start(t, pgserver.Options{Major: original.Major()})
	server.Stop()
	check(os.RemoveAll(server.DataDir()))
	tool, err := original.Tool("pg_basebackup")
	check(err)
	flags = append(flags, "--no-sync", "--checkpoint=fast", "-D", server.DataDir(), "-d", original.URL("postgres"))
	if out, err := exec.CommandContext(t.Context(), tool, flags...).CombinedOutput(); err != nil {
		t.Fatalf("pg_basebackup: %v\n%s", err, out)
	}
	server.Password = original.Password
	account, err := pgserver.Unprivileged()
	check(err)
	check(account.Own(server.DataDir()))
	check(server.Resume(t.Context()))
	return server
}
