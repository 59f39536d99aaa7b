package regress

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/observe"
)

func node(kind string, children ...*plan.Node) *plan.Node {
	return &plan.Node{Type: kind, Children: children}
}

func seq(relation, alias string) *plan.Node {
	return &plan.Node{Type: "Seq Scan", Relation: relation, Alias: alias}
}

func index(relation, alias string) *plan.Node {
	return &plan.Node{Type: "Index Scan", Relation: relation, Alias: alias, Index: relation + "_k_idx", IndexCond: "(k = 1)"}
}

func bitmap(relation string) *plan.Node {
	return &plan.Node{Type: "Bitmap Heap Scan", Relation: relation, Alias: relation, Children: []*plan.Node{{Type: "Bitmap Index Scan", Index: relation + "_k_idx"}}}
}

func planOf(root *plan.Node) *Plan { return PlanOf(&plan.Plan{Root: root}, false) }

func TestPlansAreToldApartByTheirWork(t *testing.T) {
	for _, c := range []struct {
		name          string
		before, after *plan.Node
		twin          bool
		want          []string
	}{
		{name: "a second partition", before: index("jan", "t"), after: node("Append", index("jan", "t_1"), seq("feb", "t_2"))},
		{name: "another month", before: index("jan", "t"), after: index("feb", "t")},
		{
			name: "partitions lose their index", before: node("Append", index("jan", "t_1"), index("feb", "t_2")), after: node("Append", seq("jan", "t_1"), seq("feb", "t_2")),
			want: []string{"jan is read by a Seq Scan instead of an Index Scan using jan_k_idx."},
		},
		{
			name: "a bitmap", before: index("a", "a"), after: bitmap("a"), twin: true,
			want: []string{"a is read by a Bitmap Heap Scan using a_k_idx instead of an Index Scan using a_k_idx."},
		},
		{
			name: "sides swapped", before: node("Hash Join", seq("a", "a"), node("Hash", seq("b", "b"))), after: node("Hash Join", seq("b", "b"), node("Hash", seq("a", "a"))),
			twin: true, want: []string{"The join order is b, a instead of a, b."},
		},
		{
			name: "another join", before: node("Hash Join", seq("a", "a"), node("Hash", seq("b", "b"))), after: node("Nested Loop", seq("a", "a"), seq("b", "b")),
			want: []string{"It has a Nested Loop instead of a Hash Join."},
		},
	} {
		before, after := planOf(c.before), planOf(c.after)
		same := len(c.want) == 0
		marked := slices.Contains(slices.Collect(maps.Values(after.Changed(before))), true)
		if got := after.Changes(before); !slices.Equal(got, c.want) || after.Same(before) != same || before.Same(after) != same || marked == same {
			t.Errorf("%s: got %q, same %t, marked %t", c.name, got, after.Same(before), marked)
		}
		if after.readsAsMuch(before) != (same || c.name == "a bitmap") {
			t.Errorf("%s: readsAsMuch is %t", c.name, after.readsAsMuch(before))
		}
		if after.twin(before) != (same || c.twin) {
			t.Errorf("%s: twin is %t", c.name, after.twin(before))
		}
	}
}

func TestTheWayBackMayTakeTwoSettingsAndEndInATwin(t *testing.T) {
	join := func(kind string, outer *plan.Node) *Plan { return planOf(node(kind, outer, seq("b", "b"))) }
	good, bad := join("Hash Join", index("a", "a")), join("Nested Loop", seq("a", "a"))
	explains := 0
	settings, twin := searchSettings(good, bad, nil, func(settings map[string]string) (*Plan, error) {
		explains++
		switch {
		case settings["enable_nestloop"] == "":
			return bad, nil
		case settings["enable_mergejoin"] == "":
			return join("Merge Join", bitmap("a")), nil
		}
		return join("Hash Join", bitmap("a")), nil
	})
	if !maps.Equal(settings, map[string]string{"enable_nestloop": "off", "enable_mergejoin": "off"}) || !twin || explains > maxExplains {
		t.Errorf("got %v, twin %t, after %d EXPLAINs", settings, twin, explains)
	}
}

// traffic is what an execution is like, by its number. The first 100 are usual.
type traffic func(i int, random *rand.Rand) (tenant int, ms float64, gap time.Duration)

func TestOnlyALastingRiseEarnsAnExplain(t *testing.T) {
	after := func(i int, usual, then float64) float64 {
		if i < 100 {
			return usual
		}
		return then
	}
	for _, c := range []struct {
		name             string
		traffic          traffic
		risen, ownValues bool
	}{
		{name: "slower", risen: true, traffic: func(i int, r *rand.Rand) (int, float64, time.Duration) { return r.Int(), after(i, 0.3, 5), time.Second }},
		{name: "one tenant of five", risen: true, ownValues: true, traffic: func(i int, _ *rand.Rand) (int, float64, time.Duration) {
			if i%5 > 0 {
				return i % 5, 0.3, time.Second
			}
			return 0, after(i, 0.3, 50), time.Second
		}},
		{name: "slower by a fraction of a millisecond", traffic: func(i int, _ *rand.Rand) (int, float64, time.Duration) { return 1, after(i, 0.1, 0.9), time.Second }},
		{name: "a pile-up behind one lock", traffic: func(i int, _ *rand.Rand) (int, float64, time.Duration) {
			return 1, after(i, 0.3, float64(60_000-i)), time.Millisecond
		}},
		{name: "a tenth of the values are large", traffic: func(_ int, r *rand.Rand) (int, float64, time.Duration) {
			return r.Int(), []float64{1, 80}[r.IntN(10)/9], time.Second
		}},
	} {
		random, now := rand.New(rand.NewPCG(1, 1)), time.Now()
		var w Watch
		var rise *Rise
		for i := 0; i < 150 && rise == nil; i++ {
			tenant, ms, gap := c.traffic(i, random)
			now = now.Add(gap)
			w.Take(&observe.Observation{
				Time: now, Duration: time.Duration(ms * float64(time.Millisecond)),
				Replay: observe.Replay{Values: []value.Value{{Text: strconv.Itoa(tenant)}}},
			})
			rise = w.Rise()
		}
		if (rise != nil) != c.risen || (rise != nil && (rise.OwnValues != c.ownValues || rise.Larger || rise.Calls != leastRounds)) {
			t.Errorf("%s: got %+v", c.name, rise)
		}
	}
}
