package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/synopsis/kinds"
)

func runCompare(t *testing.T, stdin string, args ...string) (code int, output string) {
	t.Helper()
	var out strings.Builder
	code = run(t.Context(), append([]string{"synopsis", "compare"}, args...), strings.NewReader(stdin), &out, &out)
	return code, out.String()
}

func TestSynopsisCompareScoresEveryKind(t *testing.T) {
	csv := "x\n"
	for i, rows := range []int{12, 10, 2, 8, 14, 28, 16} {
		csv += strings.Repeat(string(rune('1'+i))+"\n", rows)
	}
	plot := filepath.Join(t.TempDir(), "x.svg")
	code, output := runCompare(t, csv, "--csv", "-", "--column", "x", "--budget", "12", "--format", "json", "--plot", plot)
	var report struct {
		Synopses []struct {
			Kind     kinds.Kind
			Size     int
			PointSSE float64 `json:"point_sse"`
		}
	}
	if err := json.Unmarshal([]byte(output), &report); code != 0 || err != nil || len(report.Synopses) != len(kinds.All()) {
		t.Fatalf("exit %d, %v: %s", code, err, output)
	}
	svg, _ := os.ReadFile(plot)
	_, help := runCompare(t, "", "--help")
	for _, s := range report.Synopses {
		if s.Size > 12 || (s.Kind == kinds.VOptimal && s.PointSSE != 56) {
			t.Errorf("%+v", s)
		}
		if !strings.Contains(string(svg), ">"+string(s.Kind)+": equality<") || !strings.Contains(help, string(s.Kind)) {
			t.Errorf("%s is missing from the plot or the help", s.Kind)
		}
	}
}

func TestSynopsisCompareReadsATableLikeItsExport(t *testing.T) {
	db := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.AnyMajor), "CREATE TABLE t AS SELECT n * n % 50 AS x FROM generate_series(1, 300) n")
	csv := "x\n"
	for n := 1; n <= 300; n++ {
		csv += strconv.Itoa(n*n%50) + "\n"
	}
	buildTimes := regexp.MustCompile(`"build_seconds":[^,}]*`)
	code, sampled := runCompare(t, "", "--upstream", db.URL(), "--table", "t", "--column", "x", "--format", "json")
	_, exported := runCompare(t, csv, "--csv", "-", "--column", "x", "--format", "json")
	if code != 0 || buildTimes.ReplaceAllString(sampled, "") != buildTimes.ReplaceAllString(exported, "") {
		t.Errorf("exit %d; from the table %s, from the file %s", code, sampled, exported)
	}
}

func TestSynopsisCompareWrongCalls(t *testing.T) {
	file := filepath.Join(t.TempDir(), "x.csv")
	if err := os.WriteFile(file, []byte("x\n1\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for want, args := range map[string][]string{
		"either --csv":    {"--column", "x"},
		"--column":        {"--csv", file},
		"takes 4 numbers": {"--csv", file, "--column", "x", "--budget", "3"},
		"choose from":     {"--csv", file, "--column", "x", "--kinds", "serial,spline"},
		"overwrite":       {"--csv", file, "--column", "x", "--plot", file},
	} {
		if code, output := runCompare(t, "", args...); code != exitUsage || !strings.Contains(output, want) {
			t.Errorf("%q: exit %d, %s", args, code, output)
		}
	}
	if code, output := runCompare(t, "", "--csv", file, "--column", "y"); code != exitFailure || !strings.Contains(output, `x.csv: no column "y"`) {
		t.Errorf("a missing column: exit %d, %s", code, output)
	}
}
