package main

import (
	"context"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/demo"
	"github.com/pgfeedback/pgfeedback/internal/learn/steering"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
)

const (
	pause = 20 * time.Millisecond
	// usualTime is the traffic before the flip; the learner is not asked for anything meanwhile.
	usualTime = 15 * time.Second
	// window executions give a latency, by their median.
	window   = 21
	patience = 90 * time.Second
)

// recovery times a flip's way from slow to steered, and its rule's from the repair to the end.
func (b *bench) recovery(ctx context.Context) error {
	flip := demo.TicketsFlip()
	if b.flip != "" {
		text, err := os.ReadFile(b.flip)
		if err != nil {
			return err
		}
		if flip = demo.ParseFlip(string(text)); flip.Query == "" || flip.Flip == "" {
			return fmt.Errorf(`%s lacks a part "-- query" or "-- flip"`, b.flip)
		}
	}
	var times []float64
	latency := func() float64 { return median(times[max(len(times)-window, 0):]) }
	// after changes the database, and then runs the query until done.
	after := func(change, what string, done func(time.Duration) bool) error {
		// One at a time, for VACUUM.
		for statement := range strings.SplitSeq(change, ";\n") {
			if _, err := timed(ctx, b.direct, statement); err != nil {
				return err
			}
		}
		for began := time.Now(); time.Since(began) < patience; time.Sleep(pause) {
			ms, err := timed(ctx, b.proxied, flip.Query)
			if err != nil {
				return fmt.Errorf("the client got an error: %w", err)
			}
			if times = append(times, ms); done(time.Since(began)) {
				fmt.Printf("| %s | %.1f | %s |\n", what, time.Since(began).Seconds(), phrase.Millis(latency()))
				return nil
			}
		}
		return fmt.Errorf("not %s after %v, at %s", what, patience, phrase.Millis(latency()))
	}
	ruleIs := func(state steering.State) bool {
		reply, err := b.client.Rules(ctx)
		return err == nil && len(reply.Rules) > 0 && reply.Rules[0].State == state
	}

	fmt.Println("| step | seconds | median latency |\n|---|---|---|")
	if err := after(flip.Setup, "as usual", func(d time.Duration) bool { return d > usualTime }); err != nil {
		return err
	}
	usualMS, worstMS, first := median(times), 0.0, len(times)
	err := after(flip.Flip, "from the flip to an active rule, within twice the usual latency", func(time.Duration) bool {
		worstMS = max(worstMS, latency())
		return len(times) > first+window && latency() <= 2*usualMS && ruleIs(steering.Active)
	})
	if err == nil && flip.Repair != "" {
		err = after(flip.Repair, "from the repair to the rule's end", func(time.Duration) bool { return ruleIs(steering.Withdrawn) })
	}
	fmt.Printf("\nUsually %s, and %s while flipped.\n", phrase.Millis(usualMS), phrase.Millis(worstMS))
	return err
}
