package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestRatiosPairTheRunsOfARound(t *testing.T) {
	var out strings.Builder
	printLine(&out, "x", []series{
		{pgbouncer, []sample{{100, 1000, 8}, {200, 2000, 9}, {400, 3000, 10}}},
		{learningOn, []sample{{110, 500, 7}, {100, 700, 5}, {480, 600, 6}}},
	})
	want := "| x | pgbouncer | 200 |  |  | 2.00 | 9.0 |\n| x | on | 110 | 1.10 (0.50–1.20) |  | 0.60 | 6.0 |\n"
	if out.String() != want {
		t.Fatalf("got\n%swant\n%s", &out, want)
	}
}

func TestPgbenchLogIsRead(t *testing.T) {
	path := filepath.Join(t.TempDir(), "latency.1")
	if err := os.WriteFile(path, []byte("0 1 250 0 1700000000 12\n1 1 90 0 1700000000 40\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	got, err := takeLogs(path)
	if err != nil || !slices.Equal(got, []transaction{{1700000000_000012, 250}, {1700000000_000040, 90}}) {
		t.Fatalf("got %v, %v", got, err)
	}
}
