package main

import (
	"cmp"
	"fmt"
	"io"
	"log"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/bench/harness"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
)

// heldSpeedup is how much faster a query must get for a promise to have held.
const heldSpeedup = 2

type result struct {
	before, after []execution
	advice        *harness.Advice
	indexes       newIndexes
}

// byQuery groups executions, in the order of each query's first.
func byQuery(executions []execution) (groups [][]execution) {
	for _, e := range executions {
		i := slices.IndexFunc(groups, func(group []execution) bool { return group[0].Query == e.Query })
		if i < 0 {
			i = len(groups)
			groups = append(groups, nil)
		}
		groups[i] = append(groups[i], e)
	}
	return groups
}

// comparison is one query's executions, with the same values before and after.
type comparison struct {
	query             string
	calls             int
	beforeMS, afterMS float64
	// medianRatio compares the median times. It shows up a ratio that one stall made.
	medianRatio float64
	claim       harness.Claim
}

func (c comparison) ratio() float64 { return c.afterMS / c.beforeMS }

func medianMS(executions []execution) float64 {
	sorted := slices.SortedFunc(slices.Values(executions), func(a, b execution) int { return cmp.Compare(a.MS, b.MS) })
	return (sorted[(len(sorted)-1)/2].MS + sorted[len(sorted)/2].MS) / 2
}

// compare returns the costliest query first.
func (r result) compare() (comparisons []comparison, err error) {
	if !slices.EqualFunc(r.before, r.after, func(a, b execution) bool { return a.Query == b.Query }) {
		return nil, fmt.Errorf("the %d statements before are not the %d after: run again without -cached", len(r.before), len(r.after))
	}
	claims, after := harness.Claims(&r.advice.Report), byQuery(r.after)
	for i, before := range byQuery(r.before) {
		normalized, err := harness.Normalize(before[0].Sent)
		if err != nil {
			return nil, err
		}
		c := comparison{query: before[0].Query, calls: len(before), claim: claims[normalized]}
		for j, e := range before {
			c.beforeMS += e.MS
			c.afterMS += after[i][j].MS
		}
		c.medianRatio = medianMS(after[i]) / medianMS(before)
		comparisons = append(comparisons, c)
		delete(claims, normalized)
	}
	for query, claim := range claims {
		if claim.Faster() {
			log.Print("not scored, as the application has no such query: ", query)
		}
	}
	slices.SortFunc(comparisons, func(a, b comparison) int { return cmp.Compare(b.beforeMS, a.beforeMS) })
	return comparisons, nil
}

func (r result) print(out io.Writer) error {
	comparisons, err := r.compare()
	if err != nil {
		return err
	}
	var all comparison
	var tally harness.Tally
	unapplied := 0
	fmt.Fprint(out, "| query | calls | mean before | mean after | after ÷ before | of the medians | cause | promised |\n|---|--:|--:|--:|--:|--:|---|---|\n")
	for _, c := range comparisons {
		all.beforeMS += c.beforeMS
		all.afterMS += c.afterMS
		promise := c.claim.Promise()
		if c.claim.Faster() && c.claim.Scripted() {
			held := c.beforeMS >= heldSpeedup*c.afterMS
			tally.Add(c.claim, held)
			if !held {
				promise += ": **did not hold**"
			}
		} else if c.claim.Faster() {
			unapplied++
		}
		calls := float64(c.calls)
		fmt.Fprintf(out, "| %s | %d | %s | %s | %.3f | %.3f | %s | %s |\n", c.query, c.calls,
			phrase.Millis(c.beforeMS/calls), phrase.Millis(c.afterMS/calls), c.ratio(), c.medianRatio, c.claim.Cause, promise)
	}
	worst := slices.MaxFunc(comparisons, func(a, b comparison) int { return cmp.Compare(a.ratio(), b.ratio()) })
	fmt.Fprintf(out, "\n- Total time: %.3f of what it was, from %.1f s to %.1f s.\n", all.ratio(), all.beforeMS/1000, all.afterMS/1000)
	if saving := r.advice.Report.Saving; saving != nil {
		fmt.Fprintf(out, "- The report promised to save %.1f%%, and the script saved %.1f%%.\n", 100*saving.Share, 100*(1-all.ratio()))
	}
	fmt.Fprintf(out, "- New indexes: %d, of %d MB. The script ran for %.0f s.\n", r.indexes.count, r.indexes.bytes>>20, r.indexes.took.Seconds())
	fmt.Fprintf(out, "- Worst slowdown: %.2f times (median %.2f), of %s.\n", worst.ratio(), worst.medianRatio, worst.query)
	fmt.Fprintf(out, "- Advising took %.1f minutes.\n", r.advice.Took.Minutes())
	_, err = fmt.Fprintf(out, "- %s (at least %d times faster). %d more are not in the script, and were not applied.\n", tally, heldSpeedup, unapplied)
	return err
}
