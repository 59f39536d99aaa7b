//go:build full && linux

package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func output(t *testing.T, program string, args ...string) string {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), program, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %v: %v: %s", program, args, err, out)
	}
	return strings.TrimSpace(string(out))
}

func TestDebianPackage(t *testing.T) {
	release := t.TempDir()
	output(t, "sh", "-c", `cd "$0" && cp -R README.md LICENSE config.yaml deploy "$1" && cd "$1" && mkdir docs completions &&
		touch pgfeedback completions/pgfeedback.bash completions/pgfeedback.zsh completions/pgfeedback.fish`, repository, release)
	var file, previous string
	for _, ascending := range []string{"9f3c2e1", "v1.0.0-rc1", "v1.0.0", "v1.0.0-3-gabc123", "v1.0.0-12-g0bc123-dirty", "v1.0.1"} {
		file = output(t, filepath.Join(repository, "scripts/deb"), release, ascending, t.TempDir())
		version := output(t, "dpkg-deb", "--field", file, "Version")
		output(t, "dpkg", "--compare-versions", previous, "lt", version)
		previous = version
	}
	contents := output(t, "dpkg-deb", "--contents", file)
	for _, want := range []string{
		`-rwxr-xr-x root/root .*/usr/bin/pgfeedback`, `-rw------- root/root .*/etc/pgfeedback/config.yaml`,
		`/systemd/system/pgfeedback.service`, `/systemd/system/pgfeedback.socket`,
	} {
		if !regexp.MustCompile(want).MatchString(contents) {
			t.Errorf("no %s in\n%s", want, contents)
		}
	}
}

// Go's runtime exits with 2 after a panic, and the specifier %d needs systemd 251.
func TestTheUnitRestartsAfterAPanicAndSuitsOlderSystemd(t *testing.T) {
	unit := string(must(os.ReadFile(filepath.Join(repository, "deploy/pgfeedback.service"))))
	if !strings.Contains(unit, "\nRestart=on-failure\n") || strings.Contains(unit, "RestartPreventExitStatus") || strings.Contains(unit, "%d") {
		t.Errorf("the unit is\n%s", unit)
	}
}
