package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

// loggedPairs is an entry as auto_explain writes it under Debian's log_line_prefix.
func loggedPairs(database string, value int) string {
	return fmt.Sprintf(`%[3]s UTC [77] postgres@%[1]s LOG:  duration: 2.500 ms  plan:
	Query Text: SELECT * FROM pairs WHERE a = %[2]d AND b = %[2]d
	Seq Scan on pairs  (cost=0.00..409.00 rows=8 width=12) (actual time=0.010..2.400 rows=400 loops=1)
	  Filter: ((a = %[2]d) AND (b = %[2]d))
	  Rows Removed by Filter: 19600
`, database, value, time.Now().UTC().Format("2006-01-02 15:04:05.000"))
}

func writeFile(t *testing.T, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestImportCountsAnEntryOnce(t *testing.T) {
	s := startServer(t, pairsDatabase(t))
	log := loggedPairs(s.db.Name, 1) + loggedPairs(s.db.Name, 2)
	if got := s.ask("import", writeFile(t, "a.log", log)); !strings.Contains(got, "2 entries read, 2 used, 0 skipped") {
		t.Errorf("got %s", got)
	}
	observations := s.take()
	if len(observations) != 2 || observations[0].Rows != 400 || observations[0].Query != "SELECT * FROM pairs WHERE a = $1 AND b = $2" {
		t.Fatalf("got %+v", observations)
	}

	s.end(syscall.SIGTERM)
	s.start(t)
	grown := log + loggedPairs(s.db.Name, 3) + strings.ReplaceAll(loggedPairs(s.db.Name, 4), "pairs", "missing")
	got := s.ask("import", writeFile(t, "a.log.1", grown))
	if !strings.Contains(got, "4 entries read, 1 used, 3 skipped\n  2 counted before\n  1 unknown_table") || len(s.take()) != 1 {
		t.Errorf("got %s", got)
	}
}

func TestImportOfASlowLog(t *testing.T) {
	s := startServer(t, pairsDatabase(t))
	explained := loggedPairs(s.db.Name, 1)
	prefix, _, _ := strings.Cut(explained, "LOG:")
	log := explained + prefix + "LOG:  duration: 3.000 ms  statement: SELECT * FROM pairs WHERE a = 1 AND b = 1\n" +
		prefix + "LOG:  duration: 40.000 ms  execute s: SELECT * FROM pairs WHERE id = $1\n" + prefix + "DETAIL:  parameters: $1 = '7'\n"
	if got := s.ask("import", writeFile(t, "a.log", log)); !strings.Contains(got, "2 entries read, 2 used, 0 skipped\n  1 statement without a plan") {
		t.Errorf("got %s", got)
	}
	// Only the first has a count: its plan's, with its statement's time.
	if observations := s.take(); len(observations) != 1 || observations[0].Rows != 400 || observations[0].DurationMS != 3 {
		t.Errorf("got %+v", observations)
	}
}

func TestImportFromAPipeThatNeverEnds(t *testing.T) {
	s := startServer(t, pairsDatabase(t))
	in, out := io.Pipe()
	defer out.Close()
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	var output syncBuffer
	exit := make(chan int)
	go func() { exit <- run(ctx, []string{"import", "--http", s.http, "-"}, in, &output, &output) }()
	for value := range 2 {
		_, _ = io.WriteString(out, loggedPairs(s.db.Name, value))
		eventually(t, "the entry", func() bool { return len(s.take()) == 1 })
	}
	interrupt()
	if code := <-exit; code != exitFailure || !strings.Contains(output.String(), "standard input (stderr log): ") {
		t.Errorf("exit %d: %s", code, output.String())
	}
}

func TestCheckSaysWhyAFileIsOfNoUse(t *testing.T) {
	for text, want := range map[string]string{
		"":                                      "no entry could be used",
		"- Plan: \n    Node Type: \"Result\"\n": "used: 1 in YAML or XML",
		"id,name\n1,x\n":                        "neither a PostgreSQL log",
		"2026-03-01 12:00:00.250 UTC [77] LOG:  checkpoint starting: time\n": "auto_explain.log_analyze",
		"Seq Scan on pairs  (cost=0.00..409.00 rows=8 width=12)\n":           "explained without ANALYZE",
	} {
		got := call(t, text, "check", "--fail-on", "any", "-")
		if got.code != exitFailure || !strings.Contains(got.stderr, want) || got.stdout != "" {
			t.Errorf("%q: got %+v, want %q", text, got, want)
		}
	}
}
