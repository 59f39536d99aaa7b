package main

import (
	"archive/zip"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/learn/store"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

var addStore = flag.Bool("add-store", false, "write the fixture of the present store format; needs PostgreSQL 18")

const storedDatabase = "kept"

// holdings is what a store must yield: a part for each kind of thing in it.
type holdings struct {
	Observations []json.RawMessage `json:"observations"`
	Findings     []json.RawMessage `json:"findings"`
	Updates      []json.RawMessage `json:"lessons"`
	// Columns are those that the report can draw from the stored model.
	Columns []string `json:"columns"`
	// Queries are kept from format 2 on.
	Queries []heldQuery `json:"queries"`
}

type heldQuery struct {
	ID          string  `json:"id"`
	Query       string  `json:"query"`
	Role        string  `json:"role"`
	Application string  `json:"application"`
	Calls       uint64  `json:"calls"`
	TotalMS     float64 `json:"total_ms"`
	Status      string  `json:"status"`
}

func TestEveryStoreFormatOpens(t *testing.T) {
	fixture := func(format int) string { return filepath.Join("testdata", "stores", fmt.Sprint("format-", format)) }
	if *addStore {
		writeFixture(t, fixture(store.Format))
	}
	for format := 1; format <= store.Format; format++ {
		want, err := os.ReadFile(fixture(format) + ".json")
		if err != nil {
			t.Fatalf("%v: see Compatibility in docs/development.md", err)
		}
		if got := readHoldings(t, unpack(t, fixture(format)+".zip")); !hasAllOf(got, want) {
			t.Errorf("format %d yields\n%s", format, got)
		}
	}
}

// Format 1 made a query of each length of an IN list. The fixture holds findings on pairsTable
// for lists of two parameters, which is muted, of three, and of literals.
func TestFindingsOfFormat1KeepTheirIDsAndTheirTraffic(t *testing.T) {
	const database = "kept_lists"
	admin := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.AnyMajor))
	admin.Conn.Run("CREATE DATABASE " + database)
	s := &server{db: admin, upstream: admin.URL(), dataDir: unpack(t, filepath.Join("testdata", "stores", "format-1-lists.zip"))}
	t.Cleanup(func() { _, _ = admin.Conn.Exec(context.Background(), "DROP DATABASE "+database+" WITH (FORCE)") })
	pgtest.Connect(t, admin.Server.URL(database)).Run(pairsTable)
	s.start(t)
	conn := pgtest.Connect(t, strings.Replace(admin.URLVia(s.addr), admin.Name, database, 1))
	conn.Run("SELECT id FROM pairs WHERE a IN (3, 4, 5) AND b IN (3, 4, 5)")
	for length := 2; length <= 5; length++ {
		var params []string
		var args []any
		for i := range 2 * length {
			params = append(params, fmt.Sprint("$", i+1))
			args = append(args, i%length)
		}
		sql := fmt.Sprintf("SELECT id FROM pairs WHERE a IN (%s) AND b IN (%s) AND id > 0", strings.Join(params[:length], ", "), strings.Join(params[length:], ", "))
		if _, err := conn.Exec(t.Context(), sql, args...); err != nil {
			t.Fatal(err)
		}
	}
	got := map[string]string{}
	for _, finding := range s.reportNow("--state", "all").Findings {
		got[finding.ID] = fmt.Sprint(finding.State, " ", finding.Executions)
		if strings.HasSuffix(finding.Query, "($2 /*, ... */) AND id > $3") {
			got["other lengths"] = got[finding.ID]
			delete(got, finding.ID)
		}
	}
	want := map[string]string{"f45db2f19585c19a": "muted 2", "75eb7a427fb3fa00": "open 2", "86162a33739afbfd": "open 2", "other lengths": "open 2"}
	if !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func unpack(t *testing.T, file string) string {
	archive, err := zip.OpenReader(file)
	if err != nil {
		t.Fatal(err)
	}
	dir := t.TempDir()
	if err := errors.Join(os.CopyFS(dir, archive), archive.Close()); err != nil {
		t.Fatal(err)
	}
	return dir
}

func readHoldings(t *testing.T, dataDir string) []byte {
	ask := func(args ...string) string { return mustCall(t, append(args, "--data-dir", dataDir)...) }
	report := jsonLines[struct {
		Findings []json.RawMessage
		Queries  []heldQuery
	}](t, ask("report", "--format", "json", "--state", "all", "--values"))[0]
	text, err := json.MarshalIndent(holdings{
		Observations: jsonLines[json.RawMessage](t, ask("observations", "--format", "json", "--values")),
		Findings:     report.Findings,
		Queries:      report.Queries,
		Updates:      jsonLines[json.RawMessage](t, ask("teach", "--database", storedDatabase, "--log", "--format", "json")),
		Columns:      slices.Compact(regexp.MustCompile(`public\.\w+\.\w+`).FindAllString(ask("report", "--format", "html"), -1)),
	}, "", " ")
	if err != nil {
		t.Fatal(err)
	}
	return text
}

// hasAllOf compares JSON, and allows for fields that a later release has added.
func hasAllOf(got, want json.RawMessage) bool {
	var gotFields, wantFields map[string]json.RawMessage
	if json.Unmarshal(got, &gotFields) == nil && json.Unmarshal(want, &wantFields) == nil && wantFields != nil {
		return !slices.ContainsFunc(slices.Collect(maps.Keys(wantFields)), func(name string) bool { return !hasAllOf(gotFields[name], wantFields[name]) })
	}
	var gotItems, wantItems []json.RawMessage
	if json.Unmarshal(got, &gotItems) == nil && json.Unmarshal(want, &wantItems) == nil {
		return slices.EqualFunc(gotItems, wantItems, hasAllOf)
	}
	return bytes.Equal(got, want)
}

// writeFixture runs a server until its store has something of every kind.
func writeFixture(t *testing.T, name string) {
	if _, err := os.Stat(name + ".zip"); err == nil {
		t.Fatalf("%s.zip exists, and a fixture is never rewritten: raise store.Format", name)
	}
	admin := pgtest.NewDatabase(t, pgtest.Shared(t, 18))
	role := admin.NewRole()
	admin.Conn.Run("CREATE DATABASE "+storedDatabase, "GRANT pg_read_all_data, pg_maintain TO "+role.Name)
	s := startServer(t, admin, "--teach-upstream", admin.URLAs(role, admin.Server.Addr()))
	conn := pgtest.Connect(t, strings.Replace(admin.URLVia(s.addr), admin.Name, storedDatabase, 1))
	conn.Run(pairsTable, "CREATE TABLE late AS SELECT generate_series(1, 2000) v", "ANALYZE late", "INSERT INTO late SELECT generate_series(2001, 4000)",
		"SELECT * FROM pairs WHERE a = 1 AND b = 1", "SELECT a, b FROM pairs GROUP BY a, b", "SELECT * FROM pairs WHERE id::text <> 'é' LIMIT 3",
		"SELECT count(*) FROM pairs JOIN late ON v = id WHERE a = 3")
	conn.Run("SET application_name = worker", "SET work_mem = '8MB'", "SELECT sum(id) FROM pairs WHERE a = 2 AND b = 2")
	if _, err := conn.Exec(t.Context(), "SELECT id FROM pairs WHERE a IN ($1, $2) AND b IN ($3, $4)", 1, 2, 1, 2); err != nil {
		t.Fatal(err)
	}
	for i := range 40 {
		conn.Run(fmt.Sprintf("SELECT * FROM late WHERE v BETWEEN %d AND %d", 91*i, 91*i+300))
	}
	mustCall(t, "mute", "--http", s.http, jsonLines[advisor.Report](t, s.ask("report", "--replay", "--format", "json"))[0].Findings[0].ID)
	s.ask("teach", "--database", storedDatabase, "--apply")
	s.end(syscall.SIGTERM)

	var packed bytes.Buffer
	archive := zip.NewWriter(&packed)
	err := errors.Join(archive.AddFS(os.DirFS(s.dataDir)), archive.Close(), os.MkdirAll(filepath.Dir(name), 0o755),
		os.WriteFile(name+".zip", packed.Bytes(), 0o644), os.WriteFile(name+".json", append(readHoldings(t, s.dataDir), '\n'), 0o644))
	if err != nil {
		t.Fatal(err)
	}
}
