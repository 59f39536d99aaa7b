//go:build full

package compat

import (
	"flag"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

var release = flag.String("release", "", "rewrite released.txt from the release in this `directory`")

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var repository = must(filepath.Abs("../../.."))

func write(t *testing.T, path, text string) {
	t.Helper()
	_ = os.MkdirAll(filepath.Dir(path), 0o755)
	if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
}

func TestNothingReleasedChanged(t *testing.T) {
	if *release != "" {
		write(t, "released.txt", strings.Join(list(t, *release), "\n")+"\n")
	}
	released := strings.Split(strings.TrimSpace(string(must(os.ReadFile("released.txt")))), "\n")
	now := list(t, repository)
	for _, line := range released {
		if _, found := slices.BinarySearch(now, line); !found {
			t.Errorf("released, and now gone or changed: %s", line)
		}
	}
	for _, line := range now {
		if strings.Contains(line, internalMark+".") && !slices.Contains(released, line) {
			t.Errorf("a new exported name has an internal type: %s", line)
		}
	}
}

func TestExamplesAndAReleasedProgramBuildInAnotherModule(t *testing.T) {
	dir := t.TempDir()
	copyFile := func(from, to string) { write(t, filepath.Join(dir, to), string(must(os.ReadFile(from)))) }
	requirements := strings.Replace(string(must(os.ReadFile(repository+"/go.mod"))), module, "example.com/user", 1)
	write(t, dir+"/go.mod", requirements+"\nrequire "+module+" v0.0.0\nreplace "+module+" => "+repository+"\n")
	copyFile(repository+"/go.sum", "go.sum")
	copyFile("testdata/program/main.go", "main.go")
	for _, name := range []string{"proxy", "parser", "synopsis", "observe", "advisor"} {
		copyFile(filepath.Join(repository, name, "example_test.go"), name+"/example.go")
	}
	run(t, dir, "go", "build", "./...")
	if got, want := run(t, dir, "go", "run", ".", t.TempDir()), "0 observations, 0 columns, 0 findings\n"; got != want {
		t.Errorf("the program printed %q, want %q", got, want)
	}
}
