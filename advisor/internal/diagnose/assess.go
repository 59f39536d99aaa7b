package diagnose

import (
	"context"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/parser"
)

const (
	// slowPage is the time from which a filled LIMIT is judged by its ratio alone. Its
	// count is capped, so no number of rows could show how far off the planner is.
	slowPage = 10 * time.Millisecond
	// readPerRow scales the threshold's rows for an ordered scan: to pass over a row costs
	// much less than to plan for too few.
	readPerRow = 10
	// passedPerRow does so for any other scan that reads more than planned, where that is most of the plan's work.
	passedPerRow = 100
	// rescannedPerRow does so for the inner side of a nested loop: at the default that is 100,000 rows,
	// which take about as long as a slowPage.
	rescannedPerRow = 1000
)

// Assessment is a plan with what is known of its nodes' rows.
type Assessment struct {
	Execution *observe.Observation
	Plan      *plan.Plan
	Counts    plan.Counts
	// Blamed is the lowest node that adds error, or nil if none is far off.
	Blamed *plan.Node
	// Count is the misestimate: the blamed node's, that of the first node above it where the
	// error has grown enough to matter, or the rows that a scan read.
	Count plan.Count
	// Suspected says that only the model shows it.
	Suspected bool
	// Complete says that every node was checked. If not, Reason says why.
	Complete bool
	Reason   string

	// guessed are the Counts that the model worked out, and did not recall. They clear no node.
	guessed map[*plan.Node]bool
}

// Assess runs nothing. It reads the counts of an analyzed plan, and holds a plain one against
// the execution's own row count and against the model.
func (e *Examiner) Assess(ctx context.Context, o *observe.Observation, p *plan.Plan) *Assessment {
	r := e.read(ctx, &Assessment{Execution: o, Plan: p, Counts: plan.Counts{}, guessed: map[*plan.Node]bool{}})
	switch {
	case !hasEstimates(p):
		r.Reason = "its plan has no estimates, as with COSTS OFF"
		return r.Assessment
	case p.Analyzed():
		r.Counts = r.tree.Actuals()
		if r.culprit(ctx) == nil {
			r.askModel(ctx, r.stopped(ctx))
		}
	default:
		r.takeOwnCount(ctx)
		r.askModel(ctx, r.standalone())
	}
	r.conclude(ctx)
	return r.Assessment
}

func hasEstimates(p *plan.Plan) bool {
	for n := range p.Root.All() {
		if n.Rows > 0 || n.Cost > 0 {
			return true
		}
	}
	// A plan that is known to yield nothing costs nothing.
	return p.Root.OneTimeFilter != ""
}

// counted reports whether the execution's own row count means something.
func counted(o *observe.Observation) bool {
	return o.Measure == observe.Exact || o.Measure == observe.AtLeast || o.Measure == observe.Groups
}

// result is the node whose rows the client counted, or nil.
func (r *reading) result() *plan.Node {
	if r.statement == nil || !counted(r.Execution) {
		return nil
	}
	shape := r.statement.Shape
	return r.tree.Result(shape.Count.Meaning == parser.CountStar, shape.Limit != nil || shape.Offset != nil)
}

func (r *reading) takeOwnCount(ctx context.Context) {
	n, o := r.result(), r.Execution
	if n == nil {
		return
	}
	c := plan.Count{Planner: r.tree.Planned(n), Rows: float64(o.Rows), Loops: 1, Measure: plan.Exact}
	if o.Measure == observe.AtLeast {
		c.Measure = plan.AtLeast
	}
	if o.GenericRows > 0 {
		c.Planner = o.GenericRows
	}
	r.Counts[n] = c
	// The model knows an opaque query only by its text, and a node's is not the client's.
	if q := r.questions(ctx, []*plan.Node{n})[n]; q != nil && q.asked.Opaque && o.GenericRows == 0 && time.Since(o.Time) < countLifetime {
		r.teach(q, c, o.Time)
	}
}

func truthOf(c plan.Count) judge.Truth {
	return judge.Truth{Rows: c.Rows / max(c.Loops, 1), AtLeast: c.Measure == plan.AtLeast}
}

// misestimated compares one loop's rows. Only rows that were not planned for add up over the loops.
func (r *reading) misestimated(n *plan.Node) bool {
	c, known := r.Counts[n]
	if !known || c.QError() < r.Threshold.QError {
		return false
	}
	if c.Rows < c.Planner {
		return (c.Planner-c.Rows)/max(c.Loops, 1) >= r.Threshold.Rows
	}
	filledPage := r.Execution.Measure == observe.AtLeast && n == r.result()
	return c.Rows-c.Planner >= r.Threshold.Rows || (filledPage && r.Execution.Duration >= slowPage) || r.multipliesWork(n)
}

// multipliesWork reports a node whose few rows are costly, since a nested loop does much for each.
func (r *reading) multipliesWork(n *plan.Node) bool {
	return r.dominates(r.tree.Rescanned(n), rescannedPerRow)
}

// dominates reports so many rows for each of the threshold's, that are also half of all that the plan handled.
func (r *reading) dominates(rows, perRow float64) bool {
	return rows >= perRow*r.Threshold.Rows && 2*rows >= r.Plan.Root.Handled()
}

// evidence returns the lowest node whose count, and not only the model, shows a misestimate.
func (r *reading) evidence() (lowest *plan.Node) {
	for n := range r.Plan.Root.All() {
		if r.Counts[n].Measure != plan.Estimated && r.misestimated(n) {
			lowest = n
		}
	}
	return lowest
}

// culprit is where a plan goes wrong.
type culprit struct {
	plan.Blame
	// ordered is a scan that read far more than planned. It is the Node, or follows from the Node's error.
	ordered *plan.OrderedScan
	// byOrder says that no row count accounts for it.
	byOrder bool
	// reads is set if all that is wrong with the Node is the rows that its index let through to its filter.
	reads *plan.Count
}

// culprit returns nil if no node is far off.
func (r *reading) culprit(ctx context.Context) *culprit {
	blames := r.tree.Blames(r.Counts, r.Threshold.QError, r.misestimated)
	ordered := r.longestOrderedScan(ctx)
	if ordered != nil {
		for _, b := range blames {
			if b.Added < 1 && r.tree.Within(b.Node, ordered.Limit) {
				return &culprit{Blame: b, ordered: ordered}
			}
		}
		if len(blames) == 0 || r.tree.Work(ordered.Limit) >= 2*blames[0].Harm {
			return &culprit{Blame: plan.Blame{Node: ordered.Scan, Added: ordered.Factor(), Evident: ordered.Scan}, ordered: ordered, byOrder: true}
		}
	}
	if len(blames) == 0 {
		return r.overreadIndex()
	}
	return &culprit{Blame: blames[0]}
}

// overreadIndex finds an index scan whose filter hides that its Index Cond is far off.
func (r *reading) overreadIndex() *culprit {
	for n := range r.Plan.Root.All() {
		c, ok := r.tree.IndexReads(n, r.Counts[n])
		if ok && c.Factor() >= r.Threshold.QError && r.dominates(c.Rows, passedPerRow) {
			return &culprit{Blame: plan.Blame{Node: n, Added: c.Factor(), Evident: n}, reads: &c}
		}
	}
	return nil
}

func (r *reading) longestOrderedScan(ctx context.Context) (longest *plan.OrderedScan) {
	size := func(scan *plan.Node) float64 {
		if table := r.table(ctx, scan); table != nil {
			return table.PlannerRows
		}
		return 0
	}
	for _, s := range r.tree.OrderedScans(size) {
		far := s.Factor() >= r.Threshold.QError && s.Rows-s.Planner >= readPerRow*r.Threshold.Rows
		if s.Scan.Index == "" {
			far = far && r.dominates(s.Rows, passedPerRow)
		}
		if far && (longest == nil || s.Rows > longest.Rows) {
			longest = &s
		}
	}
	return longest
}

// conclude fills in the Assessment from its Counts.
func (r *reading) conclude(ctx context.Context) {
	r.Blamed = nil
	r.Count = plan.Count{}
	if c := r.culprit(ctx); c != nil {
		r.Blamed = c.Node
		r.Count = r.shown(c)
	}
	r.Suspected = r.Count.Measure == plan.Estimated
	r.Reason = r.unchecked(ctx)
	r.Complete = r.Reason == ""
}

func (r *reading) shown(c *culprit) plan.Count {
	if c.byOrder {
		return c.ordered.Count
	}
	if c.reads != nil {
		return *c.reads
	}
	if evidence := r.evidence(); evidence != nil && r.Counts[c.Evident].Measure == plan.Estimated {
		return r.Counts[evidence]
	}
	return r.Counts[c.Evident]
}
