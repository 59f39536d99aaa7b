package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestTablesPairTheTurnsOfARound(t *testing.T) {
	var out strings.Builder
	printResults(&out, []result{{"x", []series{
		{pgbouncer, []float64{100, 300}, 40 * time.Microsecond, time.Millisecond, 1000, cpuTime{relay: 9 * time.Millisecond}},
		{learningOff, []float64{200, 200}, 38 * time.Microsecond, time.Millisecond, 1000, cpuTime{relay: 7 * time.Millisecond}},
		{learningOn, []float64{110, 330}, 45 * time.Microsecond, 2 * time.Millisecond, 500, cpuTime{3 * time.Millisecond, time.Millisecond}},
	}}})
	for _, want := range []string{
		"| line | pgbouncer | off | on | on / pgbouncer | on / off |\n|---|--:|--:|--:|--:|--:|\n| x | 200 | 200 | 220 | 1.10 ± 0.00 | 1.10 ± 1.10 |\n",
		"| x | 40 | -2 | +5 |\n",
		"| x | 1.00 | 1.00 | 2.00 | 9.0 | 7.0 | 8.0 (2.0) |\n",
	} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("got\n%swant\n%s", &out, want)
		}
	}
}

func TestOnlyTheMeasuredPartOfATurnCounts(t *testing.T) {
	turns := []turn{{1000, 1100, 1600}, {3000, 3100, 4100}}
	warmup, leading, paused, spanning, late := transaction{900, 800}, transaction{1050, 40}, transaction{2000, 900}, transaction{3200, 1700}, transaction{6000, 10}
	var s series
	err := s.tally([]transaction{warmup, leading, {1200, 30}, {1600, 70}, paused, spanning, late}, turns, 5000)
	if err != nil || !slices.Equal(s.perSecond, []float64{4000, 1000}) || s.median != 30*time.Microsecond || s.p99 != 70*time.Microsecond || s.queries != 5 {
		t.Fatalf("got %+v, %v", s, err)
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
