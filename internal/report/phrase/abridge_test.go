package phrase

import (
	"strings"
	"testing"
	"unicode/utf8"
)

func TestAbridgeKeepsTablesAndPredicates(t *testing.T) {
	columns := strings.Repeat(`"issues"."größe" AS t0_r0, extract(year FROM d), `, 5) + "1"
	joins := strings.Repeat(" JOIN projects p ON p.id = issues.project_id", 5)
	for query, want := range map[string]string{
		"SELECT a FROM t": "SELECT a FROM t",
		"SELECT " + columns + " FROM issues WHERE a = $1":                                                         "SELECT … FROM issues WHERE a = $1",
		"SELECT count(*) FROM (SELECT " + columns + " FROM issues) i":                                             "SELECT count(*) FROM (SELECT … FROM issues) i",
		"SELECT " + columns + " FROM issues" + joins + " WHERE author_id = $1" + strings.Repeat(" AND b = $2", 9): "SELECT … FROM issues JOIN projects p … WHERE author_id = $1 AND b = $2 AND b …",
	} {
		if got := Abridge(query, 80); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
		for most := 10; most < len(query); most++ {
			got := Abridge(query, most)
			if utf8.RuneCountInString(got) > most || !utf8.ValidString(got) {
				t.Fatalf("%q is not within %d characters", got, most)
			}
		}
	}
}
