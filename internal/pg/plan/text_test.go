package plan

import (
	"errors"
	"testing"
)

func TestOnlyANodeIsTakenForOne(t *testing.T) {
	const figures = "  (cost=0.00..1.00 rows=1 width=4) (actual time=0.1..0.2 rows=9 loops=1)"
	for name, want := range map[string]bool{
		"Seq Scan on t": true, "Finalize GroupAggregate": true, "Parallel Hash Right Anti Join": true, "Merge on t": true,
		"Custom Scan (ChunkAppend) on t": true, "Parallel Index Only Scan Backward using i on t": true, "HashSetOp Except All": true,
		"Mar  1 12:00:00 db postgres[7]:   ->  Seq Scan on t": false, "QUERY PLAN Seq Scan on t": false, "Look at Sort": false, "Slow": false,
	} {
		if IsHeading(name+figures) != want {
			t.Errorf("IsHeading(%q) is not %v", name, want)
		}
	}
	for text, want := range map[string]error{
		"Slow" + figures: ErrIncomplete,
		"Append" + figures + "\n  -&gt;  Seq Scan on t" + figures:                          ErrIncomplete,
		"Append" + figures + "\n->  Append" + figures + "\n->  Seq Scan on t" + figures:    ErrIndentLost,
		"Limit" + figures + "\n   ->  Sort" + figures + "\n\t ->  Seq Scan on t" + figures: nil,
	} {
		if _, err := ParseText(text); !errors.Is(err, want) {
			t.Errorf("got %v, want %v from\n%s", err, want, text)
		}
	}
}
