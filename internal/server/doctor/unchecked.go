package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
)

const (
	uncheckedCheck = "unchecked"
	loginRemedy    = "add the application's role to --observer-logins, and its statements are planned as itself"

	maxVetted = 5000
	// maxListed bounds the tables and the reasons that are named.
	maxListed = 20
	// tolerableShare of the time may be unchecked without a warning.
	tolerableShare = 0.1
)

// relationsSQL lists the largest first. A partition is vetted with its parent, and an extension's own views are rarely queried.
const relationsSQL = `SELECT json_agg(name) FROM (SELECT c.oid::regclass::text AS name FROM pg_class c
	WHERE c.oid >= 16384 AND relkind IN ('r', 'p', 'm', 'v') AND relpersistence <> 't' AND NOT relispartition
		AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')
	ORDER BY relpages DESC, 1 LIMIT $1) r`

// uncheckedTables lists the tables and views of which even the plainest query is refused.
func (e *examination) uncheckedTables(ctx context.Context, cluster *catalog.Cluster, db *catalog.Database) {
	names, err := catalog.Query[[]string](ctx, db, relationsSQL, maxVetted)
	if err != nil {
		e.cannotRead(Warn, err, cluster.User())
		return
	}
	client := vet.Client{Role: cluster.User(), Schemas: []string{"pg_catalog", "public"}}
	statements := make([]vet.Statement, len(names))
	for i, name := range names {
		statements[i] = vet.Explain(client, "SELECT FROM "+name, vet.ExplainOptions{})
	}
	results, err := db.Vet(ctx, statements...)
	if err != nil {
		e.cannotRead(Warn, err, cluster.User())
		return
	}
	var lines []string
	for i, result := range results {
		if errors.Is(result.Err, vet.ErrClientCode) || errors.Is(result.Err, vet.ErrIdentity) {
			_, cause, _ := strings.Cut(result.Err.Error(), ": ")
			lines = append(lines, names[i]+": "+cause)
		}
	}
	if len(lines) == 0 {
		return
	}
	which := fmt.Sprintf("%d of the %d tables and views of database %q", len(lines), len(names), db.Name)
	if logins := cluster.Logins(); len(logins) > 0 {
		e.ok(uncheckedCheck, "queries on %s are checked only for %s:\n%s", which, phrase.List(logins), listed(lines))
		return
	}
	e.add(Warn, uncheckedCheck, fmt.Sprintf("no query on %s is checked, since planning it depends on a client's code or role:\n%s", which, listed(lines)), loginRemedy)
}

func listed(lines []string) string {
	if more := len(lines) - maxListed; more > 0 {
		lines = append(lines[:maxListed:maxListed], fmt.Sprintf("and %d more", more))
	}
	return strings.Join(lines, "\n")
}

// uncheckedTime asks the running server what share of its traffic has no verdict.
func (e *examination) uncheckedTime(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, reportTimeout)
	defer cancel()
	client := api.NewClient(e.settings.HTTP, e.settings.HTTPToken)
	defer client.Close()
	report, err := client.Report(ctx, advisor.Request{})
	if err != nil {
		e.add(Warn, uncheckedCheck, "the running server does not say how much of the time is checked: "+err.Error(), "")
		return
	}
	e.judgeTime(report)
}

func (e *examination) judgeTime(report *advisor.Report) {
	total, unchecked := report.Checked.TotalMS, report.Checked.NotCheckedMS
	if total == 0 {
		return
	}
	times := map[string]float64{}
	for _, query := range report.Queries {
		if query.Status == advisor.StatusNotChecked {
			times[query.Reason] += query.TotalMS
		}
	}
	var lines []string
	for _, reason := range slices.SortedFunc(maps.Keys(times), func(a, b string) int { return cmp.Or(cmp.Compare(times[b], times[a]), cmp.Compare(a, b)) }) {
		lines = append(lines, phrase.Percent(times[reason], total)+": "+reason)
	}
	detail := strings.TrimSpace(phrase.Percent(unchecked, total) + " of the recorded time is in queries that are not checked\n" + listed(lines))
	if unchecked <= tolerableShare*total {
		e.ok(uncheckedCheck, "%s", detail)
		return
	}
	e.add(Warn, uncheckedCheck, detail, "report --replay counts the nodes of the costliest plans; where a client's code is the reason, "+loginRemedy)
}
