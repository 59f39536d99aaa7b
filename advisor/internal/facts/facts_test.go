package facts

import (
	"testing"
	"time"
)

func TestChangedCountsOnlyWhatAnalyzeHasNotSeen(t *testing.T) {
	analyzed := time.Unix(1000, 0)
	// Each starts as 10,000 rows on 100 pages.
	for name, c := range map[string]struct {
		Member
		want float64
	}{
		"untouched":                           {Member{Pages: 100, Live: 10000, Inserted: 10000}, 0},
		"loaded, and reported after ANALYZE":  {Member{Pages: 100, Live: 20000, Inserted: 10000, Modified: 10000}, 0},
		"loaded in ANALYZE's transaction":     {Member{Pages: 100, Live: 10000, Inserted: 10000, Modified: 10000}, 0},
		"topped up in ANALYZE's transaction":  {Member{Pages: 100, Live: 10000, Inserted: 10000, Modified: 3000}, 0},
		"the same load, and inserts since":    {Member{Pages: 120, Live: 12000, Inserted: 12000, Modified: 12000}, 2000},
		"the same load, and deletes since":    {Member{Pages: 100, Live: 9000, Inserted: 10000, Deleted: 1000, Modified: 11000}, 1000},
		"inserts that are not reported yet":   {Member{Pages: 130, Live: 10000, Inserted: 10000}, 3000},
		"updates in place":                    {Member{Pages: 100, Live: 10000, Inserted: 10000, Updated: 500, InPlace: 500, Modified: 500}, 500},
		"inserts, and then a VACUUM":          {Member{Pages: 100, Live: 10000, Inserted: 10000, Modified: 3000, Vacuumed: analyzed.Add(time.Hour)}, 3000},
		"inserts into room that VACUUM freed": {Member{Pages: 100, Live: 12000, Inserted: 17000, Deleted: 5000, Modified: 2000, Vacuumed: analyzed.Add(-time.Hour)}, 2000},
	} {
		c.Tuples, c.RecordedPages, c.Analyzed = 10000, 100, analyzed
		if got := c.Changed(); got != c.want {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}
