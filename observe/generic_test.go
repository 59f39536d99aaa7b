package observe_test

import (
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

func TestGenericPlansAreSeenExactlyWhenTheServerUsesThem(t *testing.T) {
	r := start(t, `CREATE TABLE jobs AS SELECT CASE WHEN i <= 20000 THEN 0 ELSE i % 500 + 1 END AS tenant, repeat('x', 50) AS pad
		FROM generate_series(1, 40000) i; CREATE INDEX ON jobs (tenant); ANALYZE jobs`)
	const hot = 0
	for _, c := range []struct {
		name, mode  string
		tenants     []int
		wantGeneric bool
	}{
		{"five costly runs first", "auto", []int{hot, hot, hot, hot, hot, hot}, true},
		{"five cheap runs first", "auto", []int{1, 2, 3, 4, 5, hot}, false},
		{"too few runs", "auto", []int{1, 2, hot}, false},
		{"custom plans forced", "force_custom_plan", []int{hot, hot, hot, hot, hot, hot}, false},
		{"generic plans forced", "force_generic_plan", []int{hot}, true},
	} {
		conn := r.Connect()
		conn.Run("SET plan_cache_mode = " + c.mode)
		for _, tenant := range c.tenants {
			if _, err := conn.Exec(t.Context(), "SELECT pad FROM jobs WHERE tenant = $1", tenant); err != nil {
				t.Fatal(err)
			}
		}
		observations := r.Take()
		last := observations[len(observations)-1]
		if r.DB.Server.Major() >= 14 {
			if used := pgtest.Value[bool](conn, "SELECT sum(generic_plans) > 0 FROM pg_prepared_statements"); used != c.wantGeneric {
				t.Fatalf("%s: the case is wrong: the server used a generic plan: %t", c.name, used)
			}
		}
		tooEarly := c.mode == "auto" && len(c.tenants) <= 5
		if (last.GenericRows > 0) != c.wantGeneric || last.GenericRows > 200 || last.PlannerRows < 15000 || last.PlanUnknown != tooEarly {
			t.Errorf("%s: got generic %v, custom %v, unknown %t", c.name, last.GenericRows, last.PlannerRows, last.PlanUnknown)
		}
	}
}
