package main

import (
	"strings"
	"testing"

	"github.com/spf13/pflag"
)

func TestNoCommandRepeatsAPassword(t *testing.T) {
	t.Chdir(t.TempDir())
	commands := [][]string{nil, {"help"}, {"completion"}}
	for _, cmd := range allCommands(newRootCommand()) {
		commands = append(commands, strings.Fields(cmd.CommandPath())[1:])
	}
	for _, command := range commands {
		for _, args := range [][]string{
			{"postgres://u:hunter2@127.0.0.1:1/db"},
			{`postgresql://u:a"b/hunter2 @x@127.0.0.1:1/db`},
			{"postgres://127.0.0.1:1/db?password=hunter2&sslmode=disable"},
			{"host=127.0.0.1 port=1 password='a hunter2'"},
			{"-upstream=postgres://u:hunter2@127.0.0.1:1/db"},
			{"--upstream postgres://u:hunter2@127.0.0.1:1/db"},
		} {
			got := call(t, "", append(command, args...)...)
			if strings.Contains(got.stdout+got.stderr, "hunter2") || (got.code != exitUsage && strings.Join(command, "") != "completion") {
				t.Errorf("%v %v: exit %d: %s", command, args, got.code, got.stderr)
			}
		}
	}
	if got := call(t, "", "serve", "postgres://u:hunter2@127.0.0.1:1/db"); !strings.Contains(got.stderr, "put --upstream before it") {
		t.Errorf("no remedy in %q", got.stderr)
	}
	if got := call(t, "", "report", "--config", "postgres://u:hunter2@127.0.0.1:1/db"); !strings.Contains(got.stderr, "u:xxxxx@") {
		t.Errorf("the password is not masked in %q", got.stderr)
	}
}

func TestTheNearestFlagIsSuggested(t *testing.T) {
	for args, want := range map[string]string{
		"serve --upstraem x":       "; did you mean --upstream?",
		"serve -upstream x":        "; did you mean --upstream?",
		"serve --data_dir=x":       "; did you mean --data-dir?",
		"serve --hide-values":      "; did you mean --store-hide-values?",
		"check --reply x":          "; did you mean --replay?",
		"report --failon any":      "; did you mean --fail-on?",
		"serve --nothing-like-any": "unknown flag: --nothing-like-any\n",
	} {
		got := call(t, "", strings.Fields(args)...)
		if got.code != exitUsage || !strings.Contains(got.stderr, want) {
			t.Errorf("%s: got %+v, want %q", args, got, want)
		}
	}
}

func TestHelpOfServeHasEachFlagOnceUnderATopic(t *testing.T) {
	help := mustCall(t, "serve", "--help")
	newServeCommand().Flags().VisitAll(func(flag *pflag.Flag) {
		title := flagGroups[groupOf(flag)].title
		_, section, _ := strings.Cut(help, "\n"+title+":\n")
		section, _, _ = strings.Cut(section, "\n\n")
		line := "     --" + flag.Name + " "
		if !flag.Hidden && (title == "Others" || !strings.Contains(section, line) || strings.Count(help, line) != 1) {
			t.Errorf("--%s is not listed once, under a topic: it belongs to %q", flag.Name, title)
		}
	})
}
