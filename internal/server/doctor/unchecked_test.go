package doctor

import (
	"slices"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

func TestTablesThatGoUncheckedAreListed(t *testing.T) {
	db := pgtest.NewDatabase(t, pgtest.Start(t, pgserver.Options{}), `CREATE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END';
		CREATE TABLE keyed (id int); CREATE INDEX ON keyed (f(id)); CREATE TABLE "Partial" (id int); CREATE INDEX ON "Partial" (id) WHERE id > f(1);
		CREATE VIEW viewed AS SELECT f(id) FROM keyed`)
	e := &examination{settings: config.Default()}
	e.settings.Observe.Upstream = db.URLAs(db.NewObserver(), db.Server.Addr())
	e.observer(t.Context())
	found := slices.DeleteFunc(e.checks, func(c Check) bool { return c.Name != uncheckedCheck })
	if len(found) != 1 || found[0].Level != Warn || !strings.Contains(found[0].Remedy, "--observer-logins") || !strings.Contains(found[0].Detail, "2 of the 3") ||
		!strings.HasSuffix(found[0].Detail, "\npublic.\"Partial\": function f\npublic.viewed: function f") {
		t.Errorf("got %+v", found)
	}
}

func TestTheUncheckedTimeIsSplitByReason(t *testing.T) {
	e := &examination{}
	e.judgeTime(&advisor.Report{Checked: advisor.Checked{TotalMS: 200, NotCheckedMS: 120}, Queries: []advisor.Query{
		{Status: advisor.StatusOK, TotalMS: 80, Reason: "counted"},
		{Status: advisor.StatusNotChecked, TotalMS: 50, Reason: "new"},
		{Status: advisor.StatusNotChecked, TotalMS: 40, Reason: "code"},
		{Status: advisor.StatusNotChecked, TotalMS: 30, Reason: "code"},
	}})
	const want = "60% of the recorded time is in queries that are not checked\n35%: code\n25%: new"
	if len(e.checks) != 1 || e.checks[0].Level != Warn || e.checks[0].Detail != want {
		t.Errorf("got %+v", e.checks)
	}
}
