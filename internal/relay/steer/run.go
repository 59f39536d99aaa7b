package steer

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	queryCanceled = "57014"
	dataException = "22"
)

// planless are the classes of SQLSTATE that no choice of plan brings about: a broken
// protocol or constraint, the transaction's state, and what a statement says or may do.
var planless = []string{"08", "0A", "23", "25", "26", "42"}

// run is one execution of a rule's query.
type run struct {
	rule *rule
	// statement is valid only while the script is written.
	statement statement
	values    uint64
	// chosen says that it is to be steered; applied, that the server has done so.
	chosen, applied bool
	// isFirst says that the server has no work before it.
	isFirst bool

	started  time.Time
	watchdog *time.Timer
	rows     int64
	ended    bool
}

func (r *run) mark() string {
	if r == nil || !r.applied {
		return ""
	}
	return r.rule.ID
}

func (r *run) begin(now time.Time) {
	if r.ended || !r.started.IsZero() {
		return
	}
	r.started = now
	if rule := r.rule; r.chosen && rule.Limit > 0 {
		r.watchdog = time.AfterFunc(rule.Limit, rule.stopForTime)
	}
}

func (r *rule) stopForTime() { r.stop(fmt.Sprintf("a steered execution took more than %v", r.Limit)) }

// drop ends a run that says nothing of its rule.
func (r *run) drop() {
	r.ended = true
	if r.watchdog != nil {
		r.watchdog.Stop()
	}
}

func (r *run) complete(tag string) {
	if count, err := strconv.ParseInt(tag[strings.LastIndexByte(tag, ' ')+1:], 10, 64); err == nil {
		r.rows = count
	}
	r.report(false)
}

func (r *run) report(cancelled bool) {
	if r.ended {
		return
	}
	r.drop()
	if r.chosen && !r.applied {
		r.rule.unsure.Add(1)
		return
	}
	took := time.Since(r.started)
	if r.applied && r.rule.Limit > 0 && took > r.rule.Limit {
		r.rule.stopForTime() // the watchdog may not have run yet
	}
	r.rule.add(Execution{Steered: r.applied, Duration: took, Rows: r.rows, Values: r.values, Cancelled: cancelled})
}

// fail stops the rule, unless it is clear that the error would have come without it.
func (r *run) fail(at step, f failure) {
	defer r.drop()
	class := f.code[:min(len(f.code), 2)]
	switch {
	case f.code == queryCanceled:
		if r.applied {
			r.rule.stop("a steered execution was cancelled")
		}
		r.report(true)
	case at.purpose == prepares || at.purpose == applies || at.purpose == restores:
		r.rule.setter.proven.Store(false)
		r.rule.stop(fmt.Sprintf("the server refused the settings with SQLSTATE %q", f.code))
	case !r.applied || f.hasPosition || slices.Contains(planless, class):
	case at.kind == msgBind && class == dataException: // a bad parameter
	default:
		r.rule.stop(fmt.Sprintf("a steered execution failed with SQLSTATE %q", f.code))
	}
}
