package main

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

func TestWithALoginARolesFunctionsAndPoliciesArePlanned(t *testing.T) {
	db := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.AnyMajor))
	known, unknown := db.NewRole(), db.NewRole()
	db.Conn.Run(`CREATE FUNCTION own(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END';
		CREATE TABLE docs AS SELECT i % 4 AS kind, '` + known.Name + `'::name AS author FROM generate_series(1, 400) i; CREATE TABLE open AS TABLE docs; ANALYZE docs, open;
		ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY mine ON docs USING (author = current_user); GRANT SELECT ON docs, open TO PUBLIC`)
	s := startServer(t, db, "--observer-logins", "postgres://"+known.Name+":"+known.Password+"@")
	for _, role := range []pgtest.Role{known, unknown} {
		pgtest.Connect(t, db.URLAs(role, s.addr)).Run("SELECT * FROM open WHERE kind = own(1)", "SELECT kind AS "+role.Name+" FROM docs")
	}
	if got := s.take(); len(got) != 2 || got[0].Rows != 100 || got[0].PlannerRows == nil || *got[0].PlannerRows != 100 || got[1].PlannerRows != nil {
		t.Errorf("got %+v", got)
	}
	var report advisor.Report
	if err := json.Unmarshal([]byte(s.ask("report", "--replay", "--format", "json")), &report); err != nil {
		t.Fatal(err)
	}
	for role, checked := range map[string]bool{known.Name: true, unknown.Name: false} {
		i := slices.IndexFunc(report.Queries, func(q advisor.Query) bool { return strings.Contains(q.Query, role+" ") })
		if i < 0 || (report.Queries[i].Status != advisor.StatusNotChecked) != checked || strings.Contains(report.Queries[i].Reason, "--observer-logins") == checked {
			t.Errorf("for %s: %+v", role, report.Queries)
		}
	}
	got := call(t, "", "serve", "--upstream", db.URL(), "--observer-logins", "postgres://shop:hunter,two@")
	if got.code == 0 || !strings.Contains(got.stderr, "%2C") || strings.Contains(got.stderr, "hunter") {
		t.Errorf("a comma in a password: %+v", got)
	}
}
