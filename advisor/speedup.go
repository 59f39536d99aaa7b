package advisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/choose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/propose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/search"
	"github.com/pgfeedback/pgfeedback/advisor/internal/try"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/observe"
)

const (
	// maxTimedValues bounds the sets of values with which a query is timed.
	maxTimedValues = 6
	// maxBystanders bounds the other queries of a database that are watched for harm.
	maxBystanders = 300
)

// The parts of a replay's time by which its stages are to have ended. What one does not use goes to the next.
const (
	replayedBy = 0.35
	begunBy    = 0.6
	verifiedBy = 0.7
	deepenedBy = 0.83
	settledBy  = 0.95
)

// costly is a query that a replay tries to make faster, or watches for harm.
type costly struct {
	record *record
	query  *search.Query
	// finding is nil unless it has an open one.
	finding *diagnosed
	// resumed says that it goes on from an earlier replay.
	resumed bool
	// besideEarlier says that a table of it has a fix from an earlier replay, which this one does not try.
	besideEarlier bool
}

// keepsScript reports a query whose SQL from an earlier replay stays in the report.
func (c *costly) keepsScript() bool {
	t := c.record.Timing
	return (c.query.Bystander || c.resumed) && t.holds() && t.gain() != nil && len(t.Fix.SQL) > 0
}

func markBesideEarlier(queries map[*search.Query]*costly) {
	for _, earlier := range queries {
		if !earlier.keepsScript() {
			continue
		}
		shared := func(table string) bool { return slices.Contains(earlier.record.Tables, table) }
		for _, c := range queries {
			c.besideEarlier = c.besideEarlier || (c != earlier && c.record.Database == earlier.record.Database && slices.ContainsFunc(c.record.Tables, shared))
		}
	}
}

// replayAndTime replays the costliest queries, and then looks for what makes them faster.
func (a *Advisor) replayAndTime(parent context.Context, request Request) error {
	rd, trier, release, err := a.beginTrials(parent, request)
	if err != nil {
		return err
	}
	defer release()
	ctx, cancel := context.WithTimeout(parent, a.opts.ReplayTotalTimeout)
	defer cancel()
	start := time.Now()
	by := func(part float64) time.Time {
		return start.Add(time.Duration(part * float64(a.opts.ReplayTotalTimeout)))
	}

	picked, resuming := a.toReplay(request)
	plans := rd.replayAll(ctx, request, picked, by(replayedBy))
	a.checkUnreplayed(ctx, request)
	findings := rd.examineAll(ctx, request, trier)
	searches, queries := rd.plan(ctx, request, trier, picked, plans, findings, resuming)
	for _, s := range searches {
		s.Prepare(ctx)
	}
	for i, s := range searches {
		s.Begin(ctx, shareOf(by(begunBy), len(searches)-i))
	}
	for q, c := range queries {
		if c.finding != nil {
			c.finding.cured = q.Script != nil
		}
	}
	rd.verifyAll(ctx, trier, findings, by(verifiedBy))
	for _, c := range queries {
		c.takeDiagnosis()
	}
	for i, s := range searches {
		s.Deepen(ctx, shareOf(by(deepenedBy), len(searches)-i))
	}
	for _, s := range searches {
		_ = rd.guard("", func() error { s.Settle(ctx, by(settledBy)); return nil })
		for _, q := range s.Queries {
			if c := queries[q]; parent.Err() == nil {
				_ = rd.guard(c.record.Query, func() error { rd.conclude(parent, s, c); return nil })
			}
		}
	}
	return cmp.Or(parent.Err(), a.Save())
}

// shareOf is the deadline of the first of some that have until another.
func shareOf(deadline time.Time, among int) time.Time {
	return time.Now().Add(time.Until(deadline) / time.Duration(among))
}

// plan makes a search for each database that has a picked query or a finding.
func (rd *round) plan(ctx context.Context, request Request, trier *try.Trier, picked []*record, plans replays,
	findings []*diagnosed, resuming bool,
) (searches []*search.Search, queries map[*search.Query]*costly) {
	queries = map[*search.Query]*costly{}
	byDatabase, bystanders := map[string]*search.Search{}, map[string]int{}
	wanted := map[uint64]bool{}
	for _, r := range picked {
		wanted[r.Shape], byDatabase[r.Database] = true, nil
	}
	for _, r := range rd.costliest(func(r *record) bool {
		_, searched := byDatabase[r.Database]
		return searched && len(r.replayable()) > 0
	}) {
		s := byDatabase[r.Database]
		if s == nil {
			s = rd.newSearch(ctx, request, trier, r.Database, queries)
			byDatabase[r.Database], searches = s, append(searches, s)
		}
		c := &costly{record: r, resumed: resuming && r.Timing.resumable(), query: &search.Query{
			ID: shortID(r.Shape), Samples: r.timedSamples(), TotalMS: r.Total.MS, Role: rd.applicationRole(r),
			Bystander: !wanted[r.Shape],
		}}
		c.query.Replayed = plans.of(c.query.Samples[0].Observation)
		if i := slices.IndexFunc(findings, func(f *diagnosed) bool { return f.record.Shape == r.Shape && !f.verdict.Fixed }); i >= 0 {
			c.finding = findings[i]
			c.takeDiagnosis()
		}
		if c.resumed {
			c.query.Passes, c.query.EarlierMS = r.Timing.Passes, r.Timing.Saves*r.Total.MS
		}
		if c.query.Bystander {
			if bystanders[r.Database]++; bystanders[r.Database] > maxBystanders {
				continue
			}
		}
		queries[c.query], s.Queries = c, append(s.Queries, c.query)
	}
	markBesideEarlier(queries)
	return searches, queries
}

// newSearch keeps and shows each result as it comes.
func (rd *round) newSearch(ctx context.Context, request Request, trier *try.Trier, database string, queries map[*search.Query]*costly) *search.Search {
	s := &search.Search{
		Trier: trier, HideValues: rd.observer.Mask() != nil, Guard: rd.guard,
		Workload: choose.Workload{TotalMS: rd.totalMS(observe.Selection{Database: database})},
	}
	if request.ID != "" {
		s.Workload.TotalMS = 0 // a query that is asked about is worth an index
	}
	s.Found = func(q *search.Query) {
		if chosen := q.Chosen(); chosen != nil {
			t := rd.timingOf(ctx, s, queries[q], false)
			request.progress(fmt.Sprintf("query %s: %s. %s", q.ID, change(chosen.Shown()), t.Fix.Summary))
			rd.update(queries[q].record, func(r *record) { r.Timing = t.after(r.Timing, true) })
		}
	}
	return s
}

// conclude stores what the search has come to for a query.
func (rd *round) conclude(ctx context.Context, s *search.Search, c *costly) {
	q := c.query
	if !q.Bystander {
		t := rd.timingOf(ctx, s, c, true)
		// What was kept as it came is this search's own, and gives way to its last word.
		rd.update(c.record, func(r *record) { r.Timing = t.after(c.record.Timing, t.Unfinished || c.resumed || q.Err != nil) })
		return
	}
	if q.Err != nil || (q.Together == nil && !slices.ContainsFunc(s.Workload.Harmful, func(h choose.Harm) bool { return h.Query == &q.Query })) {
		return
	}
	t := rd.newTiming(ctx, c.record, q.Facts(), q.Prepared.Planned)
	if old := c.record.Timing; old.holds() {
		t = new(*old)
	}
	earlier := t.ScriptSaves
	t.takeScript(s, c)
	if t.gain() != nil {
		t.ScriptSaves = max(t.ScriptSaves, earlier)
	}
	if t.ScriptSaves != 0 || len(t.Harms) > 0 || c.record.Timing.holds() {
		rd.update(c.record, func(r *record) { r.Timing = t })
	}
}

// takeDiagnosis gives the search the fixes for a finding's estimate, as far as they are verified by now.
func (c *costly) takeDiagnosis() {
	if c.finding == nil {
		return
	}
	q := c.query
	q.Misestimated, q.Diagnosed = true, nil
	advised, others := c.finding.candidates()
	if q.Estimate = advised.Fix; len(advised.Fix) > 0 {
		q.Diagnosed = append(q.Diagnosed, propose.Of(advised))
	}
	for _, other := range others {
		if !slices.ContainsFunc(q.Diagnosed, func(c propose.Candidate) bool { return c.Fix.Same(other.Fix) }) {
			q.Diagnosed = append(q.Diagnosed, propose.Of(other))
		}
	}
}

// applicationRole is empty for a statement from a file, which is planned as the observer for want of a role.
func (rd *round) applicationRole(r *record) string {
	if user := r.replayable()[0].Replay.Session.User; user != rd.cluster.User() || r.Executions > 0 || r.Application != "" {
		return user
	}
	return ""
}

func (a *Advisor) totalMS(selection observe.Selection) (sum float64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, r := range a.ledger.records {
		if selection.Covers(r.Database, r.Tables...) {
			sum += r.Total.MS
		}
	}
	return sum
}

// openSandbox refuses one that will not do, before anything is run.
func (rd *round) openSandbox(ctx context.Context) (*catalog.Cluster, error) {
	sandbox, err := catalog.OpenSandbox(ctx, rd.opts.Sandbox, rd.cluster)
	if err != nil {
		return nil, err
	}
	var databases []string
	for _, r := range rd.costliest(func(*record) bool { return true }) {
		if !slices.Contains(databases, r.Database) {
			databases = append(databases, r.Database)
			rd.cluster.NoteClients(r.Database)
		}
	}
	for _, database := range databases {
		if _, err := sandbox.CloneOf(ctx, rd.cluster.Database(database)); errors.Is(err, catalog.ErrNotASandbox) {
			sandbox.Close()
			return nil, err
		}
	}
	return sandbox, nil
}

// timedSamples begin with the one that a replay runs first, unless another is far slower, and end
// with the fastest of all.
// The query's traffic is shared out among them.
func (r *record) timedSamples() []try.Sample {
	var executions []*observe.Observation
	for _, o := range slices.Concat(r.replayable()[:1], observationsOf(r.Cases[:min(len(r.Cases), 2)]), r.samples(), r.WellEstimated) {
		if len(executions) < maxTimedValues-1 {
			executions = withExecution(executions, o)
		}
	}
	executions = withExecution(executions, r.Fastest)
	// The worst estimate may be of values that cost little.
	slowest := slices.MaxFunc(executions, func(a, b *observe.Observation) int { return cmp.Compare(a.Duration, b.Duration) })
	if slowest.Duration > try.LeastSpeedup*executions[0].Duration {
		executions = append([]*observe.Observation{slowest}, slices.DeleteFunc(executions, func(o *observe.Observation) bool { return o == slowest })...)
	}
	samples := make([]try.Sample, len(executions))
	rest := r.Total
	for i, o := range executions {
		samples[i].Observation = o
		// A sample has how the server runs the statement now, where a case may be older.
		if kept := r.sampleOf(o); kept != nil {
			samples[i] = try.Sample{Observation: kept.Execution, Calls: float64(kept.Spent.Count), TotalMS: min(kept.Spent.MS, rest.MS)}
			rest.Count -= min(kept.Spent.Count, rest.Count)
			rest.MS -= samples[i].TotalMS
		}
	}
	// What ran with other values is taken to behave like the samples, the more the nearer they are to its mean.
	weights, sum := make([]float64, len(samples)), 0.0
	for i, sample := range samples {
		weights[i] = math.Exp(-math.Abs(math.Log((1 + millis(sample.Duration)) / (1 + rest.meanMS()))))
		sum += weights[i]
	}
	for i := range samples {
		samples[i].Calls += float64(rest.Count) * weights[i] / sum
		samples[i].TotalMS += rest.MS * weights[i] / sum
	}
	return samples
}
