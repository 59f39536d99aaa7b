package try

import (
	"context"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/copies"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
)

// Together applies a script at once, and times each query that it reaches. A query's trial has
// the steps that its plans may owe something to. The trials parallel the queries, with nil for
// one that is not reached.
func (t *Trier) Together(ctx context.Context, queries []*Query, script remedy.Fix) []*Trial {
	trials := make([]*Trial, len(queries))
	done := make([]bool, len(queries))
	for first, q := range queries {
		if done[first] {
			continue
		}
		var group []int
		var fix remedy.Fix
		for i, other := range queries {
			if loginOf(other.executions[0].statement) == loginOf(q.executions[0].statement) {
				done[i], group = true, append(group, i)
				fix = fix.With(script.Only(other.Reaches)...)
			}
		}
		fix = t.triable(ctx, q, fix)
		err := t.under(ctx, q, fix, func(s stage) error {
			for _, i := range group {
				if trials[i] = s.among(ctx, queries[i]); trials[i] != nil && Abandoned(trials[i].Err) {
					return trials[i].Err
				}
			}
			return nil
		})
		for _, i := range group {
			if reaching := fix.Only(queries[i].Reaches); trials[i] == nil && len(reaching) > 0 {
				trials[i] = &Trial{Fix: reaching, Err: err}
			} else if trials[i] != nil {
				t.compare(ctx, queries[i], trials[i], false)
			}
		}
	}
	return trials
}

// triable leaves out the steps that cannot be applied here, and an index that would have all
// others on its table tried on a sample for its sake.
func (t *Trier) triable(ctx context.Context, q *Query, fix remedy.Fix) remedy.Fix {
	site, err := t.siteFor(ctx, q.executions[0].statement, q.sandboxed)
	if err != nil {
		return fix
	}
	return slices.DeleteFunc(slices.Clone(fix), func(step remedy.Step) bool {
		in, err := site.ready(ctx, remedy.Fix{step})
		if err != nil || len(in) == 0 {
			return err != nil && !Abandoned(err)
		}
		return !in[0].Whole() && (site.copies.Fits(in[0].Table) || changesEstimates(step.Traits()))
	})
}

func (s stage) among(ctx context.Context, q *Query) *Trial {
	trial := &Trial{Fix: s.fix.Only(q.Reaches)}
	if len(trial.Fix) == 0 {
		return nil
	}
	s.copies = slices.DeleteFunc(slices.Clone(s.copies), func(c *copies.Copy) bool { return !slices.Contains(trial.Fix.Tables(), c.Table) })
	plans, err := s.planAll(ctx, q)
	if trial.Err = err; err != nil {
		return trial
	}
	// An index that the plans do not use still brings its ANALYZE.
	reaching := trial.Fix
	trial.Fix = usedBy(plans, reaching)
	for _, table := range reaching.Tables() {
		if !slices.Contains(trial.Fix.Tables(), table) {
			trial.Fix = append(trial.Fix, remedy.Analyze{Table: table})
		}
	}
	if trial.Err = s.measure(ctx, q, trial, plans, 0, false); trial.Worst() != nil {
		trial.Err = s.measure(ctx, q, trial, plans, 0, true)
	}
	return trial
}
