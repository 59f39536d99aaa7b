package main

import (
	"archive/zip"
	"bytes"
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
	"github.com/pgfeedback/pgfeedback/internal/pgtest"
	"github.com/pgfeedback/pgfeedback/internal/store"
)

var addStore = flag.Bool("add-store", false, "write the fixture of the present store format; needs PostgreSQL 18")

const storedDatabase = "kept"

// holdings is what a store must yield: a part for each kind of thing in it.
type holdings struct {
	Observations []json.RawMessage `json:"observations"`
	Findings     []json.RawMessage `json:"findings"`
	Lessons      []json.RawMessage `json:"lessons"`
	// Columns are those that the report can draw from the stored model.
	Columns []string `json:"columns"`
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
	type report struct{ Findings []json.RawMessage }
	text, err := json.MarshalIndent(holdings{
		Observations: jsonLines[json.RawMessage](t, ask("observations", "--format", "json", "--values")),
		Findings:     jsonLines[report](t, ask("report", "--format", "json", "--state", "all", "--values"))[0].Findings,
		Lessons:      jsonLines[json.RawMessage](t, ask("teach", "--database", storedDatabase, "--log", "--format", "json")),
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
	for i := range 40 {
		conn.Run(fmt.Sprintf("SELECT * FROM late WHERE v BETWEEN %d AND %d", 91*i, 91*i+300))
	}
	mustCall(t, "mute", "--http", s.http, jsonLines[advisor.Report](t, s.ask("report", "--verify", "--format", "json"))[0].Findings[0].ID)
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
