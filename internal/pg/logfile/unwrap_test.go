package logfile

import (
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"html"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// eachLine rewrites the lines of a text, which it numbers from 1.
func eachLine(text string, rewrite func(n int, line string) string) string {
	var out strings.Builder
	for i, line := range strings.Split(withoutNewline(text), "\n") {
		out.WriteString(rewrite(i+1, line) + "\n")
	}
	return out.String()
}

func prefixed(prefix, text string) string {
	return eachLine(text, func(_ int, line string) string { return prefix + line })
}

// formatted gives a format each line's number and then its text.
func formatted(format string) func(string) string {
	return func(text string) string {
		return eachLine(text, func(n int, line string) string { return fmt.Sprintf(format, n, line) })
	}
}

func quoted(text string) string {
	encoded, _ := json.Marshal(text)
	return string(encoded)
}

func inJSON(format string) func(string) string {
	return func(text string) string {
		return eachLine(text, func(_ int, line string) string { return fmt.Sprintf(format, quoted(line)) })
	}
}

func dockerJSON(text string) string {
	return eachLine(text, func(_ int, line string) string {
		const format = `{"log":%s,"stream":"stderr","time":"2026-03-01T12:00:00.3Z"}`
		if half := strings.Index(line, "actual"); half > 0 {
			return fmt.Sprintf(format+"\n"+format, quoted(line[:half]), quoted(line[half:]+"\n"))
		}
		return fmt.Sprintf(format, quoted(line+"\n"))
	})
}

func inCSV(separator rune, rows ...[]string) string {
	var out strings.Builder
	w := csv.NewWriter(&out)
	w.Comma = separator
	_ = w.WriteAll(rows)
	return out.String()
}

func brokenAt(width int, mark string) func(string) string {
	return func(text string) string {
		return eachLine(text, func(_ int, line string) string {
			var pieces []string
			for piece := range slices.Chunk([]rune(line), width) {
				pieces = append(pieces, string(piece))
			}
			return strings.Join(pieces, mark+"\n")
		})
	}
}

func wordWrapped(width int) func(string) string {
	return func(text string) string {
		return eachLine(text, func(_ int, line string) (out string) {
			for len(line) > width {
				at := strings.LastIndexByte(line[:width+1], ' ')
				out += strings.TrimRight(line[:at], " ") + "\n"
				line = line[at+1:]
			}
			return out + line
		})
	}
}

// carriers wrap any text, and so each other too.
var carriers = map[string]func(string) string{
	"compose":           func(text string) string { return prefixed("db-1  | ", text) },
	"docker timestamps": formatted("2026-03-01T12:00:00.%09dZ %s"),
	"docker json-file":  dockerJSON,
	"kubectl":           func(text string) string { return prefixed("[pod/pg-0/postgres] ", text) },
	"container runtime": formatted("2026-03-01T12:00:00.%dZ stderr F %s"),
	"journald":          formatted("Mar 01 12:00:%02d db postgres[77]: %s"),
	"journald JSON":     inJSON(`{"__REALTIME_TIMESTAMP":"1772366400250000","_PID":"77","MESSAGE":%s}`),
	"a shipper":         inJSON(`{"kubernetes":{"labels":["a"]},"event":{"original":%s},"n":null}`),
	"mail":              func(text string) string { return prefixed("> ", text) },
	"cat -n":            formatted("%6d\t%s"),
	"grep -n":           formatted("postgresql.log-%d-%s"),
}

const (
	slowStatement = debianPrefix + "LOG:  duration: 7.000 ms  execute <unnamed>: SELECT *\n\tFROM towns WHERE name = $1\n" +
		debianPrefix + "DETAIL:  parameters: $1 = 'it''s'\n"
	checkpoint = "2026-03-01 12:00:00.100 UTC [12] LOG:  checkpoint starting: time\n"
)

var (
	sampleLog     = checkpoint + logged(debianPrefix, sampleBody) + slowStatement
	samplePlan    = "Hash Join" + strings.SplitN(sampleBody, "Hash Join", 2)[1] + "\n"
	sampleMessage = "duration: 12.345 ms  plan:\n" + sampleBody
)

// checkSame compares all but the IDs.
func checkSame(t *testing.T, name, text, original string) {
	t.Helper()
	want, _ := readAll(t, original)
	got, summary, err := read(strings.NewReader(text), Options{})
	for i := range min(len(got), len(want)) {
		got[i].ID = want[i].ID
	}
	if err != nil || len(want) == 0 || len(summary.Skipped) > 0 || !reflect.DeepEqual(got, want) {
		t.Errorf("%s: %v, %+v\ngot  %.300s\nwant %.300s\nfrom\n%.600s", name, err, summary, encoded(got), encoded(want), text)
	}
}

func encoded(entries []Entry) []byte {
	text, _ := json.Marshal(entries)
	return text
}

func TestCarriersWithinEachOther(t *testing.T) {
	names := slices.Sorted(maps.Keys(carriers))
	for kind, text := range map[string]string{
		"log": sampleLog, "plan": samplePlan, "jsonlog": jsonLine(sampleMessage), "csvlog": csvRecord(sampleMessage),
	} {
		for _, inner := range names {
			checkSame(t, kind+" in "+inner, carriers[inner](text), text)
			for _, outer := range names {
				if outer != inner {
					checkSame(t, kind+" in "+inner+" in "+outer, carriers[outer](carriers[inner](text)), text)
				}
			}
		}
	}
}

func TestWrappedLogs(t *testing.T) {
	messages := strings.Split(withoutNewline(strings.ReplaceAll(sampleLog, "\n\t", "\x00")), "\n")
	each := func(further, format string, encode func(string) string) (out []string) {
		for i, m := range messages {
			out = append(out, fmt.Sprintf(format, i, encode(strings.ReplaceAll(m, "\x00", further))))
		}
		return out
	}
	lines := func(lines []string) string { return strings.Join(lines, "\n") + "\n" }
	rows := [][]string{{"@timestamp", "@message"}}
	for _, m := range messages {
		rows = append(rows, []string{"2026-03-01 12:00:00.250", strings.ReplaceAll(m, "\x00", "\n\t")})
	}
	newestFirst := each("\n", `{"timestamp":"2026-03-01T12:00:0%dZ","textPayload":%s}`, quoted)
	slices.Reverse(newestFirst)
	spaced := strings.ReplaceAll(sampleLog, "\t", "        ")
	late := strings.Repeat(checkpoint, headBytes/len(checkpoint)) + sampleLog
	for name, text := range map[string]string{
		"tabs as spaces":     spaced,
		"no-break spaces":    strings.ReplaceAll(sampleLog, "  (cost", "\u00a0\u00a0(cost"),
		"tabs lost":          strings.ReplaceAll(sampleLog, "\t", ""),
		"journalctl":         carriers["journald"](spaced),
		"colours":            strings.ReplaceAll(sampleLog, "plan:", "\x1b[01;31m\x1b[Kplan:\x1b[m\x1b[K"),
		"Heroku":             formatted("2026-03-01T12:00:00+00:00 app[postgres.77]: [RED] [7-%d] %s")(sampleLog),
		"rsyslog":            formatted("Mar  1 12:00:00 db postgres[77]: [7-%d] %s")(strings.ReplaceAll(sampleLog, "\t", "#011")),
		"syslog, not split":  lines(each("#012#011", "Mar  1 12:00:00 db postgres[77]: [%d] %s", strings.Clone)),
		"logfmt":             lines(each("\n\t", "level=info n=%d msg=%s pod=pg", strconv.Quote)),
		"CloudWatch":         "{\n \"events\": [\n" + strings.Join(each("\n\t", "  {\n   \"eventId\": \"%d\",\n   \"message\": %s\n  }", quoted), ",\n") + "\n ]\n}\n",
		"CloudWatch, rows":   `{"results":[` + strings.Join(each("\n\t", `["%d",%s]`, quoted), ",") + "]}",
		"Cloud SQL":          "[" + strings.Join(newestFirst, ",") + "]",
		"logfmt by line":     eachLine(sampleLog, func(_ int, line string) string { return "level=info msg=" + strconv.Quote(line) + " pod=pg" }),
		"CSV by line":        "Date,Content\n" + eachLine(sampleLog, func(_ int, line string) string { return withoutNewline(inCSV(',', []string{"1", line})) }),
		"CSV":                inCSV(',', rows...),
		"CSV with a title":   "Export\n" + inCSV(';', rows...),
		"a terminal":         brokenAt(100, "")(sampleLog),
		"a grid":             eachLine(spaced, func(_ int, line string) string { return fmt.Sprintf("| %-140s |", line) }),
		"HTML":               "<pre>\n" + html.EscapeString(sampleLog) + "</pre>\n",
		"late prefix":        carriers["docker timestamps"](late),
		"late, with spaces":  carriers["journald"](strings.ReplaceAll(late, "\t", "        ")),
		"a runtime's pieces": strings.ReplaceAll(carriers["container runtime"](sampleLog), "F \tHash J", "P \tHash \n2026-03-01T12:00:00.3Z stderr F J"),
		"other containers": eachLine(sampleLog, func(_ int, line string) string {
			return "db-1   | " + line + "\nweb-1  | INFO:  a request\nweb-1  | \tat Main.java"
		}),
	} {
		checkSame(t, name, text, sampleLog)
	}
}

func TestRecordsWithFields(t *testing.T) {
	const clock = "2026-03-01 12:00:00.250 UTC"
	want := logged(clock+" [77] user=app,db=shop,app=psql ", sampleBody)
	fields, err := csv.NewReader(strings.NewReader(csvRecord(sampleMessage))).Read()
	check(t, err)
	record := `{"log_time":"` + clock + `","user_name":"app","database_name":"shop","process_id":"77",` +
		`"error_severity":"LOG","message":` + quoted(sampleMessage) + `,"application_name":"psql"}`
	for name, text := range map[string]string{
		"CloudNativePG": `{"level":"info","msg":"Starting"}` + "\n" + `{"ts":1.7e9,"logger":"postgres","msg":"record","record":` + record + "}\n",
		"indented":      strings.NewReplacer(`{"`, "{\n  \"", `","`, "\",\n  \"", `"}`, "\"\n}").Replace(record),
		"after damage":  `{"log_time":"2026` + "\n" + record,
		"Azure": `{"records":[{"time":"2026-03-01T12:00:09Z","properties":{"errorLevel":"LOG","processId":77,"message":` +
			quoted(clock+"-65e1c3a0.4d-user=app,db=shop,app=psql LOG:  "+sampleMessage) + "}}]}",
		"as a warning":    strings.Replace(csvRecord(sampleMessage), "LOG,00000", "WARNING,01000", 1),
		"fewest quotes":   inCSV(',', fields),
		"with semicolons": inCSV(';', fields),
		"named columns": inCSV(',', []string{"Message", "log_time", "user_name", "database_name", "application_name"},
			[]string{sampleMessage, clock, "app", "shop", "psql"}),
	} {
		checkSame(t, name, text, want)
	}
}

func TestValuesStayWithTheirProcess(t *testing.T) {
	const format = "2026-03-01 12:00:00.250 UTC [%d] %s\n"
	const statement = "LOG:  duration: 1.000 ms  execute s: SELECT $1 FROM t"
	log := fmt.Sprintf(format+format+format+format, 1, statement, 2, statement, 1, "DETAIL:  parameters: $1 = 'a'", 2, "DETAIL:  parameters: $1 = 'b'")
	entries, _ := readAll(t, inJSON(`{"textPayload":%s}`)(log))
	if len(entries) != 2 || inShort(entries[0]) != "SELECT $1 FROM t <a>" || inShort(entries[1]) != "SELECT $1 FROM t <b>" {
		t.Errorf("got %s", encoded(entries))
	}
}

func TestWrappedPlans(t *testing.T) {
	wrappers := map[string]func(string) string{
		"single quotes": formatted("%.0[2]s'%[2]s'"),
		"tuples":        inJSON("(%s,)"),
		"rows":          func(text string) string { return "[" + inJSON(`{"QUERY PLAN": %s},`)(text) + "{}]" },
		"a list":        func(text string) string { return "[" + strings.ReplaceAll(inJSON(`(%s,), `)(text), "\n", "") + "]" },
		"objects": func(text string) string {
			return "[\n" + formatted("%.0[2]s  {\n    'QUERY PLAN': \"%[2]s\"\n  },")(text) + "]"
		},
		"a cell":           func(text string) string { return inCSV(',', []string{"query", "plan"}, []string{"q1", text}) },
		"notices":          func(text string) string { return prefixed("psql:a.sql:7: NOTICE:  ", text) },
		"typography":       strings.NewReplacer("->", "→", "'", "’").Replace,
		"quoted-printable": strings.NewReplacer("=", "=3D", "ö", "=C3=B6", "actual", "act=\nual").Replace,
		"one string":       strconv.Quote,
		"first quote":      func(text string) string { return formatted(`%.0[2]s"%[2]s"`)(text)[1:] },
		"right border":     formatted("%-120[2]s|"),
		"numbered grid":    formatted("| %d | %-120s |"),
		"numbered CSV":     formatted(`%d,"%s"`),
		"expanded":         formatted("* Record %d\nQUERY PLAN %s"),
		"comment":          func(text string) string { return prefixed("-- ", text) },
		"quoted twice":     func(text string) string { return prefixed("> > ", text) },
		"a logger":         formatted("D, [2026-03-01T12:00:00.%06d #41] DEBUG -- : %s"),
		"HTML":             func(text string) string { return strings.ReplaceAll(html.EscapeString(text), "\n", "<br>") },
		"tabs":             func(text string) string { return strings.ReplaceAll(text, "\n        ", "\n\t") },
		"a branch":         func(text string) string { return "  ->  " + prefixed("      ", text)[6:] },
		"wrapped, quoted":  func(text string) string { return prefixed("> ", wordWrapped(70)(text)) },
	}
	for width := 45; width < 110; width++ {
		wrappers[fmt.Sprint("a terminal of ", width)] = brokenAt(width, "")
		wrappers[fmt.Sprint("marked at ", width)] = brokenAt(width, ".")
		wrappers[fmt.Sprint("mail of ", width)] = wordWrapped(width)
	}
	for name, wrap := range wrappers {
		checkSame(t, name, wrap(samplePlan), samplePlan)
	}
	entries, _ := readAll(t, samplePlan)
	checkSame(t, "a driver's JSON", `[{"QUERY PLAN":[`+string(entries[0].Plan)+`]}]`, string(entries[0].Plan))
	for _, typed := range []string{
		"dba@db:5433 shop=# EXPLAIN ANALYZE SELECT *\ndba@db:5433 shop-# FROM v;\n" + samplePlan,
		"[7] shop> CREATE TABLE t AS TABLE u;\nSELECT 20\nTime: 1.2 ms\n[7] shop> explain analyze SELECT *\nFROM v;\n" + samplePlan,
		"SELECT *\nFROM v;\n" + prefixed("-- ", samplePlan),
	} {
		checkSame(t, "with its query", typed, "SELECT *\nFROM v;\n"+samplePlan)
	}
}

func TestWhatCannotBeRecoveredIsNamed(t *testing.T) {
	for text, want := range map[string]Reason{
		eachLine(samplePlan, func(_ int, line string) string { return strings.TrimSpace(line) }): IndentLost,
		"- Plan: \n    Node Type: \"Result\"\n":                                                  OtherFormat,
		"<explain xmlns=\"x\">\n  <Node-Type>Result</Node-Type>\n":                               OtherFormat,
		strings.Replace(samplePlan, "width=20", "wid", 1):                                        StrayNode,
		strings.ReplaceAll(logged(debianPrefix, sampleBody), "\n\t", " "):                        JoinedLines,
		strings.Replace(logged(debianPrefix, sampleBody), "t.name", "t.na\nme", 1):               BrokenLines,
		debianPrefix + "LOG:  Dauer: 1.250 ms  Anweisung: SELECT 1 FROM t\n":                     Translated,
	} {
		if entries, summary, err := read(strings.NewReader(text), Options{}); len(entries) > 0 || summary.Skipped[want].Count != 1 {
			t.Errorf("%+v, %v; want one %s from\n%s", summary, err, want, text)
		}
	}
	if entries, summary := readAll(t, "TABLE a;\nTABLE b;\n"+prefixed("-- ", samplePlan)); len(entries) != 2 || summary.Skipped[InComment] != (Skips{1, 3}) {
		t.Errorf("a script with one plan gives %+v", summary)
	}
	cut := eachLine(samplePlan, func(_ int, line string) string { return line[:min(len(line), 40)] })
	if _, _, err := read(strings.NewReader(cut), Options{}); !errors.Is(err, ErrMangledPlan) {
		t.Errorf("a plan that was cut on the right gives %v", err)
	}
}

// A client must not be able to change how the rest of a log is read.
func TestAStatementIsNoWrapping(t *testing.T) {
	for name, wrap := range carriers {
		for _, text := range []string{wrap(sampleLog), html.EscapeString(samplePlan), strconv.Quote(sampleMessage), "a #011 b #012#011", wordWrapped(60)(samplePlan)} {
			statement := "SELECT $$" + text + "$$ FROM t"
			log := debianPrefix + "LOG:  duration: 1.000 ms  statement: " + strings.ReplaceAll(statement, "\n", "\n\t") + "\n" + sampleLog
			if entries, summary := readAll(t, log); len(entries) != 3 || entries[0].Query != statement || summary.Wrappings != nil {
				t.Fatalf("%s: %+v from\n%s", name, summary, log)
			}
		}
	}
}

// FuzzWrappings mutates the inner text, so that the wrapping around it stays whole, or else the wrapped one.
func FuzzWrappings(f *testing.F) {
	names := slices.Sorted(maps.Keys(carriers))
	for i, name := range names {
		f.Add(sampleLog, uint8(i))
		f.Add(carriers[name](samplePlan), uint8(len(names)))
	}
	for _, text := range []string{wordWrapped(60)(samplePlan), inJSON("(%s,)")(samplePlan), inCSV(';', []string{"1", sampleLog})} {
		f.Add(text, uint8(len(names)))
	}
	f.Fuzz(func(t *testing.T, text string, carrier uint8) {
		if int(carrier) < len(names) {
			text = carriers[names[carrier]](text)
		}
		entries, _, _ := read(strings.NewReader(text), Options{})
		for _, e := range entries {
			if e.Plan != nil {
				check(t, planOf(t, e).Validate())
			}
		}
	})
}
