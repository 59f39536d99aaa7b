package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"time"

	"gonum.org/v1/gonum/stat"
)

// turn is when a load ran, in microseconds. It counts between from and to.
type turn struct{ resumed, from, to int64 }

// series is what a target did on a line.
type series struct {
	target string
	// perSecond has the throughput of each round.
	perSecond []float64
	median    time.Duration
	p99       time.Duration
	// queries used cpu.
	queries int
	cpu     cpuTime
}

// tally deals transactions out to turns. One that spans a pause has no latency.
func (s *series) tally(done []transaction, turns []turn, until int64) error {
	s.perSecond = make([]float64, len(turns))
	var latencies []int64
	for _, one := range done {
		if turns[0].resumed <= one.ended && one.ended < until {
			s.queries++
		}
		i, _ := slices.BinarySearchFunc(turns, one.ended, func(t turn, at int64) int { return cmp.Compare(t.to, at) })
		if i == len(turns) || one.ended <= turns[i].from {
			continue
		}
		s.perSecond[i] += 1e6 / float64(turns[i].to-turns[i].from)
		if one.ended-one.latency >= turns[i].resumed {
			latencies = append(latencies, one.latency)
		}
	}
	if len(latencies) == 0 {
		return errors.New("no transaction fitted into a turn: raise -turn")
	}
	slices.Sort(latencies)
	s.median = time.Duration(latencies[(len(latencies)-1)/2]) * time.Microsecond
	s.p99 = time.Duration(latencies[(len(latencies)*99+99)/100-1]) * time.Microsecond
	return nil
}

// ratioTo compares total throughputs, so a stall counts in full. The margin, two
// standard errors, pairs the turns of a round, which saw much the same machine.
func (s series) ratioTo(baseline series) string {
	base := stat.Mean(baseline.perSecond, nil)
	ratio := stat.Mean(s.perSecond, nil) / base
	residuals := make([]float64, len(s.perSecond))
	for i := range residuals {
		residuals[i] = (s.perSecond[i] - ratio*baseline.perSecond[i]) / base
	}
	return fmt.Sprintf("%.2f ± %.2f", ratio, 2*stat.StdDev(residuals, nil)/math.Sqrt(float64(len(residuals))))
}

func (s series) cpuPerQuery() string {
	each := func(d time.Duration) float64 { return d.Seconds() * 1e6 / float64(s.queries) }
	total := fmt.Sprintf("%.1f", each(s.cpu.relay+s.cpu.learner))
	if s.cpu.learner == 0 {
		return total
	}
	return fmt.Sprintf("%s (%.1f)", total, each(s.cpu.learner))
}

// result is a line's series, one for each target.
type result struct {
	line   string
	series []series
}

// cell is a figure under its heading.
type cell struct{ heading, text string }

func (r result) throughputCells() (cells []cell) {
	for _, s := range r.series {
		cells = append(cells, cell{s.target, fmt.Sprintf("%.0f", stat.Mean(s.perSecond, nil))})
	}
	for _, name := range []string{pgbouncer, learningOff} {
		baseline := slices.IndexFunc(r.series, func(s series) bool { return s.target == name })
		for _, s := range r.series {
			if baseline >= 0 && (target{name: s.target}).learns() {
				cells = append(cells, cell{s.target + " / " + name, s.ratioTo(r.series[baseline])})
			}
		}
	}
	return append(cells, r.fleetCells()...)
}

func (r result) costCells() (cells []cell) {
	for _, s := range r.series {
		cells = append(cells, cell{"p99 " + s.target, fmt.Sprintf("%.2f", s.p99.Seconds()*1000)})
	}
	for _, s := range r.series {
		if s.target != direct {
			cells = append(cells, cell{"CPU " + s.target, s.cpuPerQuery()})
		}
	}
	return cells
}

// latencyCells give the others' medians as what they add to the first target's.
func (r result) latencyCells() []cell {
	first := r.series[0]
	cells := []cell{{first.target, fmt.Sprint(first.median.Microseconds())}}
	for _, s := range r.series[1:] {
		cells = append(cells, cell{s.target, fmt.Sprintf("%+d", (s.median - first.median).Microseconds())})
	}
	return cells
}

// progress is the line's figures in all tables.
func (r result) progress() string {
	return row(r.line, slices.Concat(r.throughputCells(), r.latencyCells(), r.costCells()), cellText)
}

func cellText(c cell) string { return c.text }

func row(first string, cells []cell, text func(cell) string) string {
	texts := []string{first}
	for _, c := range cells {
		texts = append(texts, text(c))
	}
	return "| " + strings.Join(texts, " | ") + " |\n"
}

func table(results []result, cellsOf func(result) []cell) string {
	first := cellsOf(results[0])
	text := row("line", first, func(c cell) string { return c.heading }) + "|---" + strings.Repeat("|--:", len(first)) + "|\n"
	for _, r := range results {
		text += row(r.line, cellsOf(r), cellText)
	}
	return text
}

func printResults(w io.Writer, results []result) {
	_, _ = fmt.Fprintf(w, "Transactions a second, and their ratios with two standard errors:\n\n%s\n"+
		"Median latency in µs, and what the other targets add to it:\n\n%s\n"+
		"p99 latency in ms, and the proxy's CPU for each query in µs (the learner's part in parentheses):\n\n%s",
		table(results, result.throughputCells), table(results, result.latencyCells), table(results, result.costCells))
}
