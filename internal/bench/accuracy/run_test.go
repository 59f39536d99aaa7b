package main

import (
	"testing"
)

// A rival that fails where it ought to do well would flatter the model.
func TestEveryRivalMendsStaleStatistics(t *testing.T) {
	const seed = 1
	b := &bench{settings: settings{only: "shop_stale", tests: 100, orders: 10_000, rivals: true}}
	defer b.close()
	scenarios, err := b.scenarios(seed)
	if err != nil {
		t.Fatal(err)
	}
	r := newResult(&scenarios[0])
	if err := b.run(t.Context(), &scenarios[0], seed, r); err != nil {
		t.Fatal(err)
	}
	if stale := r.postgres(defaultTarget).P95; stale < 100 {
		t.Errorf("the stale planner's p95 is only %g", stale)
	}
	for name, p95 := range map[string]float64{
		"ANALYZE": r.postgres(reanalyzed).P95, "nearest neighbours": r.nearest(r.last()).P95,
		paper: r.after(paper, r.last()).P95, inProcess: r.after(inProcess, r.last()).P95,
	} {
		if p95 < 1 || p95 > 3 {
			t.Errorf("%s: p95 is %g, want 1 to 3", name, p95)
		}
	}
}
