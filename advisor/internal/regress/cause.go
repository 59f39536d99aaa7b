package regress

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize/english"

	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
)

// Trigger is what changed a plan. The values are those of advisor.Trigger.
type Trigger string

// The triggers.
const (
	Statistics  Trigger = "statistics"
	GenericPlan Trigger = "generic_plan"
	Index       Trigger = "index"
	Settings    Trigger = "settings"
	Data        Trigger = "data"
	Unknown     Trigger = "unknown"
)

// commitDelay is how long after its recorded time an ANALYZE may take effect, by the relay's clock.
const commitDelay = 10 * time.Second

// Cause is why a plan changed.
type Cause struct {
	Trigger Trigger
	Why     string
	Columns []string

	// undoSQL and undoSettings take the trigger back, where that can be done.
	undoSQL      []string
	undoSettings map[string]string
	// certain says that it took the good plan away, which no load on the server does.
	// harmless says that the query went on being fast after it.
	certain, harmless bool
}

// findCause goes from what can be proved to what only coincides.
func (c *comparison) findCause(ctx context.Context) (Cause, error) {
	for _, find := range []func(context.Context) (Cause, error){c.genericPlan, c.changedSettings} {
		if cause, err := find(ctx); err != nil || cause.Trigger != "" {
			return cause, err
		}
	}
	tables, err := readTables(ctx, c.slow.statement, c.good.Plan, c.slow.plan)
	if err != nil {
		return Cause{}, err
	}
	for _, cause := range []Cause{c.lostIndex(tables), c.newIndex(), c.lostStatistics(tables), c.analyze(ctx, tables), c.growth()} {
		if cause.Trigger != "" {
			return cause, nil
		}
	}
	return Cause{Trigger: Unknown, Why: "No ANALYZE, index, setting or change in size was seen that accounts for it."}, nil
}

func (c *comparison) genericPlan(ctx context.Context) (Cause, error) {
	if !c.slow.plan.Generic || c.good.Plan.Generic {
		return Cause{}, nil
	}
	undo := map[string]string{"plan_cache_mode": probe.CustomPlan}
	custom, err := c.slow.under(ctx, undo)
	if err != nil || custom.Same(c.slow.plan) {
		return Cause{}, err
	}
	return Cause{
		Trigger: GenericPlan, undoSettings: undo,
		Why: "The prepared statement switched to its generic plan, which is made without the values of its parameters.",
	}, nil
}

// changedSettings blames only those whose earlier values give another plan.
func (c *comparison) changedSettings(ctx context.Context) (Cause, error) {
	now, err := c.settings(ctx, c.slow.statement)
	if err != nil {
		return Cause{}, err
	}
	parameters := c.parameters[c.slow.statement.DB]
	valueIn := func(settings map[string]string, name string) string {
		return cmp.Or(settings[name], parameters[name].BuiltIn)
	}
	undo := map[string]string{}
	for name := range parameters {
		if before := valueIn(c.baseline.Settings, name); before != valueIn(now, name) {
			undo[name] = before
		}
	}
	if len(undo) == 0 {
		return Cause{}, nil
	}
	restored, err := c.slow.under(ctx, undo)
	if err != nil || restored.Same(c.slow.plan) {
		return Cause{}, err
	}
	var changes []string
	for _, name := range slices.Sorted(maps.Keys(undo)) {
		fewer := maps.Clone(undo)
		delete(fewer, name)
		if len(fewer) > 0 {
			if p, err := c.slow.under(ctx, fewer); err == nil && p.Same(restored) {
				undo = fewer
				continue
			}
		}
		changes = append(changes, fmt.Sprintf("%s changed from %s to %s", name, undo[name], valueIn(now, name)))
	}
	return Cause{Trigger: Settings, Why: "The setting " + english.WordSeries(changes, "and") + ".", undoSettings: undo, certain: !c.presumed}, nil
}

func (c *comparison) lostIndex(tables []Table) Cause {
	var dropped, invalid, sql []string
	for _, scan := range c.good.Plan.scans() {
		before, _ := tableOf(c.baseline.Tables, scan.Schema, scan.Relation)
		now, exists := tableOf(tables, scan.Schema, scan.Relation)
		for _, index := range scan.indexes() {
			_, valid := now.Indexes[index]
			switch name := scan.Schema + "." + index; {
			case valid || !exists || slices.Contains(dropped, name) || slices.Contains(invalid, name):
			case slices.Contains(now.Invalid, index):
				invalid, sql = append(invalid, name), append(sql, "REINDEX INDEX CONCURRENTLY "+now.sqlOf(index))
			case before.Indexes[index] != "":
				dropped, sql = append(dropped, name), append(sql, strings.Replace(before.Indexes[index], " INDEX ", " INDEX CONCURRENTLY IF NOT EXISTS ", 1))
			}
		}
	}
	cause := Cause{Trigger: Index, undoSQL: sql, certain: !c.presumed}
	switch {
	case len(dropped) == 1:
		cause.Why = fmt.Sprintf("The index %s was dropped.", dropped[0])
	case len(dropped) > 1:
		cause.Why = fmt.Sprintf("The index %s was dropped, and %d more.", dropped[0], len(dropped)-1)
	case len(invalid) > 0:
		cause.Why = fmt.Sprintf("The index %s is no longer valid.", invalid[0])
	default:
		return Cause{}
	}
	return cause
}

func (c *comparison) newIndex() Cause {
	for _, scan := range c.slow.plan.scans() {
		before, known := tableOf(c.baseline.Tables, scan.Schema, scan.Relation)
		for _, index := range scan.indexes() {
			if _, existed := before.Indexes[index]; known && !existed {
				return Cause{Trigger: Index, Why: fmt.Sprintf("The index %s.%s is new, and the planner prefers it.", scan.Schema, index)}
			}
		}
	}
	return Cause{}
}

func (c *comparison) lostStatistics(tables []Table) Cause {
	for _, before := range c.baseline.Tables {
		now, exists := tableOf(tables, before.Schema, before.Name)
		for _, name := range slices.Sorted(maps.Keys(before.Statistics)) {
			if exists && now.Statistics[name] == "" {
				create := strings.Replace(before.Statistics[name], "CREATE STATISTICS ", "CREATE STATISTICS IF NOT EXISTS ", 1)
				return Cause{
					Trigger: Statistics, undoSQL: []string{create, "ANALYZE " + now.sqlOf(now.Name)},
					Why: fmt.Sprintf("The extended statistics %s on %s were dropped.", name, now),
				}
			}
		}
	}
	return Cause{}
}

func (c *comparison) analyze(ctx context.Context, tables []Table) Cause {
	// Values that were never planned may have flipped before the baseline was last read.
	analyzed := slices.DeleteFunc(slices.Clone(tables), func(t Table) bool {
		before, _ := tableOf(c.baseline.Tables, t.Schema, t.Name)
		return !c.presumed && !t.Analyzed.After(before.Analyzed)
	})
	var columns []string
	if !c.presumed {
		columns = movedColumns(c.good.Fractions, c.fractions(ctx, c.replanned))
	}
	table, last := LastAnalyzed(analyzed, columns), LastAnalyzed(analyzed, nil)
	cause := Cause{Trigger: Statistics, Columns: columns, harmless: c.rise.LastUsual.Sub(last.Analyzed) > commitDelay}
	undated := slices.IndexFunc(tables, func(t Table) bool {
		before, known := tableOf(c.baseline.Tables, t.Schema, t.Name)
		return known && t.Digest != before.Digest
	})
	switch {
	case table.Name != "":
		cause.Why = table.Analysis() + "."
	case last.Name != "":
		cause.Why, cause.Columns = last.Analysis()+".", nil
	case undated >= 0 && !c.presumed:
		cause.Why, cause.harmless = fmt.Sprintf("The statistics of %s have changed.", tables[undated]), false
	default:
		return Cause{}
	}
	if len(cause.Columns) > 0 {
		cause.Why += fmt.Sprintf(" The new statistics of %s moved the estimate.", english.WordSeries(columns, "and"))
	}
	return cause
}

// Analysis says when it was last analyzed, and by whom.
func (t Table) Analysis() string {
	at := t.Analyzed.UTC().Format("2006-01-02 15:04:05 UTC")
	if t.Automatic {
		return fmt.Sprintf("Autovacuum analyzed %s at %s", t, at)
	}
	return fmt.Sprintf("ANALYZE ran on %s at %s", t, at)
}

func (c *comparison) growth() Cause {
	_, pages := sumUp(c.slow.statement.Tables)
	if !resized(c.baseline.Pages, pages) {
		return Cause{}
	}
	return Cause{Trigger: Data, Why: fmt.Sprintf("Its tables went from %.0f to %.0f pages, with no ANALYZE since.", c.baseline.Pages, pages)}
}
