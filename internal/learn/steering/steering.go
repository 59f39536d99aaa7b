// Package steering decides which queries the relays steer, and for how long. Package steer does the steering.
//
// A Rule starts from an advisor.FasterPlan as a trial, becomes active if the steered executions
// are clearly faster, and is withdrawn when it fails or is no longer needed. Each relay's Follower
// asks the Keeper for the rules twice a second, and brings along what came of them.
//
// A rule is one JSON record in store.Meta, under "rule/" and its ID. The times of single executions
// are not stored, so a trial begins anew with each learner. A Keeper is safe for concurrent use.
package steering

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/learn/store"
	"github.com/pgfeedback/pgfeedback/internal/relay/steer"
	"github.com/pgfeedback/pgfeedback/observe"
)

const (
	// maxLive rules, with maxQueryBytes of text in all, fit into one message of NATS.
	maxLive       = 500
	maxQueryBytes = 512 << 10
	// maxRules includes the withdrawn ones, of which the oldest go.
	maxRules = 2000
	// All stands for every rule in Undo.
	All = "all"
)

// ErrNoRule says that an ID names no rule.
var ErrNoRule = errors.New("no such rule")

// Refusal says why a rule does not start.
type Refusal string

func (r Refusal) Error() string { return string(r) }

// Plans is what a Keeper needs of an *advisor.Advisor.
type Plans interface {
	FasterPlans() []advisor.FasterPlan
	FasterPlan(id string) (advisor.FasterPlan, error)
	ReviewPlan(context.Context, advisor.FasterPlan) (advisor.PlanReview, error)
	MarkSteered(id string, steered bool) error
}

// Options configure a Keeper.
type Options struct {
	// Enabled allows rules, and Automatic starts them unasked.
	Enabled, Automatic bool
	Logger             *slog.Logger
	// Announce is told each change of state. It must return quickly, and not call the Keeper.
	Announce func(Rule)
	// Now defaults to time.Now.
	Now func() time.Time
}

// Keeper holds the rules.
type Keeper struct {
	opts  Options
	plans Plans
	store *store.Store
	// running is set during Run, if steering is enabled.
	running atomic.Bool

	mu    sync.Mutex
	rules map[string]*rule
	// removed are the IDs that the store has yet to lose.
	removed     []string
	saved       time.Time
	saveFailing bool
}

// Open loads the rules. Nothing happens to them by itself until Run.
func Open(s *store.Store, plans Plans, opts Options) (*Keeper, error) {
	if opts.Now == nil {
		opts.Now = time.Now
	}
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	k := &Keeper{opts: opts, plans: plans, store: s, rules: map[string]*rule{}}
	return k, k.load()
}

// Close saves the rules. Run must have returned.
func (k *Keeper) Close() error {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.save()
}

// Rules lists the live rules, those that have saved the most first, and then the withdrawn ones, the latest first.
func (k *Keeper) Rules() []Rule {
	k.mu.Lock()
	defer k.mu.Unlock()
	rules := make([]Rule, 0, len(k.rules))
	for _, r := range k.rules {
		rules = append(rules, r.Rule)
	}
	ended := func(r Rule) time.Time {
		if r.State == Withdrawn {
			return r.Since
		}
		return time.Unix(1<<40, 0)
	}
	slices.SortFunc(rules, func(a, b Rule) int {
		return cmp.Or(ended(b).Compare(ended(a)), cmp.Compare(b.SavedMS, a.SavedMS), cmp.Compare(a.ID, b.ID))
	})
	return rules
}

// Enabled reports whether rules may start.
func (k *Keeper) Enabled() bool { return k.opts.Enabled }

// Offers are the faster plans that have no live rule.
func (k *Keeper) Offers() []advisor.FasterPlan {
	k.mu.Lock()
	defer k.mu.Unlock()
	return slices.DeleteFunc(k.plans.FasterPlans(), func(p advisor.FasterPlan) bool {
		return (k.rules[p.ID] != nil && k.rules[p.ID].live()) || steer.Check(p.Settings) != nil
	})
}

// Start puts a query's faster plan on trial, whatever its back-off. A live rule stays as it is.
func (k *Keeper) Start(id string) (Rule, error) {
	if !k.opts.Enabled {
		return Rule{}, Refusal("steering is off: start serve with --steer manual or --steer auto")
	}
	plan, err := k.plans.FasterPlan(id)
	if errors.Is(err, advisor.ErrNoFasterPlan) {
		return Rule{}, Refusal(err.Error() + `: "report --replay" looks for some`)
	} else if err != nil {
		return Rule{}, err
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if r := k.rules[plan.ID]; r == nil || !r.live() {
		if err := k.start(plan); err != nil {
			return Rule{}, err
		}
		k.saveOrWarn()
	}
	return k.rules[plan.ID].Rule, nil
}

func (k *Keeper) start(plan advisor.FasterPlan) error {
	if err := steer.Check(plan.Settings); err != nil {
		return Refusal("its faster plan cannot be steered to: " + err.Error())
	}
	live, bytes := k.live(), len(plan.Query)
	for _, r := range live {
		bytes += len(r.Query)
		// Relays go by the text, which may name other tables under another search_path.
		if r.Database == plan.Database && r.Role == plan.Role && r.Query == plan.Query {
			return Refusal("rule " + r.ID + " steers the same text for the same role already")
		}
	}
	if len(live) >= maxLive || bytes > maxQueryBytes {
		return Refusal(fmt.Sprintf("there is room for %d rules with %d kB of queries: withdraw some with steer --undo", maxLive, maxQueryBytes>>10))
	}
	k.rules[plan.ID] = newRule(plan, k.rules[plan.ID], k.opts.Now())
	k.announce(k.rules[plan.ID])
	if len(k.rules) > maxRules {
		withdrawn := slices.DeleteFunc(slices.Collect(maps.Values(k.rules)), (*rule).live)
		k.remove(slices.MinFunc(withdrawn, func(a, b *rule) int { return a.Since.Compare(b.Since) }))
	}
	return nil
}

// Undo withdraws one rule, by four or more digits of its ID, or All. It returns those that were
// live. None of them, nor one that was backing off, starts again by itself but for a new regression.
func (k *Keeper) Undo(id string) ([]Rule, error) {
	const leastDigits = 4
	k.mu.Lock()
	defer k.mu.Unlock()
	var named []*rule
	for _, r := range k.rules {
		if id == All || (len(id) >= leastDigits && strings.HasPrefix(r.ID, strings.ToLower(id))) {
			named = append(named, r)
		}
	}
	switch {
	case id != All && len(named) == 0:
		return nil, fmt.Errorf(`%w: %q; "steer" lists them`, ErrNoRule, id)
	case id != All && len(named) > 1:
		return nil, fmt.Errorf("%w: several ids start with %s, so give more digits", ErrNoRule, id)
	}
	undone := []Rule{}
	for _, r := range named {
		r.Retry, r.unsaved = time.Time{}, true
		if r.live() {
			k.change(r, func(now time.Time) { r.withdraw("an operator withdrew it", 0, now) })
			undone = append(undone, r.Rule)
		}
	}
	k.saveOrWarn()
	return undone, nil
}

// Forget withdraws and removes the rules of a database or a table.
func (k *Keeper) Forget(selection observe.Selection) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, r := range k.rules {
		if !selection.Covers(r.Database, r.Plan.Tables...) {
			continue
		}
		if r.live() {
			k.change(r, func(now time.Time) { r.withdraw("its query was forgotten", 0, now) })
		}
		k.remove(r)
	}
	return k.save()
}

func (k *Keeper) remove(r *rule) {
	delete(k.rules, r.ID)
	k.removed = append(k.removed, r.ID)
}

// live is in the order of the IDs.
func (k *Keeper) live() []*rule {
	var live []*rule
	for _, r := range k.rules {
		if r.live() {
			live = append(live, r)
		}
	}
	slices.SortFunc(live, func(a, b *rule) int { return cmp.Compare(a.ID, b.ID) })
	return live
}

// change alters a rule, and announces a new state.
func (k *Keeper) change(r *rule, alter func(now time.Time)) {
	before := r.State
	if alter(k.opts.Now()); r.State != before {
		k.announce(r)
	}
}

func (k *Keeper) announce(r *rule) {
	k.saved = time.Time{}
	k.mark(r)
	k.opts.Announce(r.Rule)
}

// mark fails for a query without a regression, which then has nothing to be marked.
func (k *Keeper) mark(r *rule) { _ = k.plans.MarkSteered(r.ID, r.live()) }
