package timing

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
)

const (
	// maxSettings bounds those that are combined, maxPlannings the combinations that are
	// planned, and maxPlans the different plans that are run.
	maxSettings  = 3
	maxPlannings = 80
	maxPlans     = 16
	// From glanceFromMS on, plans are first looked for that are glanceFactor times as fast.
	glanceFromMS = 2000
	glanceFactor = 20
	// defaultCollapseLimit is the server's join_collapse_limit, beyond which it joins in the order written.
	defaultCollapseLimit = 8
)

var (
	noJIT       = off("jit")
	customPlan  = probe.Setting{Name: "plan_cache_mode", Value: probe.CustomPlan}
	genericPlan = probe.Setting{Name: customPlan.Name, Value: probe.GenericPlan}
)

func off(name string) probe.Setting { return probe.Setting{Name: name, Value: "off"} }

// switches name the setting that keeps the planner from a kind of node, those that most often go wrong first.
var switches = []struct{ node, setting string }{
	{"Nested Loop", "enable_nestloop"},
	{"Index Scan", "enable_indexscan"},
	{"Index Only Scan", "enable_indexscan"},
	{"Seq Scan", "enable_seqscan"},
	{"Bitmap Heap Scan", "enable_bitmapscan"},
	{"Merge Join", "enable_mergejoin"},
	{"Hash Join", "enable_hashjoin"},
	{"Incremental Sort", "enable_incremental_sort"},
	{"Sort", "enable_sort"},
	{"Materialize", "enable_material"},
	{"Memoize", "enable_memoize"},
}

// alternatives are the settings that would each take something out of a plan.
func alternatives(p *plan.Plan, generic bool) (settings []probe.Setting) {
	offer := func(applies bool, setting probe.Setting) {
		if applies && !slices.Contains(settings, setting) {
			settings = append(settings, setting)
		}
	}
	nodes := slices.Collect(p.Root.All())
	has := func(is func(*plan.Node) bool) bool { return slices.ContainsFunc(nodes, is) }
	offer(generic, customPlan)
	offer(p.JIT != nil, noJIT)
	for _, s := range switches {
		offer(has(func(n *plan.Node) bool { return n.Type == s.node }), off(s.setting))
	}
	offer(has(func(n *plan.Node) bool { return n.Type == "Aggregate" && n.Strategy == "Hashed" }), off("enable_hashagg"))
	offer(has(func(n *plan.Node) bool { return n.WorkersPlanned > 0 }), serial[0])
	// NOT IN hashes its subquery only if the estimate fits into work_mem.
	offer(has(func(n *plan.Node) bool { return n.Type == "Materialize" && n.Relationship == "SubPlan" }), probe.Setting{Name: "work_mem", Value: "64MB"})
	joins := len(slices.DeleteFunc(slices.Clone(nodes), func(n *plan.Node) bool { return !n.IsJoin() }))
	offer(joins >= defaultCollapseLimit, probe.Setting{Name: "join_collapse_limit", Value: "12"})
	offer(joins > 1, probe.Setting{Name: "join_collapse_limit", Value: "1"})
	return settings
}

// branch is a plan that some settings led to.
type branch struct {
	settings []probe.Setting
	plan     *plan.Plan
	ms       float64
}

// fasterPlan returns the fastest plan that settings give, or nil if none was clearly faster.
// It leaves half of the time to the lasting fixes. A query that takes long is first given
// only a fraction of its time under each setting, so that slow plans do not use it all up.
func (s *search) fasterPlan(ctx context.Context) *contender {
	deadline := time.Now().Add(time.Until(s.deadline) / 2)
	if s.before.ms >= glanceFromMS {
		if best := s.searchSettings(ctx, s.before.ms/glanceFactor, deadline); best != nil {
			return best
		}
	}
	return s.searchSettings(ctx, s.before.ms/leastSpeedup, deadline)
}

// searchSettings tries single settings, and then adds others to what came of them, the fastest first.
func (s *search) searchSettings(ctx context.Context, limitMS float64, deadline time.Time) (best *contender) {
	tried := map[string]bool{}
	outlines := map[string]bool{s.planned.Outline(): true}
	level := []branch{{plan: s.planned, ms: s.before.ms}}
	for depth := 0; depth < maxSettings && (best == nil || !s.decisive(best.ms)); depth++ {
		var next []branch
		for _, settings := range s.extensionsOf(level) {
			if tried[Spell(settings)] {
				continue
			}
			if len(tried) == maxPlannings || len(outlines) > maxPlans || s.past(ctx, deadline) {
				return best
			}
			tried[Spell(settings)] = true
			found, err := s.planWith(ctx, settings)
			if err != nil || outlines[found.planned.Outline()] {
				continue
			}
			outlines[found.planned.Outline()] = true
			if s.runWith(ctx, found, limitMS) != nil {
				continue
			}
			next = append(next, found.branch())
			if s.replaces(found, best, depth) {
				best = found
				limitMS = best.ms
			}
		}
		slices.SortStableFunc(next, func(a, b branch) int { return cmp.Compare(a.ms, b.ms) })
		level = next
	}
	return best
}

// extensionsOf adds one more setting to each branch, in every way that could change its plan.
func (s *search) extensionsOf(level []branch) (combinations [][]probe.Setting) {
	for _, from := range level {
		for _, setting := range alternatives(from.plan, s.target.statement.Generic) {
			if !named(from.settings, setting.Name) {
				combinations = append(combinations, append(slices.Clone(from.settings), setting))
			}
		}
	}
	return combinations
}

// replaces asks of a combination of settings that it saves clearly more than fewer did.
func (s *search) replaces(found, best *contender, depth int) bool {
	switch {
	case found.plan == nil || !s.clearlyFaster(found.ms):
		return false
	case best == nil:
		return true
	case depth == 0:
		return found.ms < best.ms
	}
	return !s.comesClose(best.ms, found.ms)
}

func (c *contender) branch() branch { return branch{settings: c.settings, plan: c.planned, ms: c.ms} }

func (s *search) planWith(ctx context.Context, settings []probe.Setting) (found *contender, err error) {
	found = &contender{change: change{settings: settings}}
	found.planned, err = s.planUnder(ctx, &found.change)
	// Before PostgreSQL 18 a disabled node that cannot be avoided gets a cost that sets off JIT.
	if err == nil && found.planned.JIT != nil && !named(settings, noJIT.Name) {
		found.settings = append(slices.Clone(settings), noJIT)
		found.planned, err = s.planUnder(ctx, &found.change)
	}
	return found, err
}

func (s *search) runWith(ctx context.Context, found *contender, limitMS float64) error {
	err := s.under(ctx, &found.change, func() (err error) {
		found.run, err = s.runWarm(ctx, s.target, &found.change, limitMS)
		return err
	})
	if err != nil {
		return err
	}
	s.bySettings[found.planned.Outline()] = found
	if found.plan == nil {
		found.ms = s.before.ms
	}
	return nil
}

func named(settings []probe.Setting, name string) bool {
	return slices.ContainsFunc(settings, func(s probe.Setting) bool { return s.Name == name })
}

// Spell is the same for the same settings in any order.
func Spell(settings []probe.Setting) string {
	texts := make([]string, len(settings))
	for i, setting := range settings {
		texts[i] = setting.Name + " = " + setting.Value
	}
	slices.Sort(texts)
	return strings.Join(texts, ", ")
}
