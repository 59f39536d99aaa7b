package advisor

import (
	"cmp"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/regress"
)

// Work is counted in buffers. Handling rowsPerBuffer rows takes about as long as finding a cached
// block, and without them a nested loop over rows in memory would seem free.
const (
	rowsPerBuffer = 10
	// Work has clearly changed if it did so by both of these.
	workFactor, workMargin = 2, 100
	// comparableRows is the factor by which a result may grow before that accounts for the work.
	comparableRows = 3
)

// Comparison holds the Runs of a report against those of an earlier one, the baseline.
// No list in it is null.
type Comparison struct {
	// Time is when the baseline was made.
	Time time.Time `json:"time"`
	// Compared counts the queries that both have run.
	Compared int `json:"compared"`
	// Worse have another plan and do clearly more work, the greatest increase first. Grown do so
	// with the same plan or a much larger result. Better do clearly less.
	Worse  []Difference `json:"worse"`
	Grown  []Difference `json:"grown"`
	Better []Difference `json:"better"`
	// New are only in the report, and Vanished only in the baseline.
	New      []Unpaired `json:"new"`
	Vanished []Unpaired `json:"vanished"`
	// Unchecked ran in the baseline, and did not now. Unmeasured did not run in the baseline.
	Unchecked  []Unpaired `json:"unchecked"`
	Unmeasured []Unpaired `json:"unmeasured"`
}

// Difference is a query whose work has clearly changed. The ID is the later report's.
type Difference struct {
	ID       string   `json:"id"`
	Database string   `json:"database"`
	Query    string   `json:"query"`
	Tables   []string `json:"tables"`
	Before   Run      `json:"before"`
	After    Run      `json:"after"`
	// Changes say how the plans differ, a sentence each. The nodes that differ are marked as Changed.
	Changes    []string  `json:"changes"`
	PlanBefore *PlanNode `json:"plan_before"`
	PlanAfter  *PlanNode `json:"plan_after"`
}

// Unpaired is a query that could not be compared.
type Unpaired struct {
	ID       string `json:"id"`
	Database string `json:"database"`
	Query    string `json:"query"`
	// Buffers are the most that it read, if it ran. Reason says why it did not.
	Buffers *float64 `json:"buffers,omitempty"`
	Reason  string   `json:"reason,omitempty"`
}

// Sound reports whether a Run that was read from a file can be compared.
func (r Run) Sound() bool {
	return regress.PlanFrom(r.Plan.restored()) != nil && r.Buffers >= 0 && r.RowsHandled >= 0 && r.Rows >= 0
}

func (r Run) work() float64 {
	if r.Stopped {
		return math.MaxFloat32
	}
	return r.Buffers + r.RowsHandled/rowsPerBuffer
}

func (r Run) exceeds(other Run) bool {
	return r.work() >= workFactor*other.work() && r.work() >= other.work()+workMargin
}

func (d Difference) increase() float64 { return d.After.work() - d.Before.work() }

// Compare judges by work and plan, never by time. Both reports come from a Replay, and may be of
// different databases, schemas and major versions. Runs that are not Sound are ignored.
func Compare(baseline, report *Report) *Comparison {
	c := &Comparison{
		Time: baseline.Time, Worse: []Difference{}, Grown: []Difference{}, Better: []Difference{},
		New: []Unpaired{}, Vanished: []Unpaired{}, Unchecked: []Unpaired{}, Unmeasured: []Unpaired{},
	}
	earlier, later := baseline.Queries, report.Queries
	// A query is looked for by ever less of what may have changed around it.
	for _, key := range []func(Query) string{
		func(q Query) string { return q.ID },
		func(q Query) string { return q.Database + "\x00" + q.Query },
		func(q Query) string { return strings.Join(q.Tables, "\x00") + "\x00" + q.Query },
		func(q Query) string { return q.Query },
	} {
		earlier, later = pairUp(earlier, later, key, c.add)
	}
	for _, q := range later {
		c.New = append(c.New, unpaired(q))
	}
	for _, q := range earlier {
		c.Vanished = append(c.Vanished, unpaired(q))
	}
	for _, list := range [][]Difference{c.Worse, c.Grown, c.Better} {
		slices.SortStableFunc(list, func(a, b Difference) int { return cmp.Compare(math.Abs(b.increase()), math.Abs(a.increase())) })
	}
	return c
}

// pairUp pairs the queries whose key each side has just once, and returns the others.
func pairUp(earlier, later []Query, key func(Query) string, pair func(before, after Query)) (earlierLeft, laterLeft []Query) {
	group := func(queries []Query) map[string][]Query {
		groups := map[string][]Query{}
		for _, q := range queries {
			groups[key(q)] = append(groups[key(q)], q)
		}
		return groups
	}
	before, after := group(earlier), group(later)
	paired := func(q Query) bool { return len(before[key(q)]) == 1 && len(after[key(q)]) == 1 }
	for _, q := range later {
		if paired(q) {
			pair(before[key(q)][0], q)
		}
	}
	return slices.DeleteFunc(slices.Clone(earlier), paired), slices.DeleteFunc(slices.Clone(later), paired)
}

// runsOf returns a query's runs, the least work first.
func runsOf(q Query) []Run {
	runs := slices.DeleteFunc(slices.Clone(q.Runs), func(r Run) bool { return !r.Sound() })
	slices.SortStableFunc(runs, func(a, b Run) int { return cmp.Compare(a.work(), b.work()) })
	return runs
}

func unpaired(q Query) Unpaired {
	u := Unpaired{ID: q.ID, Database: q.Database, Query: q.Query}
	switch runs := runsOf(q); {
	case len(runs) == 0 && q.Status == StatusNotChecked:
		u.Reason = q.Reason
	case len(runs) == 0:
		u.Reason = "it was not replayed"
	case runs[len(runs)-1].Stopped:
		u.Reason = "it ran out of time"
	default:
		u.Buffers = &runs[len(runs)-1].Buffers
	}
	return u
}

func (c *Comparison) add(earlier, later Query) {
	before, after := runsOf(earlier), runsOf(later)
	switch {
	case len(before) == 0 || before[0].Stopped:
		u := unpaired(earlier)
		u.ID, u.Database = later.ID, later.Database
		c.Unmeasured = append(c.Unmeasured, u)
		return
	case len(after) == 0:
		c.Unchecked = append(c.Unchecked, unpaired(later))
		return
	}
	var worse, grown, better []Difference
	for _, pair := range pairsOf(before, after) {
		d := differenceOf(later, pair[0], pair[1])
		switch largerResult := d.After.Rows > comparableRows*max(d.Before.Rows, 1); {
		case d.After.exceeds(d.Before) && len(d.Changes) > 0 && !largerResult:
			worse = append(worse, d)
		case d.After.exceeds(d.Before):
			grown = append(grown, d)
		case d.Before.exceeds(d.After):
			better = append(better, d)
		}
	}
	switch {
	case len(worse) > 0:
		c.Worse = append(c.Worse, worse[0])
	case after[0].Stopped:
		c.Unchecked = append(c.Unchecked, unpaired(later))
		return
	case len(grown) > 0:
		c.Grown = append(c.Grown, grown[0])
	case len(better) > 0:
		c.Better = append(c.Better, better[0])
	}
	c.Compared++
}

// pairsOf pairs runs by their rank, since a report holds no values. If their numbers differ,
// so did the values, and only a change that holds for all of them counts.
func pairsOf(before, after []Run) (pairs [][2]Run) {
	switch mostBefore, mostAfter := before[len(before)-1], after[len(after)-1]; {
	case len(before) == len(after):
		for i := range before {
			pairs = append(pairs, [2]Run{before[i], after[i]})
		}
	case after[0].exceeds(mostBefore):
		pairs = append(pairs, [2]Run{mostBefore, after[0]})
	case before[0].exceeds(mostAfter):
		pairs = append(pairs, [2]Run{before[0], mostAfter})
	}
	return pairs
}

func differenceOf(q Query, before, after Run) Difference {
	old, now := regress.PlanFrom(before.Plan.restored()), regress.PlanFrom(after.Plan.restored())
	d := Difference{
		ID: q.ID, Database: q.Database, Query: q.Query, Tables: q.Tables, Before: before, After: after,
		Changes: now.Changes(old), PlanBefore: treeBeside(old, now), PlanAfter: treeBeside(now, old),
	}
	for _, scan := range now.SearchedOtherwise(old) {
		d.Changes = append(d.Changes, scan.Index+" is searched by other conditions.")
	}
	d.Changes = slices.Compact(d.Changes)
	return d
}

// Regression is a Worse query for those who read Report.Regressions. Its times are of one run each.
func (d Difference) Regression(noticed time.Time) PlanRegression {
	return PlanRegression{
		ID: d.ID, Database: d.Database, Query: d.Query, Tables: d.Tables, State: RegressionOpen, Since: noticed, Noticed: noticed,
		BeforeMS: d.Before.MS, AfterMS: d.After.MS, Trigger: TriggerUnknown, Why: "It has another plan than in the baseline, and does clearly more work.",
		Changes: d.Changes, PlanBefore: d.PlanBefore, PlanAfter: d.PlanAfter, WayBack: WayBack{Summary: "A comparison with a baseline looks for none"},
	}
}
