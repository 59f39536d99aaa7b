//go:build full && linux

package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// ownMounts says that this test process has a mount namespace to itself.
const ownMounts = "TEST_HAS_OWN_MOUNTS"

func TestRelayOutlivesAFullDisk(t *testing.T) {
	if os.Getenv(ownMounts) == "" {
		rerunWithOwnMounts(t)
		return
	}
	disk := t.TempDir()
	if err := syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=100m"); err != nil {
		t.Fatalf("mount a small disk: %v", err)
	}
	t.Cleanup(func() { _ = syscall.Unmount(disk, syscall.MNT_DETACH) })
	s := startServer(t, pairsDatabase(t), "--data-dir", filepath.Join(disk, "data"))
	stillRelays(t, s.connect())
	s.ask("observations")

	ballast := filepath.Join(disk, "ballast")
	if os.WriteFile(ballast, make([]byte, 101<<20), 0o600) == nil {
		t.Fatal("the disk did not fill")
	}
	for range 2 {
		stillRelays(t, s.connect())
		s.awaitProblem("disk is nearly full")
		if got := call(t, "", "observations", "--http", s.http, "--wait"); got.code != exitFailure || !strings.Contains(got.stderr, "free some space") {
			t.Errorf("--wait on a full disk: %+v", got)
		}
		if code := s.end(syscall.SIGTERM); code != 0 {
			t.Errorf("exit %d", code)
		}
		s.start(t)
	}

	if err := os.Remove(ballast); err != nil {
		t.Fatal(err)
	}
	eventually(t, "health", func() bool { return strings.Contains(s.get("/healthz"), `"ok"`) })
	stillRelays(t, s.connect())
	if got := s.take(); len(got) != 2 {
		t.Errorf("got %+v, want the observations from before and after", got)
	}
}

// rerunWithOwnMounts runs the test again where its mount is seen by nobody else,
// and goes with the process.
func rerunWithOwnMounts(t *testing.T) {
	t.Helper()
	program, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	args := []string{"--mount"}
	if os.Geteuid() != 0 {
		args = append(args, "--map-current-user", "--keep-caps")
	}
	cmd := exec.CommandContext(t.Context(), "unshare", append(args, program, "-test.run=^"+t.Name()+"$")...)
	cmd.Env = append(os.Environ(), asProgram+"=", ownMounts+"=1")
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}
