package web

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
	"github.com/pgfeedback/pgfeedback/internal/server/learner"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/internal/testutil/rig"
)

// BenchmarkPages draws pages while all of 10,000 shapes are findings.
func BenchmarkPages(b *testing.B) {
	const shapes = 10_000
	r := rig.Start(b, pgtest.NewDatabase(b, pgtest.Start(b, pgserver.Options{}),
		"CREATE TABLE pairs AS SELECT i % 20 AS a, i % 20 AS b FROM generate_series(1, 3000) i; ANALYZE pairs"))
	a, err := advisor.Open(r.Observer, advisor.DefaultOptions())
	if err != nil {
		b.Fatal(err)
	}
	defer a.Close()
	conn := r.Connect()
	for i := range shapes {
		conn.Run(fmt.Sprintf("SELECT count(*) AS n%d FROM pairs WHERE a = %d AND b = %[2]d", i, i%20))
	}
	r.Wait()
	report, err := a.Report(b.Context(), advisor.Request{Limit: 1})
	if err != nil || report.Counts.Open != shapes {
		b.Fatalf("%+v, %v", report, err)
	}
	mux := http.NewServeMux()
	Register(mux, &learner.Learner{Settings: config.Default(), Observer: r.Observer, Advisor: a})
	for _, page := range [][2]string{{"overview", "/"}, {"page-100", "/?page=100"}, {"finding", "/findings/" + report.Findings[0].ID}} {
		b.Run(page[0], func(b *testing.B) {
			for b.Loop() {
				reply := httptest.NewRecorder()
				if mux.ServeHTTP(reply, httptest.NewRequest(http.MethodGet, page[1], nil)); reply.Code != http.StatusOK {
					b.Fatal(reply.Body)
				}
			}
		})
	}
}
