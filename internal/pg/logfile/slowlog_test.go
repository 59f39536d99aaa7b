package logfile

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

// inShort gives an entry's query and values, and a star if it has a plan.
func inShort(e Entry) string {
	text := e.Query
	for _, value := range e.Parameters {
		if value == nil {
			value = new("NULL")
		}
		text += " <" + *value + ">"
	}
	if e.Plan != nil {
		text += " *"
	}
	return text
}

// testSlowLogs runs the same statements under each way of logging them. Each must give one entry.
func testSlowLogs(t *testing.T, db *pgtest.Database) {
	const simple = "SELECT count(*)\n\tFROM a WHERE s <> 'x\nDETAIL:  parameters: $1 = ''y'''"
	const bound = "SELECT id FROM a WHERE s = $1 OR s = $2"
	const write = "UPDATE a SET y = y WHERE id = $1"
	want := []string{
		simple, bound + " <it's\n\"x\"> <NULL>", bound + " <n2> <n3>", bound + " <n2> <n3>", write + " <5>", write + " <5>",
		"SELECT id FROM a WHERE x = $1 <4>", bound,
	}
	for name, settings := range map[string]string{
		"slow":                "SET log_min_duration_statement = 0",
		"pairs":               "SET log_statement = 'all'; SET log_duration = on",
		"slow and explained":  "SET log_min_duration_statement = 0; SET auto_explain.log_min_duration = 0",
		"pairs and explained": "SET log_statement = 'all'; SET log_min_duration_statement = 0; SET auto_explain.log_min_duration = 0",
	} {
		t.Run(name, func(t *testing.T) {
			logs := logsOf(t, db)
			conn := pgtest.Connect(t, db.URL())
			exec := func(query string, values ...any) {
				_, err := conn.Exec(t.Context(), query, append([]any{pgx.QueryExecModeCacheStatement}, values...)...)
				check(t, err)
			}
			conn.Run(settings, simple)
			exec(bound, "it's\n\"x\"", nil)
			conn.Run("BEGIN")
			for range 2 {
				exec(bound, "n2", "n3")
			}
			for range 2 {
				exec(write, 5)
			}
			conn.Run("COMMIT", "PREPARE q (int) AS SELECT id FROM a WHERE x = $1", "EXECUTE q (4)", "SET log_parameter_max_length = 4")
			if db.Server.Major() >= 16 {
				conn.Run("SET auto_explain.log_parameter_max_length = 4")
			}
			exec(bound, "much too long", "n1")
			conn.Run("RESET ALL")
			for extension, text := range logs() {
				entries, summary := readAll(t, text)
				var got []string
				for _, e := range entries {
					short, planned := strings.CutSuffix(inShort(e), " *")
					got = append(got, short)
					if !e.Ran || e.Duration <= 0 || e.Database != db.Name || planned != strings.Contains(name, "explained") {
						t.Errorf("%s: %+v", extension, e)
					}
				}
				if !slices.Equal(got, want) || summary.LostValues != 1 || len(summary.Skipped) != 1 {
					t.Errorf("%s: got %q, want %q; %+v", extension, got, want, summary)
				}
			}
		})
	}
}

func TestTheMessagesOfAnExecutionMakeOneEntry(t *testing.T) {
	const query = "SELECT * FROM t WHERE a = $1"
	say := func(pid int, text string) string {
		return fmt.Sprintf("2026-03-01 12:00:00.250 UTC [%d] %s\n", pid, text)
	}
	step := func(pid int, ms, label, value string) string {
		return say(pid, "LOG:  duration: "+ms+" ms  "+label+" s1: "+query) + say(pid, "DETAIL:  Parameters: $1 = '"+value+"'")
	}
	planned := func(pid int, ms string) string {
		return say(pid, "LOG:  duration: "+ms+" ms  plan:\n\tQuery Text: "+query+"\n\tSeq Scan on t  (cost=0.00..1.00 rows=1 width=4)")
	}
	for _, c := range []struct{ name, log, want string }{
		{"the steps add up", say(1, "LOG:  duration: 1 ms  parse s1: "+query) + step(1, "2", "bind", "a") + step(2, "9", "execute", "b") +
			step(1, "4", "execute", "a") + step(1, "8", "execute fetch from", "a"), "9ms <b>|15ms <a>"},
		{"only the bind was slow", step(1, "2", "bind", "a") + step(1, "4", "execute", "b"), "2ms <a>|4ms <b>"},
		{"a parse is no execution", say(1, "LOG:  duration: 1 ms  parse s1: "+query) + step(2, "4", "execute", "b"), "4ms <b>"},
		{"another backend's plan", step(1, "4", "execute", "a") + planned(2, "3"), "4ms <a>|3ms *"},
		{"a plan that took longer", step(1, "4", "execute", "a") + planned(1, "50") + step(1, "51", "execute", "b"), "4ms <a>|51ms <b> *"},
		{"a function's plan", planned(1, "3") + say(1, `CONTEXT:  SQL statement "x"`) + step(1, "4", "execute", "a"), "3ms * nested|4ms <a>"},
		{"a duration long after", say(1, "LOG:  execute s1: "+query) + "2026-03-01 12:09:00.250 UTC [1] LOG:  duration: 7 ms\n", "0s"},
		{"a long wait", say(1, "LOG:  execute s1: "+query) + strings.Repeat(say(2, "LOG:  duration: 1 ms"), 3*roundMessages) + say(1, "LOG:  duration: 7 ms"), "7ms"},
	} {
		entries, _ := readAll(t, c.log)
		var got []string
		for _, e := range entries {
			text := e.Duration.String() + strings.TrimPrefix(inShort(e), query)
			if e.Nested {
				text += " nested"
			}
			got = append(got, text)
		}
		if strings.Join(got, "|") != c.want {
			t.Errorf("%s: got %q, want %s", c.name, got, c.want)
		}
	}
	first, _ := readAll(t, step(1, "4", "execute", "a"))
	if grown, _ := readAll(t, step(1, "4", "execute", "a")+planned(1, "3")); len(grown) != 1 || grown[0].ID != first[0].ID {
		t.Errorf("a log that has grown by the plan would count it again: %+v", grown)
	}
	entries, summary := readAll(t, say(1, "LOG:  duration: 1 ms  statement: BEGIN; TABLE t; COMMIT")+say(1, "LOG:  duration: 1 ms  statement: TABLE t; TABLE u"))
	if len(entries) != 1 || entries[0].Query != "TABLE t" || summary.Skipped[Several].Count != 1 {
		t.Errorf("several statements in one message give %+v", summary)
	}
}
