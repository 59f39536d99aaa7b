package advisor_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/observe"
)

// timedClient delivers executions with made-up durations, so that the machine's load plays no part.
// The plans are the server's.
type timedClient struct {
	*desk
	batches uint64
	alerts  chan advisor.PlanRegression
}

func startTimed(t *testing.T, setup ...string) *timedClient {
	c := &timedClient{desk: start(t, setup...), alerts: make(chan advisor.PlanRegression, 8)}
	c.follow()
	return c
}

func (c *timedClient) follow() { c.FollowRegressions(func(r advisor.PlanRegression) { c.alerts <- r }) }

// ran delivers ten executions, one after the other, and returns the report after them.
func (c *timedClient) ran(sql string, rows int64, each time.Duration) *advisor.Report {
	c.t.Helper()
	c.batches++
	batch := &capture.Batch{Relay: "timed", Sequence: c.batches, Awaited: true}
	session := &capture.Session{Database: c.DB.Name, User: "postgres", ClientEncoding: "UTF8"}
	for i := range 10 {
		start := time.Now().Add(time.Duration(i) * each)
		batch.Events = append(batch.Events, capture.Event{Statement: &capture.Statement{Session: session, SQL: sql, Rows: rows, Start: start, Duration: each, Weight: 1}})
	}
	c.check(c.Observer.Deliver(c.t.Context(), batch))
	return c.report(advisor.Request{})
}

func (c *timedClient) alert(want advisor.RegressionState) advisor.PlanRegression {
	c.t.Helper()
	if len(c.alerts) != 1 {
		c.t.Fatalf("got %d alerts, want one that is %s", len(c.alerts), want)
	}
	r := <-c.alerts
	if r.State != want {
		c.t.Fatalf("got %s", show(r))
	}
	return r
}

const (
	fast, slow = 100 * time.Microsecond, 30 * time.Millisecond

	entries = `CREATE TABLE entries (id int PRIMARY KEY, tenant int, archived bool) WITH (autovacuum_enabled = off);
		INSERT INTO entries SELECT i, i % 1000, false FROM generate_series(1, 20000) i; CREATE INDEX by_tenant ON entries (tenant); ANALYZE entries`
	archiveTenant = "INSERT INTO entries SELECT 20000 + i, 7, true FROM generate_series(1, 5000) i; ANALYZE entries"
	tenantRows    = "SELECT id FROM entries WHERE tenant = 7 AND NOT archived"
	tenantPage    = tenantRows + " ORDER BY id DESC LIMIT 50"
)

func TestADroppedIndexIsARegressionThatSurvivesARestartAndEnds(t *testing.T) {
	c := startTimed(t, entries)
	c.ran(tenantRows, 20, fast)
	c.DB.Conn.Run("DROP INDEX by_tenant")
	c.ran(strings.Replace(tenantRows, "7", "8", 1), 20, slow)
	r := c.alert(advisor.RegressionOpen)
	if r.Trigger != advisor.TriggerIndex || r.BeforeMS != 0.1 || r.AfterMS != 30 || !strings.Contains(r.Why, "by_tenant") ||
		!r.PlanAfter.Changed || len(r.Changes) != 1 || !strings.HasPrefix(r.Changes[0], "entries is read by a Seq Scan instead of") {
		t.Errorf("got %s", show(r))
	}
	c.restart()
	c.follow()
	if open := c.ran(tenantRows, 20, slow).Regressions; len(open) != 1 || open[0].Calls != 20 || len(c.alerts) > 0 {
		t.Errorf("after a restart there are %d alerts and %s", len(c.alerts), show(open))
	}
	c.DB.Conn.Run(r.WayBack.SQL...)
	c.DB.Conn.Run(r.WayBack.SQL...)
	recent := c.ran(tenantRows, 20, fast).Queries[0].Recent
	c.alert(advisor.RegressionEnded)
	detail, err := c.QueryDetail(r.ID[:6])
	c.check(err)
	if recent.Calls != 40 || len(detail.Plans) != 2 || len(detail.Regressions) != 1 || len(c.Regressions()) > 0 || !detail.Plans[0].LastSeen.After(r.Noticed) {
		t.Errorf("got %s", show(detail))
	}
}

func TestAnAnalyzeIsNamedWithItsColumnAndSteeringWaitsForThePlanner(t *testing.T) {
	c := startTimed(t, entries)
	c.ran(tenantPage, 20, fast)
	c.DB.Conn.Run(archiveTenant)
	c.ran(tenantPage, 20, slow)
	r := c.alert(advisor.RegressionOpen)
	if r.Trigger != advisor.TriggerStatistics || !slices.Equal(r.Columns, []string{"public.entries.tenant"}) || len(r.WayBack.Settings) == 0 {
		t.Fatalf("got %s", show(r))
	}
	for name, value := range r.WayBack.Settings {
		c.DB.Conn.Run(fmt.Sprintf("SET %s = %s", name, value))
	}
	var plan string
	c.check(c.DB.Conn.QueryRow(t.Context(), "EXPLAIN (FORMAT YAML) "+tenantPage).Scan(&plan))
	if !strings.Contains(plan, "by_tenant") {
		t.Errorf("with %v the plan is %s", r.WayBack.Settings, plan)
	}
	c.check(c.MarkSteered(r.ID, true))
	if open := c.ran(tenantPage, 20, fast).Regressions; open[0].State != advisor.RegressionSteered {
		t.Errorf("got %s", show(open))
	}
	c.DB.Conn.Run("DELETE FROM entries WHERE archived", "ANALYZE entries")
	c.ran(tenantPage, 20, fast)
	c.alert(advisor.RegressionEnded)
}

func TestARolesSettingIsNamedWithoutThoseThatDoNotMatter(t *testing.T) {
	c := startTimed(t, entries)
	c.ran(tenantRows, 20, fast)
	c.DB.Conn.Run("ALTER DATABASE "+c.DB.Name+" SET random_page_cost = 4000", "ALTER DATABASE "+c.DB.Name+" SET geqo = off")
	c.ran(tenantRows, 20, slow)
	if r := c.alert(advisor.RegressionOpen); r.Why != "The setting random_page_cost changed from 4 to 4000." || show(r.WayBack.Settings) != show(map[string]string{"random_page_cost": "4"}) {
		t.Errorf("got %s", show(r))
	}
}

func TestSlownessWithoutAWorsePlanIsNoRegression(t *testing.T) {
	c := startTimed(t, entries)
	const sum = "SELECT sum(id) FROM entries WHERE tenant < %d"
	c.ran(fmt.Sprintf(sum, 2), 1, fast)
	c.ran(fmt.Sprintf(sum, 900), 1, slow)

	c.ran(tenantRows, 20, fast)
	c.DB.Conn.Run("CREATE INDEX ON entries (tenant, id) WHERE NOT archived", "VACUUM entries")
	c.ran(tenantRows, 20, fast/4)
	c.ran(tenantRows, 20, fast/4)
	report := c.ran(tenantRows, 20, slow)
	for _, q := range report.Queries {
		detail, err := c.QueryDetail(q.ID)
		c.check(err)
		if want := map[bool]int{true: 0, false: 1}[strings.Contains(q.Query, "sum")]; len(detail.Slowdowns) != want || len(detail.Plans) != 2 || len(c.alerts) > 0 {
			t.Errorf("got %s", show(detail))
		}
	}
}

func TestNewStatisticsAreWarnedOfBeforeThePlanFlips(t *testing.T) {
	c := startTimed(t, entries)
	c.ran(tenantRows, 20, fast)
	c.DB.Conn.Run(archiveTenant)
	// Before PostgreSQL 15 the time of an ANALYZE takes a moment to show.
	await := func(shifted bool) *advisor.EstimateShift {
		for start := time.Now(); time.Since(start) < 20*time.Second; time.Sleep(100 * time.Millisecond) {
			if shift := c.ran(tenantRows, 20, fast).Queries[0].Shift; (shift != nil) == shifted {
				return shift
			}
		}
		t.Fatalf("shifted is not %t", shifted)
		return nil
	}
	if shift := await(true); !slices.Equal(shift.Columns, []string{"public.entries.tenant"}) || !strings.Contains(shift.Warning, "20 were counted") {
		t.Errorf("got %s", show(shift))
	}
	c.DB.Conn.Run("DELETE FROM entries WHERE archived", "ANALYZE entries")
	await(false)
}

func TestSinceAndUntilLimitTheTimesOfQueries(t *testing.T) {
	d := start(t, pairs)
	noon := time.Now().Add(-72 * time.Hour).Truncate(time.Hour)
	var logged []observe.Entry
	for i := range 3 {
		entry := loggedScan(uint64(i+1), "a = 7", 400, 400, 19_600)
		entry.Time, entry.Duration = noon.Add(time.Duration(i)*time.Hour+time.Minute), time.Duration(i+1)*time.Second
		logged = append(logged, entry)
	}
	d.importAll(logged...)
	d.run(pairQuery)
	d.restart()
	report := d.report(advisor.Request{Since: noon.Add(time.Hour), Until: noon.Add(3 * time.Hour)})
	if len(report.Queries) != 1 || report.Queries[0].Calls != 2 || report.Queries[0].TotalMS != 5000 || report.Checked.TotalMS != 5000 {
		t.Fatalf("got %s", show(report.Queries))
	}
	detail, err := d.QueryDetail(report.Queries[0].ID)
	d.check(err)
	if len(detail.History) != 3 || detail.History[2].P50MS != 3000 || !detail.Plans[0].FirstSeen.Before(noon.Add(time.Minute)) {
		t.Errorf("got %s", show(detail))
	}
}
