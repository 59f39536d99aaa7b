package advisor

import (
	"cmp"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/observe"
)

// maxQueries bounds Report.Queries.
const maxQueries = 1000

func (r *record) status() (QueryStatus, string) {
	switch {
	case r.Life.Active() && r.Worst.suspected():
		return StatusSuspected, "a node of its plan is far from what the model has learned; report --replay counts it"
	case r.Life.Active():
		return StatusMisestimated, ""
	case r.Check.Harmless:
		return StatusMisestimated, "its estimate is still off, but it runs the faster plan"
	case r.Check.Clean && r.Check.Ran:
		return StatusOK, "every node of its plan was counted, as far as it ran"
	case r.Check.Clean:
		return StatusOK, "every node of its plan agrees with the row counts that were seen"
	case r.Check.Reason != "":
		return StatusNotChecked, r.Check.Reason
	case r.stillFast():
		return StatusNotChecked, "it runs the faster plan, whose nodes have not all been counted"
	case len(r.samples()) == 0:
		return StatusNotChecked, errWithheld.Error()
	}
	return StatusNotChecked, "its plan has not been looked at yet"
}

// compared reports whether anything of the query was held against an estimate.
func (r *record) compared() bool { return r.Executions > 0 || r.Life != "" || r.Check.Clean }

func costliestFirst(a, b *record) int {
	return cmp.Or(cmp.Compare(b.Total.MS, a.Total.MS), cmp.Compare(a.Shape, b.Shape))
}

// addQueries fills in what a report says of all the selected queries. Advisor.mu is held.
func (l *ledger) addQueries(report *Report, request Request) {
	ranged := !request.Since.IsZero() || !request.Until.IsZero()
	var records, ran []*record
	within := map[*record]*Period{}
	for _, r := range l.records {
		if !request.selects(r) {
			continue
		}
		report.Counts.add(r.state(), 1)
		if r.state().Active() && r.Worst.suspected() {
			report.Counts.Suspected++
		}
		if ranged {
			r = new(*r)
			within[r] = r.limitTo(request.Since, request.Until)
		}
		records = append(records, r)
		if !ranged || within[r] != nil {
			ran = append(ran, r)
		}
		report.Checked.add(r)
	}
	report.Regressions = l.regressions(request)
	report.Shapes = report.Checked.Compared
	report.Checked.Dropped = droppedAmong(records)
	if request.Selection == (observe.Selection{}) && request.ID == "" && !ranged {
		report.Checked.TotalMS += l.droppedMS
		report.Checked.NotCheckedMS += l.droppedMS
	}
	slices.SortFunc(ran, costliestFirst)
	report.Queries = []Query{}
	for i, r := range ran {
		// A baseline needs every query that was replayed, however cheap.
		if i >= maxQueries && (!request.Replay || len(r.replayed.runs) == 0) {
			continue
		}
		q := r.query()
		q.Recent = cmp.Or(within[r], q.Recent)
		if request.Replay {
			q.Runs = slices.Clone(r.replayed.runs)
		}
		report.Queries = append(report.Queries, q)
	}
}

// limitTo gives a snapshot the calls and the time of some period, and returns that; nil if it had none.
func (r *record) limitTo(since, until time.Time) *Period {
	r.Total = span{}
	if r.Seen.Before(since) {
		return nil
	}
	sum := r.timeline.Latency.Between(since, until)
	r.Total = span{Count: sum.Calls, MS: sum.TotalMS}
	return periodOf(sum)
}

// droppedAmong counts the compared queries that last ran in a database that was then dropped with a finding open.
func droppedAmong(records []*record) (n int) {
	dropped := map[string]time.Time{}
	for _, r := range records {
		if r.DatabaseDropped.After(dropped[r.Database]) {
			dropped[r.Database] = r.DatabaseDropped
		}
	}
	for _, r := range records {
		if r.compared() && r.Seen.Before(dropped[r.Database]) {
			n++
		}
	}
	return n
}

func (c *Checked) add(r *record) {
	c.All++
	c.TotalMS += r.Total.MS
	if r.compared() {
		c.Compared++
	}
	switch status, _ := r.status(); status {
	case StatusMisestimated:
		c.MisestimatedMS += r.Total.MS
		if !r.Life.Active() {
			c.ResolvedMS += r.Total.MS
		}
	case StatusSuspected:
		c.SuspectedMS += r.Total.MS
	case StatusOK:
		c.OKMS += r.Total.MS
	default:
		c.NotCheckedMS += r.Total.MS
		if r.Check.NeedsLogin {
			c.NeedLogin++
		}
		return
	}
	c.Queries++
}

func (r *record) query() Query {
	q := Query{
		ID: formatID(r.Shape), Database: r.Database, Query: r.Query, Tables: append([]string{}, r.Tables...),
		Role: r.Role, Application: r.Application, Calls: r.Total.Count, TotalMS: rounded(r.Total.MS, 3), MaxMS: rounded(r.MaxMS, 3),
	}
	q.Status, q.Reason = r.status()
	q.State, q.NeedsLogin = r.state(), r.Check.NeedsLogin
	q.Origin = r.origin()
	q.Recent = periodOf(r.timeline.Latency.Recent())
	if shift := r.timeline.Shift; shift != nil {
		q.Shift = &EstimateShift{Analyzed: shift.Analyzed, Columns: slices.Clone(shift.Columns), Warning: shift.Warning}
	}
	return q
}
