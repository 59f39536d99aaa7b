package logfile

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(in io.Reader, opts Options) (entries []Entry, summary Summary, err error) {
	summary, err = Read(context.Background(), in, opts, func(batch []Entry) error {
		entries = append(entries, batch...)
		return nil
	})
	return entries, summary, err
}

func withoutNewline(line string) string { return strings.TrimSuffix(line, "\n") }

func readAll(t testing.TB, text string) ([]Entry, Summary) {
	t.Helper()
	entries, summary, err := read(strings.NewReader(text), Options{})
	check(t, err)
	return entries, summary
}

func planOf(t testing.TB, e Entry) *plan.Plan {
	t.Helper()
	p, err := plan.ParseJSON(e.Plan)
	check(t, err)
	return p
}

func firstTable(t testing.TB, e Entry) string {
	t.Helper()
	for node := range planOf(t, e).Root.All() {
		if node.Relation != "" {
			return node.Relation
		}
	}
	return ""
}

const (
	debianPrefix = "2026-03-01 12:00:00.250 UTC [77] app@shop "
	sampleQuery  = "SELECT * FROM orders o JOIN towns t USING (zip)\nWHERE t.name = 'Köln'"
	sampleBody   = "Query Text: " + sampleQuery + `
Hash Join  (cost=1.04..30.50 rows=3 width=20) (actual time=0.020..12.250 rows=800 loops=1)
  Hash Cond: (o.zip = t.zip)
  ->  Seq Scan on orders o  (cost=0.00..20.00 rows=1000 width=12) (actual time=0.005..0.100 rows=1000 loops=1)
  ->  Hash  (cost=1.03..1.03 rows=1 width=8) (actual time=0.008..0.009 rows=2 loops=1)
        ->  Seq Scan on towns t  (cost=0.00..1.03 rows=1 width=8) (actual time=0.003..0.004 rows=2 loops=1)
              Filter: (name = 'Köln'::text)`
)

func logged(prefix, body string) string {
	return prefix + "LOG:  duration: 12.345 ms  plan:\n\t" + strings.ReplaceAll(body, "\n", "\n\t") + "\n"
}

func TestAnEntryOfALog(t *testing.T) {
	entries, summary := readAll(t, "\t  ->  the end of an earlier entry\n"+logged(debianPrefix, sampleBody)+
		debianPrefix+"LOG:  duration: 1.0 ms  statement: SELECT 'LOG:  duration: 1.0 ms  plan:\n\t'\n")
	if len(entries) != 2 || summary.Format != Stderr || summary.Unplanned != 1 {
		t.Fatalf("%+v", summary)
	}
	e := entries[0]
	root := planOf(t, e).Root
	if e.Query != sampleQuery || e.Duration != 12345*time.Microsecond || root.StartupMS != 0.02 || root.TotalMS != 12.25 || root.ActualRows != 800 {
		t.Errorf("%+v with %s", e, e.Plan)
	}
}

func TestPrefixes(t *testing.T) {
	for _, c := range []struct{ setting, prefix, want string }{
		{"", "", "00:00:00 @ "},
		{"", "2026-03-01 12:00:00.250 UTC [77] ", "12:00:00.25 @ "},
		{"", "2026-03-01 13:00:00.250 CET [77] app@shop ", "12:00:00.25 app@shop "},
		{"", "2026-03-01 12:00:00 UTC:10.0.0.7(5123):me@corp.example@shop:[77]:", "12:00:00 me@corp.example@shop "},
		{"", "2026-03-01 12:00:00 UTC:[local]:app@shop:[77]:", "12:00:00 app@shop "},
		{"", "2026-03-01 15:00:00 +03 [77]: user=app,db=shop,app=Rails console,client=::1 ", "12:00:00 app@shop Rails console"},
		{"", "2026-03-01 12:00:00.250 UTC [77]: [3-1] db=shop,user=app ", "12:00:00.25 app@shop "},
		{"", "2026-03-01 12:00:00 UTC-65e1c3a0.4d-", "12:00:00 @ "},
		{"", "1772366400.250 [unknown]@[unknown] ", "12:00:00.25 @ "},
		{"", "2026-03-01 12:00:00 UTC [user=app,db=shop,app=web] ", "12:00:00 app@shop web"},
		{"", "2026-03-01 12:00:00 UTC [user=[unknown],db=shop,app=[unknown]] ", "12:00:00 @shop "},
		{"", "2026-03-01 12:00:00 UTC[77]: [3-1] user=app,db=shop ", "12:00:00 app@shop "},
		{"", ` sql_error_code = 00000 time_ms = "2026-03-01 12:00:00.250 UTC" database="shop" user="app" application_name="jobs [1, 2]" `, "12:00:00.25 app@shop jobs [1, 2]"},
		{"%m|%d|%-8u|%a|", "2026-03-01 17:30:00.250 +0530|my shop|app     |a:  b|", "12:00:00.25 app@my shop a:  b"},
		{"%p %q%d/%u ", "77 shop/app ", "00:00:00 app@shop "},
	} {
		var opts Options
		if c.setting != "" {
			opts.Prefix, _ = ParsePrefix(c.setting)
		}
		entries, _, err := read(strings.NewReader(logged(c.prefix, sampleBody)), opts)
		if err != nil || len(entries) != 1 {
			t.Fatalf("%q: %d entries, %v", c.prefix, len(entries), err)
		}
		e := entries[0]
		if got := fmt.Sprintf("%s %s@%s %s", e.Time.Format("15:04:05.999"), e.User, e.Database, e.Application); got != c.want {
			t.Errorf("%q gives %q, want %q", c.prefix, got, c.want)
		}
	}
	wrong, _ := ParsePrefix("%p ")
	if _, _, err := read(strings.NewReader(logged(debianPrefix, sampleBody)), Options{Prefix: wrong}); !errors.Is(err, ErrPrefix) {
		t.Errorf("a prefix that does not fit gives %v", err)
	}
}

func zipped(text string) string {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = io.WriteString(w, text)
	_ = w.Close()
	return packed.String()
}

func TestEncodingsGiveTheSameEntries(t *testing.T) {
	log := strings.Repeat(logged(debianPrefix, sampleBody), 3)
	want, _ := readAll(t, log)
	if want[0].ID == want[1].ID {
		t.Error("identical entries of one file must count apart")
	}
	crlf := strings.ReplaceAll(log, "\n", "\r\n")
	little, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(crlf)
	big, _ := unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewEncoder().String(log)
	for name, text := range map[string]string{
		"CRLF": crlf, "mark": "\uFEFF" + log, "UTF-16LE": little, "UTF-16BE": big, "gzip": zipped(log[:100]) + zipped(log[100:]),
		"gzip of UTF-16": zipped(little), "no last newline": strings.TrimSpace(log), "copytruncate": strings.Repeat("\x00", 5000) + log,
		"verbose": strings.ReplaceAll(log, "LOG:  ", "LOG:  00000: "), "Georgian": strings.ReplaceAll(log, "LOG:", "ჟურნალი:"),
		"Russian": strings.ReplaceAll(log, "LOG:", "СООБЩЕНИЕ:"),
	} {
		for _, in := range []io.Reader{strings.NewReader(text), iotest.OneByteReader(strings.NewReader(text))} {
			if got, _, err := read(in, Options{}); err != nil || !reflect.DeepEqual(got, want) {
				t.Errorf("%s: %d entries, %v", name, len(got), err)
			}
		}
	}
	packed := zipped(log)
	if got, _, err := read(strings.NewReader(packed[:len(packed)-6]), Options{}); !errors.Is(err, ErrDamaged) || len(got) != 3 {
		t.Errorf("a cut gzip file gives %d entries and %v", len(got), err)
	}
}

func TestAStrayRecordLeavesALogPlain(t *testing.T) {
	const stray = `2026-01-02 03:04:05.678 UTC,,,17,,6957.11,9,,2026-01-02 03:00:00 UTC,,0,LOG,00000,"parameter ""log_destination"" changed",,,,,,,,,"","postmaster",,0` + "\n"
	if entries, summary := readAll(t, stray+sampleLog); len(entries) == 0 || summary.Format != Stderr {
		t.Errorf("got %d entries: %+v", len(entries), summary)
	}
}

func TestBadEntriesLeaveTheirNeighbours(t *testing.T) {
	deep := "Query Text: SELECT 1"
	for depth := range plan.MaxDepth + 1 {
		deep += "\n" + strings.Repeat(" ", depth) + strings.Repeat("->  ", min(depth, 1)) + "Result  (cost=0.00..0.01 rows=1 width=4)"
	}
	beforeHash, _, _ := strings.Cut(sampleBody, "\n  ->  Hash")
	for body, want := range map[string]Reason{
		beforeHash: CutOff,
		sampleBody[:strings.LastIndex(sampleBody, "rows=2")]: CutOff,
		strings.TrimSuffix(sampleBody, "ln'::text)"):         CutOff,
		"Query Text: SELECT":                                 CutOff,
		`{"Plan": {"Node Type": "Limit", "Plans": [null]}}`:  CutOff,
		`{"Plan": {"Node Type": "Result", "Plan Rows": -1}}`: CutOff,
		strings.ReplaceAll(sampleBody, "ö", "\xf6"):          NotUTF8,
		sampleBody + strings.Repeat("x", 3*maxEntryBytes):    TooLarge,
		deep: TooDeep,
	} {
		good := logged(debianPrefix, sampleBody)
		entries, summary := readAll(t, good+logged(debianPrefix, body)+good)
		if len(entries) != 2 || summary.Skipped[want] != (Skips{1, 10}) {
			t.Errorf("%.80q: %+v, want one %s", body, summary, want)
		}
	}
}

func TestAGrowingLogKeepsItsIDs(t *testing.T) {
	log := logged(debianPrefix, sampleBody) + logged(strings.Replace(debianPrefix, "77", "78", 1), sampleBody)
	whole, _ := readAll(t, log)
	for end := len(log) / 2; end < len(log); end++ {
		entries, _ := readAll(t, log[:end])
		for i, e := range entries {
			if e.ID != whole[i].ID {
				t.Fatalf("cut at byte %d, entry %d has another ID", end, i)
			}
		}
	}
}

func TestSyslogWithMixedBackends(t *testing.T) {
	var records [3][]string
	for pid := range records {
		for i, line := range slices.Collect(strings.Lines(logged(debianPrefix, sampleBody))) {
			parts := []string{withoutNewline(line)}
			if at := strings.Index(line, " (actual"); at > 0 {
				parts = []string{line[:at], withoutNewline(line[at:])}
			}
			for _, part := range parts {
				records[pid] = append(records[pid], fmt.Sprintf("Mar  1 12:00:00 db postgres[%d]: [9-%d] %s\n", pid+1, i+1, strings.ReplaceAll(part, "\t", "#011")))
			}
		}
	}
	var log strings.Builder
	for i := range records[0] {
		log.WriteString(records[0][i] + records[1][i] + "Mar  1 12:00:00 db cron[5]: woke\n" + records[2][i])
	}
	want, _ := readAll(t, logged(debianPrefix, sampleBody))
	entries, summary := readAll(t, log.String())
	if len(entries) != 3 || summary.Format != Syslog {
		t.Fatalf("%+v", summary)
	}
	for _, e := range entries {
		if e.ID = want[0].ID; !reflect.DeepEqual(e, want[0]) {
			t.Errorf("got %+v, want %+v", e, want[0])
		}
	}
}

func TestAJSONLogThatWasWrittenAnew(t *testing.T) {
	message, err := json.Marshal("duration: 1 ms  plan:\n" + sampleBody)
	check(t, err)
	entries, summary := readAll(t, `{"dbname": "shop", "error_severity": "LOG", "message": `+string(message)+"}\n")
	if len(entries) != 1 || entries[0].Database != "shop" || entries[0].Query != sampleQuery {
		t.Errorf("%+v", summary)
	}
}

func TestAPipeThatNeverEnds(t *testing.T) {
	in, out := io.Pipe()
	defer out.Close()
	go func() { _, _ = io.WriteString(out, logged(debianPrefix, sampleBody)) }()
	ctx, cancel := context.WithCancel(t.Context())
	summary, err := Read(ctx, in, Options{}, func([]Entry) error { cancel(); return nil })
	if !errors.Is(err, context.Canceled) || summary.Entries != 1 {
		t.Errorf("%+v, %v", summary, err)
	}
}

// The files are psql's output for one statement, under the settings in their names.
func TestSavedPlans(t *testing.T) {
	files, _ := filepath.Glob("testdata/psql-*.txt")
	if len(files) == 0 {
		t.Fatal("no files")
	}
	for _, file := range files {
		text, err := os.ReadFile(file)
		check(t, err)
		entries, summary := readAll(t, string(text)+string(text))
		if len(entries) != 4 || summary.Format != Saved || len(summary.Skipped) > 0 {
			t.Errorf("%s: %+v", file, summary)
			continue
		}
		for _, e := range entries {
			scan := planOf(t, e).Root.Children[0]
			if scan.Filter != "((s <> 'a|b +'::text) AND (a = 1) AND (b = 1))" || scan.Rows != 8 || scan.ActualRows != 400 || e.Duration <= 0 ||
				strings.Contains(file, "echo") != (e.Query == "SELECT count(*) FROM pairs\nWHERE a = 1 AND b = 1 AND s <> 'a|b +'") {
				t.Errorf("%s: %q with %s", file, e.Query, e.Plan)
			}
		}
	}
}

func TestPastedPlans(t *testing.T) {
	_, text, _ := strings.Cut(sampleBody, "'Köln'\n")
	want, _ := readAll(t, text)
	for pasted, query := range map[string]string{
		strings.ReplaceAll(text, "\n", "\n "):                                   "",
		strings.ReplaceAll(text, "\n", "\n\n"):                                  "",
		strings.ReplaceAll(text, "  ", "\u00a0 "):                               "",
		"\"QUERY PLAN\"\n\"" + strings.ReplaceAll(text, "\n", "\"\n\"") + "\"":  "",
		"It's slow:\n```\nexplain (analyze) TABLE v;\n```\n" + text + "\nWhy?":  "TABLE v",
		"shop=# select 1;\nshop=# EXPLAIN ANALYZE\nshop-# TABLE v;\n" + text:    "TABLE v",
		"NOTICE:  hello\nTABLE v;\n" + text + "\n(6 rows)\n\nTime: 3.1 ms\n":    "TABLE v",
		"LOG:  duration: 12.3 ms  plan:\n" + sampleBody:                         sampleQuery,
		"    " + strings.ReplaceAll(logged(debianPrefix, sampleBody), "\t", ""): sampleQuery,
	} {
		entries, summary := readAll(t, pasted)
		if len(entries) != 1 || entries[0].Query != query || string(entries[0].Plan) != string(want[0].Plan) {
			t.Errorf("%+v, %q from\n%s", summary, fmt.Sprint(entries), pasted)
		}
	}
}

func TestUnreadableFiles(t *testing.T) {
	for text, want := range map[string]string{"id,name\n1,x\n": "neither", "\x28\xb5\x2f\xfdxx": "zstdcat", "---\ntextPayload: 'LOG:  duration:\n  1 ms'\n": "YAML"} {
		if _, _, err := read(strings.NewReader(text), Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v", text, err)
		}
	}
}

func TestStatements(t *testing.T) {
	whole := []string{
		"SELECT * FROM t WHERE a = 1", "SELECT *\nFROM t\nWHERE a = ';'\n  AND b = 2", "select\na,\nb\nfrom\nt\norder by\na",
		"SELECT 1 FROM t\nUNION ALL\nSELECT 2 FROM u", "WITH c AS (\nSELECT 1\n)\nSELECT * FROM c", "INSERT INTO t\nSELECT * FROM u",
		"UPDATE t\nSET a = 1\nWHERE b IN (\n  SELECT 1\n)", "SELECT $$\nSELECT;\n$$ FROM t\nFOR\nUPDATE", "DELETE FROM t -- all\n\nWHERE a",
		"EXPLAIN (ANALYZE)\nSELECT * FROM t", "SELECT * FROM t ORDER BY a DESC", "SELEC nonsense", "ANALYZE t",
	}
	random := rand.New(rand.NewPCG(1, 2))
	for range 300 {
		random.Shuffle(len(whole), func(i, j int) { whole[i], whole[j] = whole[j], whole[i] })
		separator := []string{"\n", ";\n", "; ", "\n\n-- it's a comment\n"}[random.IntN(4)]
		checkStatements(t, strings.Join(whole, separator), whole)
	}
	bad := []string{"SELECT * FROM", "SELECT (1", "SELECT 2", "SELECT 'x", "SELECT 3"}
	checkStatements(t, strings.Join(bad, "\n"), bad)
	checkStatements(t, "\u00a0SELECT\u00a0'\u00a0' FROM t\u00a0\n", []string{"SELECT  '\u00a0' FROM t"})
}

func checkStatements(t *testing.T, text string, want []string) {
	t.Helper()
	var got []string
	for _, statement := range Statements(text) {
		got = append(got, statement.Text)
	}
	if !slices.Equal(got, want) {
		t.Fatalf("got %q, want %q", got, want)
	}
}

func TestAScript(t *testing.T) {
	const script = "CREATE TABLE t (a text);\nCOPY t FROM stdin;\nselect it's\n\\.\nSELECT *\nFROM t;\n\\c other\nSET search_path TO app, 'B';\n" +
		"EXPLAIN ANALYZE SELECT 1 FROM u\nSELECT 2 FROM u;\nRESET search_path;\nDELETE FROM u"
	want := []string{"//SELECT *\nFROM t", `other/app, "B"/SELECT 1 FROM u`, `other/app, "B"/SELECT 2 FROM u`, "other//DELETE FROM u"}
	// With a long head, the rest reaches the reader a line at a time.
	for _, head := range []string{"", strings.Repeat("SET a = 1;\n", headBytes/10)} {
		entries, summary, err := read(io.MultiReader(strings.NewReader(head), iotest.OneByteReader(strings.NewReader(script))), Options{})
		check(t, err)
		var got []string
		for _, e := range entries {
			got = append(got, e.Database+"/"+e.Settings["search_path"]+"/"+e.Query)
		}
		if !slices.Equal(got, want) || summary.Skipped[NothingToPlan].Count != 2 {
			t.Errorf("got %q, want %q; %+v", got, want, summary)
		}
	}
}

func FuzzRead(f *testing.F) {
	files, _ := filepath.Glob("testdata/*.txt")
	for _, file := range files {
		text, _ := os.ReadFile(file)
		f.Add(string(text))
	}
	f.Add(logged(debianPrefix, sampleBody))
	f.Add("Mar  1 db postgres[1]: [9-1] LOG:  duration: 1 ms  plan:\nMar  1 db postgres[1]: [9-2] #011Result  (cost=0.00..0.01 rows=1 width=4)\n")
	f.Add(csvRecord("duration: 1 ms  plan:\n" + sampleBody))
	f.Add(jsonLine("duration: 1 ms  plan:\n" + sampleBody))
	f.Add("COPY t FROM stdin;\n1\n\\.\nPREPARE p (int) AS SELECT $1;\n\\c x\nSET a = 'b'")
	f.Fuzz(func(t *testing.T, text string) {
		entries, summary, _ := read(strings.NewReader(text), Options{})
		if len(entries) != summary.Entries {
			t.Fatalf("%d entries, %+v", len(entries), summary)
		}
		for _, e := range entries {
			if e.Plan != nil {
				check(t, planOf(t, e).Validate())
			}
		}
	})
}

func TestFilesThatSomebodyHasHandled(t *testing.T) {
	_, saved, _ := strings.Cut(sampleBody, "'Köln'\n")
	const scan = "->  Seq Scan on orders o  (cost=0.00..20.00 rows=1000 width=12) (actual time=0.005..0.100 rows=1000 loops=1)"
	const record = "2026-03-01 12:00:00.250 UTC,%s,77,,65e1c3a0.4d,1,,2026-03-01 12:00:00 UTC,,0,LOG,00000,%s,,,,,,,,,psql,client backend,,0\n"
	want, _ := readAll(t, saved)
	for name, text := range map[string]string{
		"colours":  strings.Replace(saved, scan, "\x1b[1;31m"+scan+"\x1b[0m", 1),
		"a remark": strings.Replace(saved, scan, scan+"  <-- it's this one (I think)", 1),
		"csvlog with the fewest quotes": fmt.Sprintf(record, ",", "checkpoint starting") +
			fmt.Sprintf(record, "app,shop", "\"duration: 12.345 ms  plan:\n"+sampleBody+`"`),
	} {
		got, summary := readAll(t, text)
		if len(got) != 1 || !reflect.DeepEqual(planOf(t, got[0]).Root, planOf(t, want[0]).Root) {
			t.Errorf("%s: %+v, %+v", name, got, summary)
		}
	}
}
