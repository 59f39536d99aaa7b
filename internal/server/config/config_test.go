package config

import (
	"os"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/spf13/pflag"
)

// load reads a file and flags as serve would.
func load(data string, args ...string) (*Settings, error) {
	settings := Default()
	command := Command{Name: "serve", Flags: settings.flagSet()}
	if err := command.Flags.Parse(args); err != nil {
		return nil, err
	}
	file, err := parseFile("c.yaml", []byte(data))
	if err != nil {
		return nil, err
	}
	if err := file.CheckKeys([]Command{command}); err != nil {
		return nil, err
	}
	return settings, file.Apply(command)
}

func TestShippedFileSpellsOutEveryDefault(t *testing.T) {
	data, err := os.ReadFile("../../../config.yaml")
	if err != nil {
		t.Fatal(err)
	}
	settings, err := load(string(data))
	if err != nil {
		t.Fatal(err)
	}
	for _, arg := range settings.Args() {
		if !slices.Contains(Default().Args(), arg) {
			t.Errorf("config.yaml has %s, which is not the default", arg)
		}
	}
	file, _ := parseFile("config.yaml", data)
	allFlags().VisitAll(func(flag *pflag.Flag) {
		if _, ok := file.find(flag.Name); !ok {
			t.Errorf("config.yaml lacks %s", flag.Name)
		}
	})
}

func TestFlagBeatsVariableBeatsFile(t *testing.T) {
	t.Setenv("PGFEEDBACK_DATA_DIR", "variable")
	t.Setenv("PGFEEDBACK_LOG_LEVEL", "warn")
	s, err := load("data_dir: file\nlog: {level: debug, format: json}\nlisten: [':1', /tmp/s]\nstore:\n  max_size: 1.5 GiB\n  hide_values: yes\n", "--data-dir=flag")
	if err != nil {
		t.Fatal(err)
	}
	if s.Observe.DataDir != "flag" || s.LogLevel != "warn" || s.LogFormat != "json" || !slices.Equal(s.Listen, []string{":1", "/tmp/s"}) ||
		s.Observe.MaxBytes != 3<<29 || !s.Observe.HideValues {
		t.Errorf("got %+v", s)
	}
	again, err := FromArgs(s.Args())
	if err != nil || !slices.Equal(again.Args(), s.Args()) || !again.Observe.HideValues {
		t.Errorf("the learner would get %v, %v", again.Args(), err)
	}
}

func TestAMisspeltVariableIsAnError(t *testing.T) {
	// Kubernetes sets these for a service of our name.
	t.Setenv("PGFEEDBACK_SERVICE_HOST", "10.0.0.1")
	t.Setenv("PGFEEDBACK_PORT_6432_TCP_ADDR", "10.0.0.1")
	t.Setenv("PGFEEDBACK_SERVE_LOG_LEVEL", "warn")
	if _, err := load(""); err != nil {
		t.Fatal(err)
	}
	t.Setenv("PGFEEDBACK_STORE_HIDE_VALUE", "s3cret")
	_, err := load("")
	if err == nil || !strings.Contains(err.Error(), "did you mean PGFEEDBACK_STORE_HIDE_VALUES?") || strings.Contains(err.Error(), "s3cret") {
		t.Errorf("got %v", err)
	}
}

func TestTheUpstreamIsNoSandbox(t *testing.T) {
	for sandbox, refused := range map[string]bool{"host=db user=owner dbname=shop": true, "postgres://db/clone": false, "postgres://db:5433/shop": false} {
		s, err := load("", "--upstream=postgres://observer@db/shop", "--sandbox="+sandbox)
		if err != nil {
			t.Fatal(err)
		}
		if err := s.Validate(); (err != nil) != refused {
			t.Errorf("%s: got %v", sandbox, err)
		}
	}
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	const clean = "drain_timeout: 7s\nlog:\n  level: warn\ntls:\n  # cert: x\n"
	wide := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(clean)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for _, data := range []string{
		clean, "\ufeff" + clean, strings.ReplaceAll(clean, "\n", "\r\n"), string(wide), "---\n" + clean + "---\n",
		strings.ReplaceAll(clean, ": ", ":\t"), "Drain-Timeout: '7 s'\nlog.level: WARN",
	} {
		if s, err := load(data); err != nil || s.DrainTimeout != 7*time.Second || s.LogLevel != "warn" {
			t.Errorf("%q: %v", data, err)
		}
	}
}

func TestErrorsNameTheLineAndTheRemedy(t *testing.T) {
	for data, want := range map[string]string{
		"\nlisen: :1":                      `line 2: unknown key "lisen"; did you mean listen?`,
		"store:\n  max_sise: 1MB":          `line 2: unknown key "store.max_sise"; did you mean store.max_size?`,
		"observer:\n\n  timeout: 5":        "line 3: observer.timeout: bad value: use a duration with its unit",
		"observer:\n  budget: 0,5":         "line 2: observer.budget: bad value: use a number",
		"limits:\n  connections: 1.5":      "use a whole number",
		"store:\n  max_size: lots":         "use a size",
		"learning: maybe":                  "line 1: learning: use true or false",
		"log:\n\tlevel: warn":              "line 2: indented with a tab",
		"http:\u00a0:1\nlisten: :2":        "line 1: a no-break space",
		"```yaml\nhttp: :1\n```":           "line 1: a Markdown fence",
		"log: warn":                        "line 1: log is a section",
		"http: :1\nhttp: :2":               "line 2: http is set on line 1 already",
		"data_dir: [a, b]":                 "one value",
		"listen: 6432":                     "use host:port",
		"data_dir: “x”":                    "typographic quotes",
		"data_dir:x":                       "space after the colon",
		"model:\n  synopsis: cubic":        "use one of spline-optimal",
		"upstream: postgres://u:s3cret@[h": "line 1: upstream: bad value: not a valid connection string",
	} {
		if _, err := load(data); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%q: got %v, want %q", data, err, want)
		}
	}
}

func FuzzFile(f *testing.F) {
	f.Add("a: &x [1]\nlisten: *x\nstore: {max_size: 1e3kb}")
	f.Add("store:\n  max_size: İB")
	f.Fuzz(func(t *testing.T, data string) {
		settings, err := load(data)
		if err != nil {
			return
		}
		if _, err := FromArgs(settings.Args()); err != nil {
			t.Errorf("the learner cannot read what serve accepted: %v", err)
		}
	})
}
