package choose

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/indexes"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/advisor/internal/try"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
)

var (
	table   = &facts.Table{Table: &catalog.Table{OID: 1, Name: "t"}, Members: []*facts.Member{{Name: "t"}}}
	analyze = remedy.Analyze{Table: table}
	pin     = remedy.Settings{{Name: "enable_nestloop", Value: "off"}}
	role    = remedy.RoleSetting{Role: "app", Setting: remedy.CustomPlans}
)

func index(column string) remedy.Step {
	return remedy.NewIndex(indexes.Index{Table: table, Method: indexes.BTree, Keys: []facts.Key{{Column: column}}}, nil)
}

// timed is a trial in which one call of 1,000 ms took some other time.
func timed(afterMS float64, steps ...remedy.Step) *Option {
	outcome := try.Outcome{Sample: try.Sample{Calls: 1, TotalMS: 1000}, Changed: true, BeforeMS: 1000, AfterMS: afterMS, LeastMS: afterMS, MostMS: afterMS}
	return &Option{Trial: &try.Trial{Fix: steps, Outcomes: []try.Outcome{outcome}}}
}

func workloadOf(options ...[]*Option) *Workload {
	w := &Workload{}
	for _, some := range options {
		w.Queries, w.TotalMS = append(w.Queries, &Query{Options: some}), w.TotalMS+1000
	}
	w.Choose()
	return w
}

func TestTheLightestFixThatSavesAboutAsMuchIsChosen(t *testing.T) {
	for name, c := range map[string]struct {
		options []*Option
		want    int
	}{
		"ANALYZE before an index":           {[]*Option{timed(1, index("a")), timed(30, analyze)}, 1},
		"unless the index saves much more":  {[]*Option{timed(1, index("a")), timed(200, analyze)}, 0},
		"SQL before a change of the code":   {[]*Option{timed(1, pin), timed(90, index("a"))}, 1},
		"unless that saves much more":       {[]*Option{timed(1, pin), timed(300, index("a"))}, 0},
		"the faster of two indexes":         {[]*Option{timed(40, index("a")), timed(1, index("b"))}, 1},
		"one index, if two gain no more":    {[]*Option{timed(1, index("a"), index("b")), timed(1.5, index("a"))}, 1},
		"nothing that is not twice as fast": {[]*Option{timed(600, analyze), timed(400, pin)}, 1},
	} {
		if got := workloadOf(c.options).Queries[0].Chosen(); got != c.options[c.want] {
			t.Errorf("%s: got %+v", name, got)
		}
	}
}

func TestOneIndexForSeveralQueriesBeatsOneForEach(t *testing.T) {
	w := workloadOf(
		[]*Option{timed(1, index("a")), timed(1.2, index("wide"))},
		[]*Option{timed(1, index("b")), timed(1.2, index("wide"))},
		[]*Option{timed(1, index("wide"))},
	)
	if script := w.Script(); !script.Same(remedy.Fix{index("wide")}) {
		t.Errorf("got %s", script.Words().Summary)
	}
}

func TestNoScriptHasTooManyIndexesNorAHarmfulStep(t *testing.T) {
	for seed := range uint64(10) {
		random := rand.New(rand.NewPCG(seed, 0))
		options := make([][]*Option, 40)
		for i := range options {
			for range 3 {
				options[i] = append(options[i], timed(1+499*random.Float64(), index(fmt.Sprint("c", random.IntN(80)))))
			}
		}
		w := workloadOf(options...)
		harmful := w.Script()[0]
		w.Harmful = []Harm{{Step: harmful}}
		w.Choose()
		if script := w.Script(); len(script) != MaxIndexes || script.Find(harmful) >= 0 {
			t.Fatalf("seed %d: %d indexes, the harmful one at %d", seed, len(script), script.Find(harmful))
		}
		for _, q := range w.Queries {
			if q.Chosen() == nil && q.Spare == nil {
				t.Fatalf("seed %d: a query's fix is lost without a word", seed)
			}
		}
	}
}

func TestAStepThatCostsAnotherQueryMuchIsNotTolerated(t *testing.T) {
	w := workloadOf([]*Option{timed(1, role)}, nil)
	third := w.Queries[1]
	if harms := w.Suspects(third, timed(1200, role).Trial); len(harms) > 0 {
		t.Errorf("noise is taken for harm: %+v", harms)
	}
	harms := w.Suspects(third, timed(2000, analyze, role).Trial)
	if len(harms) != 2 || harms[0].Step != remedy.Step(role) || w.Tolerates(harms[0]) {
		t.Errorf("got %+v", harms)
	}
	if undone := w.Suspects(w.Queries[0], timed(900, role, index("a")).Trial); len(undone) != 1 || undone[0].Step.Traits().Burden != remedy.AddsIndex {
		t.Errorf("a fix that another undoes: %+v", undone)
	}
}

func TestWhatReachesFarIsNotRunUntimed(t *testing.T) {
	for _, c := range []struct {
		step remedy.Step
		live bool
	}{{analyze, true}, {role, false}, {remedy.Target{Table: table, Target: 1000}, true}, {remedy.Target{Table: table, Target: 10000}, false}} {
		w := &Workload{Queries: []*Query{{Estimate: remedy.Fix{c.step}}}}
		if w.Choose(); (len(w.Script()) > 0) != c.live {
			t.Errorf("%s: want live %t", c.step.Traits().Key, c.live)
		}
	}
}
