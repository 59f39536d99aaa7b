package regress

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/dustin/go-humanize/english"

	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
)

const (
	// maxExplains bounds one search, and maxSettings what it combines.
	maxExplains = 32
	maxSettings = 3
)

// WayBack is how the good plan returns; see advisor.WayBack.
type WayBack struct {
	Summary  string
	SQL      []string
	Settings map[string]string
	Twin     bool
}

func (c *comparison) wayBack(ctx context.Context, cause Cause) WayBack {
	way := WayBack{SQL: cause.undoSQL}
	if cause.Trigger != Index || len(way.SQL) == 0 {
		way.Settings, way.Twin = c.settingsBack(ctx, cause)
	}
	var assignments []string
	for _, name := range slices.Sorted(maps.Keys(way.Settings)) {
		assignments = append(assignments, name+" = "+way.Settings[name])
	}
	switch {
	case len(way.SQL) > 0 && cause.Trigger == Index:
		way.Summary = "Build the index again"
	case len(way.SQL) > 0:
		way.Summary = "Create the statistics again"
	case way.Settings[capture.AdviceParameter] != "":
		way.Summary = "With the plan advice that was recorded for it, the last good plan returns"
	case way.Twin:
		way.Summary = fmt.Sprintf("With %s it reads each table through the same indexes as before", english.WordSeries(assignments, "and"))
	case len(assignments) > 0:
		way.Summary = fmt.Sprintf("With %s the last good plan returns", english.WordSeries(assignments, "and"))
	default:
		way.Summary = "No setting was found that brings the last good plan back; report --replay looks for other fixes"
	}
	return way
}

// settingsBack prefers settings that give the good plan, since they leave the planner a choice for other
// values. Next is the plan's advice, and last are settings that give a twin.
func (c *comparison) settingsBack(ctx context.Context, cause Cause) (settings map[string]string, twin bool) {
	under := func(settings map[string]string) (*Plan, error) { return c.slow.under(ctx, settings) }
	settings, twin = searchSettings(c.good.Plan, c.slow.plan, cause.undoSettings, under)
	if (settings == nil || twin) && c.good.Advice != "" {
		advice := map[string]string{capture.AdviceParameter: c.good.Advice}
		if advised, p, err := planUnder(advice, c.good.Plan, under); err == nil && p.Same(c.good.Plan) {
			return advised, false
		}
	}
	return settings, twin
}

// planUnder adds jit = off where the good plan had no JIT: a higher estimate sets it off, and before PostgreSQL 18 so does a disabled node.
func planUnder(settings map[string]string, good *Plan, under func(map[string]string) (*Plan, error)) (map[string]string, *Plan, error) {
	p, err := under(settings)
	if err == nil && p.JIT && !good.JIT {
		settings, p = with(settings, "jit", "off"), new(*p)
		p.JIT = false
	}
	return settings, p, err
}

// searchSettings looks, breadth first, for the fewest settings under which the good plan returns: each step
// rules out something that the plan at hand has. Failing that, it settles for a twin. hint is tried first.
func searchSettings(good, bad *Plan, hint map[string]string, under func(map[string]string) (*Plan, error)) (found map[string]string, twin bool) {
	queue := nextSettings(nil, good, bad)
	if hint != nil {
		queue = slices.Insert(queue, 0, hint)
	}
	tried := map[string]bool{}
	seen := []*Plan{bad}
	for ; len(queue) > 0 && len(tried) < maxExplains; queue = queue[1:] {
		key := fmt.Sprint(queue[0])
		if tried[key] {
			continue
		}
		tried[key] = true
		settings, p, err := planUnder(queue[0], good, under)
		if err != nil {
			break
		}
		if p.Same(good) {
			return settings, false
		}
		if found == nil && p.twin(good) && !bad.twin(good) {
			found = settings
		}
		// A node that was ruled out in vain may have had no other way, so that is no reason to stop.
		if len(settings) < maxSettings && (len(settings) == 1 || !slices.ContainsFunc(seen, p.Same)) {
			next := nextSettings(settings, good, p)
			if slices.ContainsFunc(seen, p.Same) {
				queue = append(queue, next...)
			} else {
				at := 1 + len(slices.DeleteFunc(slices.Clone(queue[1:]), func(s map[string]string) bool { return len(s) > len(settings) }))
				seen, queue = append(seen, p), slices.Insert(queue, at, next...)
			}
		}
	}
	return found, found != nil
}

func with(settings map[string]string, name, value string) map[string]string {
	more := map[string]string{name: value}
	maps.Copy(more, settings)
	return more
}

// ruledOutBy has the parameter that keeps the planner from an operation.
var ruledOutBy = map[string]string{
	"Seq Scan": "enable_seqscan", "Index Scan": "enable_indexscan", "Index Only Scan": "enable_indexonlyscan", "Bitmap Heap Scan": "enable_bitmapscan",
	"Nested Loop": "enable_nestloop", "Hash Join": "enable_hashjoin", "Merge Join": "enable_mergejoin",
	"Sort": "enable_sort", "Incremental Sort": "enable_incremental_sort", "HashAggregate": "enable_hashagg",
	"Materialize": "enable_material", "Memoize": "enable_memoize",
}

// nextSettings adds one setting to some, in each way that could take p closer to the good plan.
func nextSettings(settings map[string]string, good, p *Plan) (next []map[string]string) {
	var names []string
	add := func(name, value string) {
		if name != "" && settings[name] == "" && !slices.Contains(names, name) {
			names, next = append(names, name), append(next, with(settings, name, value))
		}
	}
	if p.Generic {
		add("plan_cache_mode", probe.CustomPlan)
	}
	if p.JIT && !good.JIT {
		add("jit", "off")
	}
	changed := p.Changed(good)
	for s := range p.Root.All() {
		switch {
		case !changed[s]:
		case strings.HasPrefix(s.Type, "Gather"):
			add("max_parallel_workers_per_gather", "0")
		case s.Type == "Index Only Scan":
			add("enable_indexonlyscan", "off")
			add("enable_indexscan", "off")
		case s.Type == "Aggregate":
			add(ruledOutBy[strings.TrimPrefix(strings.TrimPrefix(s.operation(), "Partial "), "Finalize ")], "off")
		default:
			add(ruledOutBy[s.Type], "off")
		}
	}
	if len(settings) == 0 {
		add("random_page_cost", "1.1")
		if len(p.joins()) > 1 {
			add("join_collapse_limit", "1")
		}
	}
	return next
}
