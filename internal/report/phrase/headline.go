package phrase

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/observe"
)

// Headline sums a report up: what was found, and how much of the time was checked.
func Headline(r *advisor.Report) string { return Join(Title(r), Checked(r), Closed(r.Counts)) }

// NoTraffic reports that no statement has been seen at all.
func NoTraffic(r *advisor.Report) bool {
	coverage := r.Status.Coverage
	return len(r.Queries) == 0 && coverage.Observed == 0 && coverage.Skipped.Total() == 0
}

// Title says what was found. It never calls fine what was not checked.
func Title(r *advisor.Report) string { return Join(regressed(r), found(r)) }

func found(r *advisor.Report) string {
	switch slow := len(r.Slow); {
	case slow == 0:
		return misestimates(r)
	case r.Counts.Open+r.Counts.Returned == 0 && r.Checked.Compared == 0:
		return fmt.Sprintf("There is a fix for %s.", Count(slow, "slow query"))
	case r.Counts.Open+r.Counts.Returned == 0:
		return fmt.Sprintf("There is a fix for %s. %s", Count(slow, "slow query"), misestimates(r))
	case slow == 1:
		return misestimates(r) + " Another is slow for a different reason."
	default:
		return fmt.Sprintf("%s Another %s are slow for different reasons.", misestimates(r), Whole(slow))
	}
}

func misestimates(r *advisor.Report) string {
	suspected := r.Counts.Suspected
	counted := r.Counts.Open + r.Counts.Returned - suspected
	all := Count(r.Checked.All, "query")
	switch {
	case NoTraffic(r):
		return "No query has been observed yet."
	case r.Checked.Compared == 0:
		return "Nothing could be checked."
	case counted > 0 && suspected > 0:
		return fmt.Sprintf("The planner misestimates %s of %s, and probably %s more.", Whole(counted), all, Whole(suspected))
	case counted > 0:
		return fmt.Sprintf("The planner misestimates %s of %s.", Whole(counted), all)
	case suspected > 0:
		return fmt.Sprintf("The planner probably misestimates %s of %s.", Whole(suspected), all)
	}
	found := "No misestimate was found"
	if r.Counts.Resolved+r.Counts.Muted+r.Counts.Ended > 0 {
		found = "No finding is open"
	}
	if unchecked := r.Checked.All - r.Checked.Queries; unchecked > 0 {
		return fmt.Sprintf("%s, but %s of %s went unchecked.", found, Whole(unchecked), all)
	}
	return fmt.Sprintf("%s in %s.", found, all)
}

// Resolved is the status, for people, of a query that runs a faster plan though an estimate
// is still off. It would be confusing to call it misestimated beside its resolved finding.
const Resolved = advisor.QueryStatus(advisor.StateResolved)

// StatusOf is a query's status for people.
func StatusOf(q advisor.Query) advisor.QueryStatus {
	if q.Status == advisor.StatusMisestimated && q.State == advisor.StateResolved {
		return Resolved
	}
	return q.Status
}

// Share is the time of the queries that have one status.
type Share struct {
	Status advisor.QueryStatus
	MS     float64
}

// Shares splits the recorded time, with what is not checked last.
func Shares(c advisor.Checked) []Share {
	return []Share{
		{advisor.StatusMisestimated, c.MisestimatedMS - c.ResolvedMS}, {advisor.StatusSuspected, c.SuspectedMS}, {Resolved, c.ResolvedMS},
		{advisor.StatusOK, c.OKMS}, {advisor.StatusNotChecked, c.NotCheckedMS},
	}
}

// Checked says how much of the recorded time was checked, or why nothing was.
func Checked(r *advisor.Report) string {
	c := r.Checked
	switch {
	case NoTraffic(r):
		return ""
	case c.Compared == 0:
		return Sentence(WhyUnchecked(r))
	case c.TotalMS == 0:
		return fmt.Sprintf("Checked %s of %s; no time is recorded for them.", Whole(c.Queries), Count(c.All, "query"))
	}
	var parts []string
	for _, share := range Shares(c) {
		if share.MS > 0 {
			parts = append(parts, Percent(share.MS, c.TotalMS)+" "+Status(share.Status))
		}
	}
	checked := c.MisestimatedMS + c.SuspectedMS + c.OKMS
	if c.NotCheckedMS == 0 {
		checked = c.TotalMS
	}
	return fmt.Sprintf("Checked %s of the %s of recorded query time: %s.", Percent(checked, c.TotalMS), Millis(c.TotalMS), strings.Join(parts, ", "))
}

// WhyUnchecked gives the reason why a report compared nothing with an estimate.
func WhyUnchecked(r *advisor.Report) string {
	coverage := r.Status.Coverage
	switch {
	case NoTraffic(r):
		return "no query has been observed"
	case len(r.Queries) > 0:
		return fmt.Sprintf("no estimate was compared for the %s (the costliest: %s)", Count(r.Checked.All, "recorded query"), QueryReason(r.Queries[0]))
	case coverage.Observed > 0:
		return "no recorded query passes the filters"
	}
	// BEGIN and SET outnumber queries, but are seldom why none was recorded.
	reasons := Reasons(coverage.Skipped)
	if reasons[0].Name == skip.Utility && len(reasons) > 1 {
		reasons = reasons[1:]
	}
	return fmt.Sprintf("all traffic was skipped: %s, %s of them as %s (%s)",
		Count(coverage.Skipped.Total(), "execution"), Whole(reasons[0].Count), reasons[0].Name, reasons[0].Meaning)
}

// Unmatched names the filter that none of the queries passes, and the databases or the
// tables that there are, since the likely cause is a typo.
func Unmatched(selection observe.Selection, queries []advisor.Query) string {
	var databases, tables []string
	for _, q := range queries {
		databases = append(databases, q.Database)
		if selection.Database == "" || selection.Database == q.Database {
			tables = append(tables, q.Tables...)
		}
	}
	list := func(names []string) string {
		slices.Sort(names)
		return Abridge(strings.Join(slices.Compact(names), ", "), 300)
	}
	if selection.Database != "" && !slices.Contains(databases, selection.Database) {
		return fmt.Sprintf("no query is recorded in database %q; there are some in %s", selection.Database, list(databases))
	}
	return fmt.Sprintf("no query is recorded on table %q; there are some on %s", selection.Table, list(tables))
}

// Closed counts the findings that call for no action; it is empty if there is none.
func Closed(c advisor.Counts) string {
	var parts []string
	add := func(n int, state advisor.State) {
		if n > 0 {
			parts = append(parts, Whole(n)+" "+string(state))
		}
	}
	add(c.Resolved, advisor.StateResolved)
	add(c.Muted, advisor.StateMuted)
	add(c.Ended, advisor.StateEnded)
	if parts == nil {
		return ""
	}
	return "Other findings: " + strings.Join(parts, ", ") + "."
}

// NeedLogin names the remedy for the queries that no replay can check; it is empty if there is none.
func NeedLogin(c advisor.Checked) string {
	if c.NeedLogin == 0 {
		return ""
	}
	return fmt.Sprintf("--observer-logins would let the observer check %s that only the application's own role may plan.", Count(c.NeedLogin, "query"))
}

// Threshold says what counts as a misestimate.
func Threshold(r *advisor.Report) string {
	return fmt.Sprintf("An estimate counts as wrong when it is off by %s× and by %s.", Ratio(r.MinQError), Count(r.MinRows, "row"))
}

// Status names a query's status for people.
func Status(status advisor.QueryStatus) string {
	if status == advisor.StatusOK {
		return "estimated well"
	}
	return strings.ReplaceAll(string(status), "_", " ")
}

// QueryReason says why a query is not checked, or what its check rests on.
func QueryReason(q advisor.Query) string {
	if meaning, known := meanings[skip.Reason(q.Reason)]; known {
		return meaning
	}
	return q.Reason
}

// Account gives a query's status with its reason, and where its time goes.
func Account(q advisor.Query) string {
	status := Status(StatusOf(q))
	if q.Reason != "" && q.Status != advisor.StatusOK {
		status += ": " + QueryReason(q)
	}
	return Join(Sentence(status), Sentence(q.Spent))
}

// Client names the role and the application that ran a query, as far as they are known.
func Client(role, application string) string {
	var parts []string
	if role != "" {
		parts = append(parts, "role "+role)
	}
	if application != "" {
		parts = append(parts, "application "+application)
	}
	return strings.Join(parts, ", ")
}
