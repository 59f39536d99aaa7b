package main

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor"
)

func TestTrafficHasItsSources(t *testing.T) {
	for hidden, want := range map[bool]int{false: 2, true: 1} {
		t.Setenv("PGFEEDBACK_STORE_HIDE_VALUES", fmt.Sprint(hidden))
		s := startServer(t, pairsDatabase(t))
		conn := s.connect()
		for i := range 6 {
			conn.Run(fmt.Sprintf("SELECT sum(id) FROM pairs WHERE a = %d /*job='%s',shop='<b>',traceparent='00-%d'*/", i, []string{"Mail", "Bill", "Bill"}[i%3], i))
		}
		sources := jsonLines[advisor.Report](t, s.ask("report", "--wait", "--format", "json"))[0].Queries[0].Sources
		at := slices.IndexFunc(sources, func(s advisor.Source) bool { return s.Tags["job"] == "Bill" })
		if len(sources) != 2 || sources[at].Calls != 4 || len(sources[at].Tags) != want {
			t.Errorf("hidden %t: %+v", hidden, sources)
		}
		if page := s.get("/queries"); !strings.Contains(page, "job=Bill") || strings.Contains(page, "shop=<b>") {
			t.Errorf("hidden %t: %s", hidden, page)
		}
	}
}
