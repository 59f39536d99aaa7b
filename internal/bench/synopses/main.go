// Command synopses measures the error of each kind of synopsis against its
// storage, on random frequencies and on columns of the STATS data set. It prints
// Markdown tables and draws the plots of docs/synopses.md.
package main

import (
	"errors"
	"flag"
	"fmt"
	"log"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/pgfeedback/pgfeedback/internal/compare"
	"github.com/pgfeedback/pgfeedback/internal/report/chart"
	"github.com/pgfeedback/pgfeedback/synopsis"
	"github.com/pgfeedback/pgfeedback/synopsis/kinds"
	"github.com/pgfeedback/pgfeedback/synopsis/spline"
)

var statsColumns = []string{"posts.Score", "posts.ViewCount", "posts.CreationDate", "posts.OwnerUserId", "users.Reputation", "users.UpVotes", "badges.Date"}

// drawnColumns is how many of statsColumns are plotted.
const drawnColumns = 4

func main() {
	stats := flag.String("stats", "", "`DIR` with the gzipped CSV files of STATS; without it, only random data")
	out := flag.String("out", "docs/images", "`DIR` for the plots")
	flag.Parse()
	if err := run(*stats, *out); err != nil {
		log.Fatal(err)
	}
}

func run(stats, out string) error {
	columns, err := randomColumns()
	if err != nil {
		return err
	}
	random, err := measure("random", columns, true)
	if err != nil {
		return err
	}
	all := []experiment{random}
	plots := map[string][]byte{"synopses-random.svg": chart.Document("", 2, random.charts()...)}
	if stats != "" {
		measured, err := measureStats(stats)
		if err != nil {
			return err
		}
		var panels []chart.Chart
		for _, e := range measured[:drawnColumns] {
			panels = append(panels, e.charts()...)
		}
		all = append(all, measured...)
		plots["synopses-stats.svg"] = chart.Document("Error against storage on columns of STATS", 2, panels...)
	}
	printTables(all)
	for name, svg := range plots {
		if err := os.WriteFile(filepath.Join(out, name), svg, 0o644); err != nil {
			return err
		}
	}
	return nil
}

func measureStats(dir string) ([]experiment, error) {
	all, errs := make([]experiment, len(statsColumns)), make([]error, len(statsColumns))
	var running sync.WaitGroup
	for i, name := range statsColumns {
		running.Go(func() {
			var column *compare.Column
			if column, errs[i] = readColumn(dir, name); errs[i] == nil {
				all[i], errs[i] = measure(name, []*compare.Column{column}, i < drawnColumns)
			}
		})
	}
	running.Wait()
	return all, errors.Join(errs...)
}

// randomColumns follows the experiment of König and Weikum: values scattered
// over a larger domain, with uniformly random frequencies.
func randomColumns() ([]*compare.Column, error) {
	const columns, domain, values, mostRows = 10, 4096, 500, 400
	var all []*compare.Column
	for seed := range uint64(columns) {
		random := rand.New(rand.NewPCG(seed, 0))
		var points []synopsis.Point
		for _, value := range random.Perm(domain)[:values] {
			points = append(points, synopsis.Point{Value: float64(value), Frequency: float64(1 + random.IntN(mostRows))})
		}
		data, err := synopsis.NewDistribution(points)
		if err != nil {
			return nil, err
		}
		all = append(all, &compare.Column{Data: data})
	}
	return all, nil
}

func readColumn(dir, name string) (*compare.Column, error) {
	table, column, _ := strings.Cut(name, ".")
	file, err := os.Open(filepath.Join(dir, table+".csv.gz"))
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return compare.ReadCSV(file, column, compare.Notation{})
}

func score(column *compare.Column, budget int, v variant) (scores, error) {
	built, err := v.build(column.Data, budget)
	if err != nil {
		return scores{}, fmt.Errorf("%s: %w", column.Name, err)
	}
	result, rangeQueries := compare.Score(column, built)
	return scores{result.PointSSE / column.Data.Domain().Values, result.RangeSSE / float64(rangeQueries)}, nil
}

func (v variant) build(data synopsis.Distribution, budget int) (synopsis.Synopsis, error) {
	if !v.refit {
		return kinds.Build(v.kind, data, budget, v.options)
	}
	// A refitted bucket stores five numbers.
	s, err := spline.Build(data, budget/5*4, spline.Options{Method: spline.Optimal, Density: spline.ForGroups})
	if err != nil {
		return nil, err
	}
	return s.Refit(randomFeedback(data.Points(), 500))
}

// randomFeedback is the true sizes of ranges drawn apart from those that are scored.
func randomFeedback(points []synopsis.Point, n int) []spline.Feedback {
	random, feedback := rand.New(rand.NewPCG(7, 7)), make([]spline.Feedback, n)
	for i := range feedback {
		a, b := random.IntN(len(points)), random.IntN(len(points))
		within := points[min(a, b) : max(a, b)+1]
		feedback[i] = spline.Feedback{Low: within[0].Value, High: within[len(within)-1].Value}
		for _, p := range within {
			feedback[i].Rows += p.Frequency
		}
	}
	return feedback
}
