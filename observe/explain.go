package observe

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
)

const (
	// explainsPerRound is how many are sent between two looks at the budget.
	explainsPerRound = 32
	// lookupInterval spaces the EXPLAINs of a lookup by unique key, which only spare budget goes to.
	lookupInterval = time.Minute
	// rationedInterval spaces those of any one shape when the budget is short.
	rationedInterval = time.Second
	// notableDuration is the least that an execution must take to be due for being slow.
	notableDuration = 10 * time.Millisecond
)

// magnitude is a bit for the number of digits of a row count.
func magnitude(rows int64) uint32 { return 1 << int(math.Log10(float64(rows+1))) }

// isDue reports an execution unlike those that were explained: by its rows, or for being twice as slow.
func (s *shapePlans) isDue(o *Observation) bool {
	return s.magnitudes&magnitude(o.Rows) == 0 || o.Duration > max(2*s.slowest, notableDuration)
}

// settle notes an execution that the planner was asked about.
func (s *shapePlans) settle(o *Observation) {
	s.magnitudes |= magnitude(o.Rows)
	s.slowest = max(s.slowest, o.Duration)
}

// explainOthers spends what the backlog has left on the other executions, the slowest first.
func (d *delivery) explainOthers(ctx context.Context, candidates []*candidate) {
	others := slices.DeleteFunc(slices.Clone(candidates), func(c *candidate) bool { return c.asked })
	slices.SortStableFunc(others, func(a, b *candidate) int { return cmp.Compare(b.observation.Duration, a.observation.Duration) })
	var round []*candidate
	for i, c := range others {
		c.observation.Unexplained = d.ration(c)
		if c.observation.Unexplained == "" {
			c.observation.Unexplained = skip.LearnerPanic
			round = append(round, c)
		}
		if len(round) == explainsPerRound || i == len(others)-1 {
			d.explainRound(ctx, round)
			round = nil
		}
	}
}

// ration returns why a candidate is not explained, or "" if it is.
func (d *delivery) ration(c *candidate) skip.Reason {
	shape := d.plans.shape(c.observation.Shape)
	idle := d.started.Sub(shape.explained)
	level := d.cluster.Budget.Level()
	switch {
	case c.superseded:
		return skip.TableChanged
	case (idle < lookupInterval || (level < levelFreshCatalog && !d.awaited)) && c.statement.UniqueLookup(c.query):
		return skip.UniqueLookup
	case d.isOffline(c.statement.DB):
		return skip.ObserverOffline
	case d.isStuck(c.statement):
		return skip.ExplainFailed
	case d.awaited,
		level > levelExplainAll && c.observation.Weight == 1,
		level > levelExplainSome && idle >= rationedInterval:
		shape.explained = d.started
		return ""
	default:
		return skip.OverBudget
	}
}

func (d *delivery) isStuck(statement *probe.Statement) bool {
	return slices.ContainsFunc(statement.Tables, func(t *catalog.Table) bool { return d.stuck[t] })
}

// sideCall is the statements of one round that share a database.
type sideCall struct {
	db         *catalog.Database
	statements []vet.Statement
	candidates []*candidate
	// first[i] is where the statements of candidates[i] start: its EXPLAIN, then
	// its pending evaluations.
	first []int
	// asked lets executions with the same values share an EXPLAIN.
	asked map[textKey]int
}

func (d *delivery) explainRound(ctx context.Context, round []*candidate) {
	var calls []*sideCall
	for _, c := range round {
		db := c.statement.DB
		c.asked = true
		if d.offline[db] {
			c.observation.Unexplained = skip.ObserverOffline
			continue
		}
		i := slices.IndexFunc(calls, func(call *sideCall) bool { return call.db == db })
		if i < 0 {
			i = len(calls)
			calls = append(calls, &sideCall{db: db, asked: map[textKey]int{}})
		}
		calls[i].add(c)
	}
	for _, call := range calls {
		results, err := call.db.Do(ctx, call.statements...)
		for i, c := range call.candidates {
			if err != nil {
				c.observation.Unexplained = d.explainReason(c, err)
			} else {
				d.takeResults(c, results[call.first[i]:])
			}
		}
	}
}

func (call *sideCall) add(c *candidate) {
	var key textKey
	if c.source != nil && len(c.evaluations.Pending) == 0 {
		key = textKey{c.source.Session, c.statement.SQL()}
	}
	first, shared := call.asked[key]
	if !shared {
		first = len(call.statements)
		call.statements = append(call.statements, c.statement.Estimate())
		call.statements = append(call.statements, c.statement.Evaluate(&c.evaluations)...)
	}
	if key.session != nil && call.statements[first].Err() == nil {
		call.asked[key] = first
	}
	call.candidates = append(call.candidates, c)
	call.first = append(call.first, first)
}

func (d *delivery) takeResults(c *candidate, results []catalog.Result) {
	if pending := len(c.evaluations.Pending); pending > 0 {
		c.evaluations.Settle(results[1 : 1+pending])
		c.query = c.statement.Query(&c.evaluations, d.Mask())
		c.evaluations = probe.Evaluations{}
	}
	plan, err := results[0].Explained()
	if err != nil {
		c.observation.Unexplained = d.explainReason(c, err)
		if catalog.TimedOut(err) {
			for _, table := range c.statement.Tables {
				d.stuck[table] = true
			}
		}
		return
	}
	c.observation.PlannerRows = plan.Root.Rows
	c.observation.Unexplained = ""
	shape := d.plans.shape(c.observation.Shape)
	shape.explained = d.started
	shape.settle(&c.observation)
	d.trouble.explained(c.statement)
}

func (d *delivery) explainReason(c *candidate, err error) skip.Reason {
	login, loginFailed := errors.AsType[*catalog.LoginError](err)
	switch {
	case d.noteOffline(c.statement.DB, err):
		return skip.ObserverOffline
	case loginFailed:
		d.trouble.cannotLogIn(c.statement.DB.Name, login)
		return skip.NoPrivilege
	case errors.Is(err, probe.ErrClientCode):
		return skip.ClientCode
	case errors.Is(err, probe.ErrSessionState):
		return skip.SessionState
	case errors.Is(err, probe.ErrUndecodable):
		return skip.Undecodable
	case errors.Is(err, probe.ErrUnreadable):
		d.trouble.cannotRead(c.statement, d.cluster.User())
		return skip.NoPrivilege
	case catalog.SQLState(err) == catalog.InsufficientPrivilege:
		return skip.NoPrivilege
	default:
		// The server's message may quote a value, so only its code is logged.
		d.opts.Logger.Debug("EXPLAIN failed", "database", c.statement.DB.Name, "query", c.statement.Shape.Text, "sqlstate", catalog.SQLState(err))
		return skip.ExplainFailed
	}
}
