package catalog

import (
	"slices"
	"testing"
	"time"
)

func TestTheBudgetChargesWorkAndNotTheWaitForACore(t *testing.T) {
	const ms = time.Millisecond
	type times = []time.Duration
	idle, busy := slices.Repeat(times{ms}, 50), slices.Repeat(times{ms, ms, 20 * ms}, 50)
	for name, c := range map[string]struct {
		others, own times
		least, most time.Duration
	}{
		"a quick statement on a busy machine": {busy, times{300 * ms, ms, 300 * ms}, 3 * ms, 6 * ms},
		"a slow one that comes again":         {busy, times{300 * ms, 300 * ms, 300 * ms}, 900 * ms, 900 * ms},
		"a slow one on an idle machine":       {idle, times{300 * ms}, 300 * ms, 300 * ms},
	} {
		budget := newBudget(0.01)
		for _, elapsed := range c.others {
			budget.charge(step{}, elapsed)
		}
		before := budget.Spent()
		for _, elapsed := range c.own {
			budget.charge(step{message: message{sql: "own"}}, elapsed)
		}
		if got := budget.Spent() - before - time.Duration(len(c.own))*stepCost; got < c.least || got > c.most {
			t.Errorf("%s was charged %v, want %v to %v", name, got, c.least, c.most)
		}
	}
}

func TestTheCatalogCanBeReadWhileExplainsAreInDebt(t *testing.T) {
	budget := newBudget(0.01)
	budget.spend(time.Minute)
	budget.spendOn(ownStep(""), 5*time.Second)
	if level := budget.Level(); level < 0 {
		t.Errorf("after a first reading of thousands of tables the level is %v", level)
	}
	budget.spend(time.Minute)
	budget.spendOn(ownStep(""), time.Minute)
	if level := budget.Level(); level >= 0 {
		t.Errorf("with the reserve used up the level is %v", level)
	}
}
