package advisor

import (
	"container/list"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/regress"
	"github.com/pgfeedback/pgfeedback/observe"
)

const (
	maxCases         = 5
	maxWellEstimated = 3
	maxHistory       = 20
)

// record is the ledger's entry for one normalized query. Its JSON form is stored. Slices
// and pointers in it are replaced, never changed in place, so a copy is a snapshot.
type record struct {
	Shape    uint64   `json:"shape"`
	Database string   `json:"db"`
	Query    string   `json:"query"`
	Tables   []string `json:"tables"`
	// Sequence and Seen are of the last execution that was taken in.
	Sequence uint64    `json:"seq"`
	Seen     time.Time `json:"seen"`
	traffic
	// Executions counts those that were compared with an estimate.
	Executions uint64 `json:"executions"`
	// WellEstimated are executions that a fix must not spoil.
	WellEstimated []*observe.Observation `json:"witnesses,omitempty"`
	// Check is the latest look at its plan.
	Check check `json:"check,omitzero"`
	// DatabaseDropped is when a finding last ended because its database was gone.
	DatabaseDropped time.Time `json:"db_dropped,omitzero"`

	// Life is open, resolved, returned or ended; it is empty for a query without a finding.
	Life    State   `json:"life,omitempty"`
	Muted   bool    `json:"muted,omitempty"`
	History []Event `json:"history,omitempty"`
	// Worst is what the finding shows. Cases are the latest executions of the worst
	// few sets of values that are still misestimated, worst first.
	Worst *execution   `json:"worst,omitempty"`
	Cases []*execution `json:"cases,omitempty"`
	// Shown is the plan of the worst case, and ModelRows the model's latest estimate for it.
	Shown     *countedPlan `json:"shown,omitempty"`
	ModelRows *float64     `json:"model_rows,omitempty"`
	// Wrong sums all misestimated executions; Score weighs their time by their error.
	Wrong      span      `json:"wrong,omitzero"`
	Score      float64   `json:"score,omitempty"`
	FirstWrong time.Time `json:"first_wrong,omitzero"`
	LastWrong  time.Time `json:"last_wrong,omitzero"`
	// Before sums the misestimated executions since the finding last opened. Streak
	// counts the well-estimated ones since the last of those, After those of the streak
	// that are comparable with them, and RightQError is of the latest.
	Before      span    `json:"before,omitzero"`
	After       span    `json:"after,omitzero"`
	Streak      span    `json:"streak,omitzero"`
	RightQError float64 `json:"right_q,omitempty"`
	// Recent are the latest executions with a case's values, where only a plan shows the error.
	Recent []timedSpan `json:"recent,omitempty"`
	// FastMS, if set, says that the finding was resolved by becoming faster than this.
	FastMS float64 `json:"fast_ms,omitempty"`

	// Revision tells when the Verdict no longer covers the Cases. A query without a finding can have a Verdict too.
	Revision revision `json:"revision,omitzero"`
	Verdict  *verdict `json:"verdict,omitempty"`
	// Timing is about its time, whatever its estimates.
	Timing *timing `json:"timing,omitempty"`

	// checked is when the Verdict was last compared with the catalog.
	checked time.Time
	// blamed is the blamed node of the worst case, as a query of its own.
	blamed   *observe.Observation
	replayed lastReplay
	// timeline is stored apart.
	timeline *timeline
	place    *list.Element
	bytes    int
	stored   bool
}

// revision counts how often new values became a case, and the worst case.
type revision struct {
	Cases uint64 `json:"cases"`
	Worst uint64 `json:"worst"`
}

func (r *record) state() State {
	if r.Muted {
		return StateMuted
	}
	return r.Life
}

func (r *record) note(event Event) {
	// A replay can reopen a finding with an execution that is older than its last event.
	if n := len(r.History); n > 0 && event.Time.Before(r.History[n-1].Time) {
		event.Time = r.History[n-1].Time
	}
	r.History = latest(r.History, event, maxHistory)
}

// keepWellEstimated keeps the first few executions with distinct values, and then now
// and again a newer one.
func (r *record) keepWellEstimated(o *observe.Observation) {
	const renewal = time.Minute
	full := len(r.WellEstimated) == maxWellEstimated
	if o.Measure == observe.AtLeast || o.Replay.Withheld || (full && o.Time.Sub(r.WellEstimated[0].Time) < renewal) {
		return
	}
	same := slices.IndexFunc(r.WellEstimated, func(w *observe.Observation) bool { return sameValues(w, o) })
	if (same >= 0 && o.Time.Sub(r.WellEstimated[same].Time) < renewal) || regress.ValueBytes(o) > maxSampleBytes {
		return
	}
	r.WellEstimated = slices.Clone(r.WellEstimated)
	if same >= 0 || full {
		r.WellEstimated = slices.Delete(r.WellEstimated, max(same, 0), max(same, 0)+1)
	}
	r.WellEstimated = append(r.WellEstimated, keep(o, maxSampleBytes))
}

// size is roughly the record's memory.
func (r *record) size() int {
	const overhead = 400
	size := 2*overhead + len(r.Query) + r.Shown.size() + r.timeline.size() + r.replayed.size() + r.Senders.size()
	for _, o := range slices.Concat(r.WellEstimated, r.samples()) {
		size += overhead + regress.ValueBytes(o)
	}
	for _, c := range r.Cases {
		size += overhead + regress.ValueBytes(&c.Observation) + c.CountedPlan.size()
	}
	return size
}
