package steering

import (
	"context"
	"sync"
	"time"
)

// This file is what happens to rules by itself.

const (
	tickInterval = 500 * time.Millisecond
	// A rule is reviewed after reviewInterval if its query has run since, and else after idleReviewInterval.
	// After their first, all rules together get one in reviewSpacing, so that many cost the server no more than few.
	reviewInterval     = 5 * time.Second
	idleReviewInterval = time.Minute
	reviewSpacing      = time.Second
	reviewTimeout      = 30 * time.Second
	// saveInterval is for the counts; a new state is saved at once.
	saveInterval = 30 * time.Second
)

// Run starts, judges and reviews rules until ctx ends. Only a serving learner calls it: a
// command that opens a stopped store leaves the rules as they are.
func (k *Keeper) Run(ctx context.Context) {
	k.resume()
	if !k.opts.Enabled {
		return
	}
	k.running.Store(true)
	defer k.running.Store(false)
	var reviewing sync.WaitGroup
	defer reviewing.Wait()
	reviewing.Go(func() { repeat(ctx, reviewSpacing, func() { k.review(ctx) }) })
	repeat(ctx, tickInterval, k.tick)
}

// Settle does now what Run is about to, for somebody who waits.
func (k *Keeper) Settle() {
	if k.running.Load() {
		k.tick()
	}
}

func repeat(ctx context.Context, interval time.Duration, work func()) {
	for ticks := time.Tick(interval); ctx.Err() == nil; {
		work()
		select {
		case <-ctx.Done():
		case <-ticks:
		}
	}
}

// resume squares the stored rules with the options, and the advisor with the rules: a crash may have parted them.
func (k *Keeper) resume() {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, r := range k.rules {
		if r.live() && !k.opts.Enabled {
			k.change(r, func(now time.Time) { r.withdraw("steering was turned off", shortBackOff, now) })
		}
		k.mark(r)
	}
	k.saveOrWarn()
}

func (k *Keeper) tick() {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, r := range k.live() {
		k.change(r, r.judge)
	}
	if k.opts.Automatic {
		for _, plan := range k.plans.FasterPlans() {
			if earlier := k.rules[plan.ID]; earlier == nil || earlier.mayRestart(plan, k.opts.Now()) {
				_ = k.start(plan) // "steer ID" says why not
			}
		}
	}
	if k.opts.Now().Sub(k.saved) >= saveInterval {
		k.saveOrWarn()
	}
}

// review asks the planner about each new rule, and about the one that has waited longest.
func (k *Keeper) review(ctx context.Context) {
	for _, r := range k.due() {
		limited, cancel := context.WithTimeout(ctx, reviewTimeout)
		review, err := k.plans.ReviewPlan(limited, r.Plan)
		cancel()
		if ctx.Err() != nil {
			return
		}
		if err != nil {
			k.opts.Logger.Debug("a steering rule cannot be reviewed", "id", r.Plan.ID, "error", err)
		}
		k.mu.Lock()
		if r.live() {
			k.change(r, func(now time.Time) { r.takeReview(review, err, now) })
		}
		k.mu.Unlock()
	}
}

func (k *Keeper) due() (due []*rule) {
	k.mu.Lock()
	defer k.mu.Unlock()
	var longest *rule
	for _, r := range k.live() {
		switch age := k.opts.Now().Sub(r.reviewed); {
		case r.Schema == 0 && r.reviewed.IsZero():
			due = append(due, r)
		case age < reviewInterval, age < idleReviewInterval && !r.LastRun.After(r.reviewed):
		case longest == nil || r.reviewed.Before(longest.reviewed):
			longest = r
		}
	}
	if longest != nil {
		due = append(due, longest)
	}
	return due
}
