package diagnose_test

import (
	"flag"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/observe"
)

var record = flag.Bool("record", false, "run the setup and query of each file in testdata on PostgreSQL 15, and rewrite the rest")

// A fixture has sections, each after a line such as "-- setup". "how" may say "not run", "generic" or "no catalog".
var sections = []string{"setup", "query", "how", "diagnosis", "input"}

type fixture map[string]string

func readFixture(t *testing.T, path string) fixture {
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	f := fixture{}
	for _, section := range regexp.MustCompile(`(?m)^-- `).Split(string(text), -1)[1:] {
		name, body, _ := strings.Cut(section, "\n")
		f[name] = body
	}
	return f
}

func (f fixture) write(t *testing.T, path string) {
	var text strings.Builder
	for _, name := range sections {
		if f[name] != "" {
			text.WriteString("-- " + name + "\n" + f[name])
		}
	}
	if err := os.WriteFile(path, []byte(text.String()), 0o644); err != nil {
		t.Fatal(err)
	}
}

func (f fixture) lines(section string) []string {
	return strings.Split(strings.TrimSpace(f[section]), "\n")
}

// run assesses the query on a server.
func (f fixture) run(t *testing.T) (*diagnose.Examiner, *diagnose.Assessment) {
	var setup []string
	for _, statement := range f.lines("setup") {
		setup = append(setup, statement, "SELECT pg_stat_force_next_flush()")
	}
	b, how := start(t, 15, setup...), strings.TrimSpace(f["how"])
	statements := f.lines("query")
	query := statements[len(statements)-1]
	b.app.Run(statements[:len(statements)-1]...)
	var o *observe.Observation
	if how == "generic" {
		if _, err := b.app.Exec(t.Context(), query, 0); err != nil {
			t.Fatal(err)
		}
		o = b.last(t, 0)
		o.Replay.Generic = true
	} else {
		o = b.run(t, query)
	}
	e, a := b.examiner(), b.assess(t, o, how != "not run")
	if how == "no catalog" {
		e = &diagnose.Examiner{Threshold: threshold}
		a = e.Assess(t.Context(), &observe.Observation{Measure: observe.Uncounted}, a.Plan)
	}
	return e, a
}

func TestRecordedDiagnoses(t *testing.T) {
	paths, _ := filepath.Glob("testdata/*.txt")
	for _, path := range paths {
		t.Run(strings.TrimSuffix(filepath.Base(path), ".txt"), func(t *testing.T) {
			f := readFixture(t, path)
			if *record {
				e, a := f.run(t)
				f["diagnosis"] = diagnosis(t, e, a).Spell()
				f.write(t, path)
			}
		})
	}
}
