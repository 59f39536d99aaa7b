// Package try is the one stage that applies fixes: on the real tables if they change none, and
// otherwise on temporary copies or in the sandbox. Verify tells whether a fix corrects an
// estimate, and Time whether it makes a query faster. All that it does is rolled back or dropped.
package try

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/copies"
	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
	"github.com/pgfeedback/pgfeedback/observe"
)

// maxSites bounds the sessions that are open at once.
const maxSites = 4

// ErrRefused says that the server will not have a fix, or that it fails on a row of the table.
var ErrRefused = errors.New("the server refuses it")

// Abandoned reports a trial that says nothing of its fix: it gave way, or lost its connection or its time.
func Abandoned(err error) bool {
	_, lost := errors.AsType[*catalog.ConnectError](err)
	return lost || errors.Is(err, catalog.ErrInTheWay) || catalog.SQLState(err) == catalog.LockNotAvailable ||
		errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled)
}

// Trier tries the fixes of one report, against one reading of the catalog. It must be closed.
type Trier struct {
	Observer *observe.Observer
	// Facts and Since are those of the diagnoses.
	Facts *facts.Reader
	Since time.Time
	// Sandbox, if not nil, is where fixes are timed instead of on copies.
	Sandbox *catalog.Cluster
	// Copies bounds each copy, and Timeout each execution.
	Copies   copies.Options
	Timeout  time.Duration
	Progress func(string)

	// sites has the last used last.
	sites []*site
	// used has, by the name of a table, what the statements on it mention.
	used map[string]copies.Names
}

// Close ends the sessions, and with them the copies.
func (t *Trier) Close() {
	for _, s := range t.sites {
		s.session.Close()
	}
	if t.Sandbox != nil {
		t.Sandbox.Close()
	}
}

// Expect tells of a statement that will be planned, and of its plan if that is known. A
// table is copied once, with the columns and indexes that all those expected so far need.
func (t *Trier) Expect(o *observe.Observation, p *plan.Plan) {
	tables, text := slices.Clone(o.Tables), []string{withoutSelectList(o.Query)}
	if p != nil {
		for n := range p.Root.All() {
			tables = append(tables, n.Schema+"."+n.Relation)
			text = append(append(text, sqlscan.QuoteName(n.Index)), n.Conditions(true)...)
			// A column that is only passed on may as well be NULL.
			text = append(text, slices.DeleteFunc(slices.Clone(n.Output), func(sql string) bool { return !strings.ContainsAny(sql, "( ") })...)
		}
	}
	if t.used == nil {
		t.used = map[string]copies.Names{}
	}
	slices.Sort(tables)
	for _, table := range slices.Compact(tables) {
		if t.used[table] == nil {
			t.used[table] = copies.Names{}
		}
		t.used[table].Add(strings.Join(text, " "))
	}
}

// withoutSelectList leaves out the bare columns that a statement returns.
func withoutSelectList(query string) string {
	var kept []string
	depth, listing := 0, false
	scanner := sqlscan.New(query, sqlscan.Options{})
	for token := scanner.Next(); token.Kind != sqlscan.EOF; token = scanner.Next() {
		switch {
		case token.IsMark("("):
			depth++
		case token.IsMark(")"):
			depth--
		case depth == 0 && token.IsAny("select", "distinct", "from"):
			listing = token.Is("select")
		case depth > 0 || !listing:
			kept = append(kept, token.Text)
		}
	}
	return strings.Join(kept, " ")
}

func (t *Trier) usedOf(table *facts.Table) copies.Names {
	all := copies.Names{}
	for _, m := range table.Members {
		for name := range t.used[m.Schema+"."+m.Name] {
			all[name] = true
		}
	}
	return all
}

// siteFor returns the session in which a statement is planned, with the client's own login if there is one.
func (t *Trier) siteFor(ctx context.Context, statement *probe.Statement, sandboxed bool) (*site, error) {
	wanted := loginOf(statement)
	if i := slices.IndexFunc(t.sites, func(s *site) bool { return s.login == wanted }); i >= 0 {
		s := t.sites[i]
		t.sites = slices.Delete(t.sites, i, i+1)
		if !s.lost {
			t.sites = append(t.sites, s)
			return s, nil
		}
		s.session.Close()
	}
	if len(t.sites) == maxSites {
		t.sites[0].session.Close()
		t.sites = t.sites[1:]
	}
	opts := t.Copies
	opts.Used, opts.Progress = t.usedOf, t.Progress
	s, err := openSite(ctx, statement, sandboxed, opts)
	if err == nil {
		t.sites = append(t.sites, s)
	}
	return s, err
}
