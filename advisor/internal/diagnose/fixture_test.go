package diagnose_test

import (
	"encoding/json"
	"flag"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/observe"
)

var (
	record = flag.Bool("record", false, "run the setup and query of each file in testdata on PostgreSQL 15, and rewrite its input and diagnosis")
	update = flag.Bool("update", false, "rewrite the diagnosis of each file in testdata from its input")
)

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
	if len(paths) == 0 {
		t.Fatal("there are no fixtures")
	}
	// Evidence has no parameter of any statement, and no hidden value.
	garbled := regexp.MustCompile(`why: .*(\$|NaN|Inf\b|%!)`)
	for _, path := range paths {
		t.Run(strings.TrimSuffix(filepath.Base(path), ".txt"), func(t *testing.T) {
			f := readFixture(t, path)
			if *record {
				e, a := f.run(t)
				f["diagnosis"] = diagnosis(t, e, a).Spell()
				gathered, err := e.Gather(t.Context(), a)
				if err != nil {
					t.Fatal(err)
				}
				f["input"] = layOut(t, gathered)
			}
			d, err := diagnose.DiagnoseInput([]byte(f["input"]), threshold)
			if err != nil {
				t.Fatal(err)
			}
			got := d.Spell()
			if *update {
				f["diagnosis"] = got
			}
			if got != f["diagnosis"] || garbled.MatchString(got) {
				t.Errorf("got\n%swant\n%s", got, f["diagnosis"])
			}
			if *record || *update {
				f.write(t, path)
			}
		})
	}
}

// layOut rewrites JSON without its zeros and the plan's outputs, with a line for all that is short.
func layOut(t *testing.T, text []byte) string {
	var decoded any
	if err := json.Unmarshal(text, &decoded); err != nil {
		t.Fatal(err)
	}
	return spellJSON(decoded, "\n") + "\n"
}

func spellJSON(v any, newline string) string {
	const width = 150
	var items []string
	brackets, nested := "{}", false
	switch v := v.(type) {
	case map[string]any:
		for _, key := range slices.Sorted(maps.Keys(v)) {
			item := spellJSON(v[key], newline+" ")
			zero := slices.Contains([]string{"null", "false", `""`, "[]", `"0001-01-01T00:00:00Z"`}, item) ||
				(item == "0" && key != "Actual Loops") || (item == "{}" && !slices.Contains([]string{"Low", "High"}, key))
			if !zero && key != "Output" {
				items = append(items, strconv.Quote(key)+": "+item)
			}
		}
	case []any:
		brackets = "[]"
		for _, item := range v {
			items = append(items, spellJSON(item, newline+" "))
		}
	default:
		var text strings.Builder
		encoder := json.NewEncoder(&text)
		encoder.SetEscapeHTML(false)
		_ = encoder.Encode(v)
		return strings.TrimSpace(text.String())
	}
	var lines []string
	for _, item := range items {
		broken := strings.Contains(item, "\n")
		if last := len(lines) - 1; last >= 0 && !broken && !nested && len(lines[last])+len(item) < width {
			lines[last] += ", " + item
		} else {
			lines = append(lines, item)
		}
		nested = broken
	}
	if len(lines) <= 1 {
		return brackets[:1] + strings.Join(lines, "") + brackets[1:]
	}
	return brackets[:1] + newline + " " + strings.Join(lines, ","+newline+" ") + brackets[1:]
}
