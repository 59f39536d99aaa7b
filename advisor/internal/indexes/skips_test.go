package indexes

import (
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

func TestSkips(t *testing.T) {
	made := map[string]Index{"made": sketch("shop_id total paid")}
	for condition, want := range map[string]bool{
		"":                                    false,
		"(o.shop_id > 1)":                     false,
		"((o.shop_id = 1) AND (o.total > 1))": false,
		"((o.shop_id = other.id) AND (o.total = $1))":     false,
		"((o.shop_id IS NULL) AND (o.total = 1))":         false,
		"((o.shop_id = ANY ('{1,2}')) AND (o.total = 1))": false,
		"(o.total = 1)":                       true,
		"((o.shop_id > 1) AND (o.total = 1))": true,
		"((o.shop_id = 1) AND (o.paid > 1))":  true,
	} {
		plain := &plan.Node{Type: "Index Scan", Alias: "o", Index: "made", IndexCond: condition}
		bitmap := &plan.Node{Type: "Bitmap Heap Scan", Alias: "o", Children: []*plan.Node{{Type: "Bitmap Index Scan", Index: "made", IndexCond: condition}}}
		for _, scan := range []*plan.Node{plain, bitmap} {
			if got := Skips(scan, orders, made); got != want {
				t.Errorf("%s by %s: got %v", scan.Type, condition, got)
			}
		}
	}
}
