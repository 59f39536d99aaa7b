package advisor

import (
	"cmp"
	"container/list"
	"math"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/internal/value"
	"github.com/pgfeedback/pgfeedback/observe"
)

const (
	maxCases     = 5
	maxWitnesses = 3
	maxHistory   = 20
	// maxWitnessBytes and maxCaseBytes bound the values kept with an execution.
	maxWitnessBytes = 1 << 10
	maxCaseBytes    = 256 << 10
)

// record is the ledger's entry for one shape. Its JSON form is stored. Slices and
// pointers in it are replaced, never changed in place, so a copy is a snapshot.
type record struct {
	Shape    uint64   `json:"shape"`
	Database string   `json:"db"`
	Query    string   `json:"query"`
	Tables   []string `json:"tables"`
	// Sequence and Seen are of the last observation that was taken in.
	Sequence   uint64    `json:"seq"`
	Seen       time.Time `json:"seen"`
	Executions uint64    `json:"executions"`
	// Witnesses are executions that were judged well, which a fix must not spoil.
	Witnesses []*observe.Observation `json:"witnesses,omitempty"`

	// Life is open, resolved or returned; it is empty for a healthy shape.
	Life    State   `json:"life,omitempty"`
	Muted   bool    `json:"muted,omitempty"`
	History []Event `json:"history,omitempty"`
	// Worst is what the finding shows. Cases are the latest executions of the worst
	// few sets of values that are still misjudged, worst first.
	Worst *observe.Observation   `json:"worst,omitempty"`
	Cases []*observe.Observation `json:"cases,omitempty"`
	// Wrong sums all misjudged executions; Score weighs their time by their error.
	Wrong      span      `json:"wrong,omitzero"`
	Score      float64   `json:"score,omitempty"`
	FirstWrong time.Time `json:"first_wrong,omitzero"`
	LastWrong  time.Time `json:"last_wrong,omitzero"`
	// Before sums the misjudged executions since the finding last opened. Streak
	// counts the well-judged ones since the last of those, After those of the streak
	// that are comparable with them, and RightQError is of the latest.
	Before      span    `json:"before,omitzero"`
	After       span    `json:"after,omitzero"`
	Streak      span    `json:"streak,omitzero"`
	RightQError float64 `json:"right_q,omitempty"`

	// Revision tells when the Verdict no longer covers the Cases.
	Revision revision `json:"revision,omitzero"`
	Verdict  *verdict `json:"verdict,omitempty"`

	// checked is when the Verdict was last compared with the catalog.
	checked time.Time
	place   *list.Element
	bytes   int
	stored  bool
}

// revision counts how often new values became a case, and the worst case.
type revision struct {
	Cases uint64 `json:"cases"`
	Worst uint64 `json:"worst"`
}

// span sums executions and their time.
type span struct {
	Count uint64  `json:"n"`
	MS    float64 `json:"ms"`
}

func spanOf(o *observe.Observation) span {
	weight := max(o.Weight, 1)
	return span{Count: uint64(weight), MS: float64(weight) * float64(o.Duration) / float64(time.Millisecond)}
}

func (s *span) add(other span) { s.Count, s.MS = s.Count+other.Count, s.MS+other.MS }

func (s span) meanMS() float64 { return rounded(s.MS/float64(max(s.Count, 1)), 3) }

func (r *record) state() State {
	if r.Muted {
		return StateMuted
	}
	return r.Life
}

func (r *record) note(event Event) {
	r.History = append(slices.Clip(r.History[max(len(r.History)-maxHistory+1, 0):]), event)
}

// take updates the record with an explained execution.
func (r *record) take(o *observe.Observation, misjudged bool, threshold judge.Threshold) {
	r.Sequence, r.Seen = o.Sequence, o.Time
	r.Executions += spanOf(o).Count
	if misjudged {
		r.takeWrong(o)
		return
	}
	r.keepWitness(o)
	if r.Life != "" && threshold.Right(judge.Planned(o), judge.TruthOf(o)) && r.canTestify(o, threshold) {
		r.takeRight(o)
	}
}

func (r *record) takeWrong(o *observe.Observation) {
	qError, one := judge.QError(o), spanOf(o)
	if !r.Life.Active() {
		if r.Life == "" {
			r.Life, r.FirstWrong = StateOpen, o.Time
		} else {
			r.Life = StateReturned
		}
		r.Worst, r.Before, r.Verdict = nil, span{}, nil
		r.note(Event{Time: o.Time, State: r.Life, QError: rounded(qError, 1)})
	}
	r.Wrong.add(one)
	r.Before.add(one)
	r.Score += one.MS * math.Log10(qError)
	r.LastWrong, r.Streak, r.After = o.Time, span{}, span{}
	r.keepCase(o)
}

func withheld(o *observe.Observation) bool { return o.Replay.Withheld }

func (r *record) keepCase(o *observe.Observation) {
	// Cases whose values were lost give way to one that can be planned again.
	if slices.ContainsFunc(r.Cases, withheld) && !withheld(o) && valueBytes(o) <= maxCaseBytes {
		if r.Cases = slices.DeleteFunc(slices.Clone(r.Cases), withheld); withheld(r.Worst) {
			r.Worst = nil
		}
	}
	qError, same := judge.QError(o), r.caseLike(o)
	if same < 0 && len(r.Cases) == maxCases && qError <= judge.QError(r.Cases[maxCases-1]) {
		return
	}
	kept, worst := keep(o, maxCaseBytes), r.Worst
	// New statistics outdate what the old ones made of the same values.
	if r.Worst == nil || qError > judge.QError(r.Worst) || sameValues(o, r.Worst) && plannerMoved(o, r.Worst) {
		r.Worst = kept
	}
	if same < 0 || plannerMoved(o, r.Cases[same]) || !similarSize(o, r.Cases[same]) {
		r.Revision.Cases++
	}
	cases := slices.Clone(r.Cases)
	if same >= 0 {
		cases[same] = kept
	} else {
		cases = append(cases, kept)
	}
	slices.SortStableFunc(cases, func(a, b *observe.Observation) int { return cmp.Compare(judge.QError(b), judge.QError(a)) })
	r.Cases = cases[:min(len(cases), maxCases)]
	if judge.QError(r.Cases[0]) > judge.QError(r.Worst) {
		r.Worst = r.Cases[0]
	}
	if worst == nil || !sameValues(worst, r.Worst) {
		r.Revision.Worst++
	}
}

func plannerMoved(a, b *observe.Observation) bool {
	return judge.Truth{Rows: judge.Planned(a)}.QError(judge.Planned(b)) > 2
}

// canTestify reports whether a well-judged execution says anything of the finding.
// A generic plan is disproved only by a run that could have had one.
func (r *record) canTestify(o *observe.Observation, threshold judge.Threshold) bool {
	if r.Worst.GenericRows == 0 || threshold.Misjudged(r.Worst.PlannerRows, judge.TruthOf(r.Worst)) {
		return true
	}
	return !o.PlanUnknown && o.Replay.Params > 0
}

func (r *record) takeRight(o *observe.Observation) {
	r.Streak.add(spanOf(o))
	r.RightQError = rounded(judge.QError(o), 1)
	same := r.caseLike(o)
	if same >= 0 || similarSize(o, r.Worst) {
		r.After.add(spanOf(o))
	}
	switch {
	case same >= 0 && (o.Measure != observe.AtLeast || r.Cases[same].Measure == observe.AtLeast):
		r.clear(r.Cases[same])
	case r.Life.Active() && r.outlived(o.Time):
		r.clear(r.Cases...)
	}
}

func similarSize(a, b *observe.Observation) bool {
	return judge.Truth{Rows: float64(a.Rows)}.QError(float64(b.Rows)) <= 3
}

// outlived reports that the cases have stayed away for far longer than they used
// to, as when their rows are gone. It takes a day unless their values are lost,
// in which case nothing else can resolve the finding.
func (r *record) outlived(now time.Time) bool {
	gap := (r.Executions - r.Streak.Count) / max(r.Wrong.Count, 1)
	if r.Cases[0].Replay.Withheld {
		return r.After.Count >= 3*gap || r.Streak.Count >= max(100, 20*gap)
	}
	return r.Streak.Count >= max(100, 20*gap) && now.Sub(r.LastWrong) > 24*time.Hour
}

// clear drops cases that are now judged well, and resolves the finding with the last.
func (r *record) clear(mended ...*observe.Observation) {
	if !r.Life.Active() {
		return
	}
	r.Cases = slices.DeleteFunc(slices.Clone(r.Cases), func(c *observe.Observation) bool { return slices.Contains(mended, c) })
	switch {
	case len(r.Cases) == 0:
		r.Life = StateResolved
		r.note(Event{Time: r.Seen, State: StateResolved, QError: r.RightQError})
	case r.caseLike(r.Worst) < 0:
		r.Worst = r.Cases[0]
	}
}

// keepWitness keeps the first few executions with distinct values, and then now
// and again a newer one.
func (r *record) keepWitness(o *observe.Observation) {
	const renewal = time.Minute
	full := len(r.Witnesses) == maxWitnesses
	if o.Measure == observe.AtLeast || o.Replay.Withheld || full && o.Time.Sub(r.Witnesses[0].Time) < renewal {
		return
	}
	same := slices.IndexFunc(r.Witnesses, func(w *observe.Observation) bool { return sameValues(w, o) })
	if same >= 0 && o.Time.Sub(r.Witnesses[same].Time) < renewal || valueBytes(o) > maxWitnessBytes {
		return
	}
	if r.Witnesses = slices.Clone(r.Witnesses); same >= 0 || full {
		r.Witnesses = slices.Delete(r.Witnesses, max(same, 0), max(same, 0)+1)
	}
	r.Witnesses = append(r.Witnesses, keep(o, maxWitnessBytes))
}

func (r *record) caseLike(o *observe.Observation) int {
	return slices.IndexFunc(r.Cases, func(c *observe.Observation) bool { return sameValues(c, o) })
}

func sameValues(a, b *observe.Observation) bool {
	return a == b || !a.Replay.Withheld && !b.Replay.Withheld && equalValues(a.Replay.Values, b.Replay.Values)
}

func equalValues(a, b []value.Value) bool {
	return slices.EqualFunc(a, b, func(x, y value.Value) bool {
		return x.Text == y.Text && (x.Form == value.Null) == (y.Form == value.Null) && equalValues(x.Items, y.Items)
	})
}

func valueBytes(o *observe.Observation) int { return value.Value{Items: o.Replay.Values}.Size() }

// keep copies an observation out of its batch, without its values if they are too large.
func keep(o *observe.Observation, limit int) *observe.Observation {
	kept := *o
	if valueBytes(o) > limit {
		kept.Replay.Values, kept.Replay.Withheld = nil, true
	}
	return &kept
}

// size is roughly the record's memory.
func (r *record) size() int {
	const overhead = 400
	size := overhead + len(r.Query)
	for _, o := range slices.Concat(r.Witnesses, r.Cases) {
		size += overhead + valueBytes(o)
	}
	return size
}
