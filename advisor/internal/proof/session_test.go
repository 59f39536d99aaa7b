package proof

import (
	"errors"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func TestACopyGivesWayToWhoeverWaitsForIt(t *testing.T) {
	db := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.AnyMajor), "CREATE TABLE t AS SELECT 1 AS a")
	cluster, err := catalog.Open(catalog.DefaultOptions(db.URLAs(db.NewObserver(), db.Server.Addr())))
	if err != nil {
		t.Fatal(err)
	}
	defer cluster.Close()
	ctx := t.Context()
	s, err := connect(ctx, cluster.Database(db.Name))
	if err != nil {
		t.Fatal(err)
	}
	defer s.close(true)
	copied := make(chan error)
	go func() {
		copied <- s.yielding(ctx, func() error {
			return s.transaction(ctx, "COMMIT", func() error { return s.run(ctx, "SELECT pg_sleep(60) FROM public.t") })
		})
	}()
	for !pgtest.Value[bool](db.Conn, "SELECT count(*) > 0 FROM pg_stat_activity WHERE wait_event = 'PgSleep'") {
		time.Sleep(10 * time.Millisecond)
	}
	db.Conn.Run("SET lock_timeout = '30s'; TRUNCATE t")
	if err := <-copied; !errors.Is(err, errInTheWay) {
		t.Errorf("the copy ended with %v", err)
	}
}

func TestAFixHoldsOnlyWithRoomForTheNextAnalyze(t *testing.T) {
	for _, c := range []struct {
		estimates []float64
		want      bool
	}{
		{[]float64{200}, true},
		{[]float64{201}, false},
		{[]float64{95, 104, 99, 110}, true},
		{[]float64{100, 100, 100, 40}, false},
		{[]float64{60, 170, 90, 140}, false},
	} {
		var found misses
		for _, estimate := range c.estimates {
			found = append(found, miss(estimate, 100))
		}
		if found.hold() != c.want {
			t.Errorf("estimates %v of 100 rows: holds is %t", c.estimates, !c.want)
		}
	}
}
