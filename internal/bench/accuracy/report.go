package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/testutil/workload"
)

// leastEmpty is how many queries without rows a scenario needs for a line of their own.
const leastEmpty = 50

// score is the zero value for an estimator that did not take part.
func (r *result) score(e estimator) workload.Errors {
	if len(r.estimates[e]) == 0 {
		return workload.Errors{}
	}
	return workload.Score(r.test, r.estimates[e])
}

func (r *result) postgres(kind statistics) workload.Errors {
	return r.score(estimator{name: string(kind)})
}

func (r *result) after(name string, observations int) workload.Errors {
	return r.score(estimator{name: name, observations: observations})
}

// nearest is the variant of the baseline with the lowest p95.
func (r *result) nearest(observations int) workload.Errors {
	var all []workload.Errors
	for _, v := range variants {
		all = append(all, r.after(v.name, observations))
	}
	return slices.MinFunc(all, func(a, b workload.Errors) int { return cmp.Compare(a.P95, b.P95) })
}

// empty is the result for the queries that match no row.
func (r *result) empty() *result {
	part := newResult(r.scenario)
	for i, f := range r.test {
		if f.Rows > 0 {
			continue
		}
		part.test = append(part.test, f)
		for e, rows := range r.estimates {
			part.add(e, rows[i])
		}
	}
	return part
}

func number(x float64) string {
	if x >= 99.95 {
		return fmt.Sprintf("%.0f", x)
	}
	return fmt.Sprintf("%#.3g", x)
}

func cell(e workload.Errors) string {
	if e == (workload.Errors{}) {
		return "–"
	}
	return number(e.P50) + " / " + number(e.P95) + " / " + number(e.P99)
}

type markdown struct{ strings.Builder }

func (m *markdown) table(title string, headings ...string) {
	fmt.Fprintf(m, "\n%s\n\n", title)
	m.row(headings...)
	m.WriteString("|---|" + strings.Repeat("--:|", len(headings)-1) + "\n")
}

func (m *markdown) row(cells ...string) { m.WriteString("| " + strings.Join(cells, " | ") + " |\n") }

func report(results []*result, worst int) string {
	var m markdown
	m.table("With all observations (p50 / p95 / p99):", "scenario", "observations", "PostgreSQL", "fresh `ANALYZE`", "nearest neighbours", paper, inProcess)
	for _, r := range results {
		n := r.last()
		m.row(r.scenario.Name, fmt.Sprint(n), cell(r.postgres(defaultTarget)), cell(r.postgres(reanalyzed)),
			cell(r.nearest(n)), cell(r.after(paper, n)), cell(r.after(inProcess, n)))
	}
	m.table(fmt.Sprintf("With the first %d:", early), "scenario", "nearest neighbours", paper, inProcess)
	for _, r := range results {
		m.row(r.scenario.Name, cell(r.nearest(early)), cell(r.after(paper, early)), cell(r.after(inProcess, early)))
	}
	m.table("Queries that match no row:", "scenario", "queries", "PostgreSQL", "nearest neighbours", inProcess)
	for _, all := range results {
		if r := all.empty(); len(r.test) >= leastEmpty {
			m.row(r.scenario.Name, fmt.Sprint(len(r.test)), cell(r.postgres(defaultTarget)), cell(r.nearest(r.last())), cell(r.after(inProcess, r.last())))
		}
	}
	m.optional(results, "PostgreSQL with more statistics:", []string{"target 10,000", "extended statistics"}, func(r *result) []workload.Errors {
		return []workload.Errors{r.postgres(largestTarget), r.postgres(extended)}
	})
	m.optional(results, "The whole product:", []string{throughProxy}, func(r *result) []workload.Errors {
		return []workload.Errors{r.after(throughProxy, r.last())}
	})
	for _, r := range results {
		m.storage(r)
		m.worst(r, early, worst)
		m.worst(r, r.last(), worst)
	}
	return m.String()
}

// optional writes a table if its first estimator took part.
func (m *markdown) optional(results []*result, title string, headings []string, scores func(*result) []workload.Errors) {
	if scores(results[0])[0] == (workload.Errors{}) {
		return
	}
	m.table(title, append([]string{"scenario"}, headings...)...)
	for _, r := range results {
		cells := []string{r.scenario.Name}
		for _, e := range scores(r) {
			cells = append(cells, cell(e))
		}
		m.row(cells...)
	}
}

// stored names the learners that were scored at each budget.
func (r *result) stored() []string {
	if r.atBudget(paper, budgets[0]) == 0 {
		return nil
	}
	return append(slices.Clone(compactions), paper)
}

func (r *result) atBudget(name string, budget int) (p95 float64) {
	return r.score(estimator{name: name, observations: r.last(), numbers: budget}).P95
}

func (m *markdown) storage(r *result) {
	if r.stored() == nil {
		return
	}
	m.table("p95 against storage, "+r.scenario.Name+":", append([]string{"bytes"}, r.stored()...)...)
	for _, budget := range budgets {
		cells := []string{fmt.Sprint(budget * bytesPerNumber)}
		for _, name := range r.stored() {
			cells = append(cells, number(r.atBudget(name, budget)))
		}
		m.row(cells...)
	}
}

func (m *markdown) worst(r *result, observations, count int) {
	if count <= 0 {
		return
	}
	estimates := r.estimates[estimator{name: inProcess, observations: observations}]
	order := make([]int, len(r.test))
	for i := range order {
		order[i] = i
	}
	slices.SortFunc(order, func(a, b int) int {
		return cmp.Compare(model.QError(estimates[b], r.test[b].Rows), model.QError(estimates[a], r.test[a].Rows))
	})
	m.table(fmt.Sprintf("The worst of %s after %d observations:", r.scenario.Name, observations), "query", "rows", "PostgreSQL", inProcess)
	for _, i := range order[:min(count, len(order))] {
		m.row(r.sql[i], fmt.Sprint(r.test[i].Rows), fmt.Sprint(r.test[i].Planner), fmt.Sprint(estimates[i]))
	}
}
