package phrase

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/parser"
)

// Coverage says how much of the traffic was recorded, and how much of that gave a row count.
func Coverage(c observe.Coverage) string {
	total := c.Observed + c.Skipped.Total()
	if total == 0 {
		return "No statement has passed the proxy yet."
	}
	utility := c.Skipped[skip.Utility]
	if utility == total {
		return fmt.Sprintf("Saw only %s such as BEGIN and SET.", Count(total, "statement"))
	}
	queries := total - utility
	timed := c.Observed + c.Uncounted
	text := fmt.Sprintf("Timed %s of %s (%s)", Whole(timed), Count(queries, "execution"), Percent(timed, queries))
	if utility > 0 {
		text += fmt.Sprintf(", leaving aside %s such as BEGIN and SET", Count(utility, "statement"))
	}
	return fmt.Sprintf("%s. The result's row count was usable in %s.", text, Whole(c.Observed))
}

// Untimed says how much of the traffic a report's times leave out; it is empty if that is none.
func Untimed(c observe.Coverage) string {
	queries := c.Observed + c.Skipped.Total() - c.Skipped[skip.Utility]
	timed := c.Observed + c.Uncounted
	if timed >= queries {
		return ""
	}
	return fmt.Sprintf("The times leave out %s of %s.", Whole(queries-timed), Count(queries, "execution"))
}

// WithoutRowCount explains why results' row counts were not used, for the statements that could have one.
func WithoutRowCount(c observe.Coverage) []Reason {
	return slices.DeleteFunc(Reasons(c.Skipped), func(r Reason) bool { return r.Name == skip.Utility })
}

// The headings of the reasons in a Coverage.
const (
	SkippedHeading     = "No usable row count"
	UnexplainedHeading = "Counted, but not planned"
)

// Reason is why some executions, or their estimates, are missing.
type Reason struct {
	Name    skip.Reason
	Count   uint64
	Meaning string
}

// Reasons explains counts, the largest first.
func Reasons(counts skip.Counts) []Reason {
	var reasons []Reason
	for name, count := range counts {
		if count > 0 {
			reasons = append(reasons, Reason{name, count, meanings[name]})
		}
	}
	slices.SortFunc(reasons, func(a, b Reason) int { return cmp.Or(cmp.Compare(b.Count, a.Count), cmp.Compare(a.Name, b.Name)) })
	return reasons
}

var meanings = map[skip.Reason]string{
	skip.Utility:        "BEGIN, SET, DDL and the like, which are never stored",
	skip.Write:          "INSERT, COPY, MERGE and writing CTEs, whose counts only tell of drift",
	skip.Failed:         "ended in an error or were cancelled",
	skip.Sampled:        "hot normalized queries under overload, of which a sample is kept",
	skip.QueueFull:      "the learner was behind: see limits.queue_size",
	skip.TooLarge:       "over limits.statement_size",
	skip.UnknownText:    "the statement's text was not seen",
	skip.UnknownSession: "the session's settings could not be followed",
	skip.MovedCursor:    "a cursor that did not just read forwards",
	skip.Undelivered:    "the learner or the broker was down",
	skip.Unreadable:     "a batch that this version cannot read",

	skip.TooDeep:         "nested too deeply to parse safely",
	skip.Unparsed:        "syntax that the parser does not know",
	skip.Encoding:        "text that could not be converted to UTF-8",
	skip.UnknownTable:    "a table that the observer cannot find",
	skip.SystemTable:     "queries of the system catalogs",
	skip.TemporaryTable:  "tables that only the client's session sees",
	skip.RowSecurity:     "row-level security changes what is counted",
	skip.Rewritten:       "a rule or trigger may change the count",
	skip.UnclearCount:    "it is unclear what the count measures",
	skip.Uncommitted:     "they read changes that were never committed",
	skip.NameChanged:     "DDL may have given a name another meaning",
	skip.EmptyOffset:     "no rows after an OFFSET",
	skip.ObserverOffline: "the observer could not connect",
	skip.CatalogFailed:   "the catalog could not be read",
	skip.LearnerPanic:    "a fault in pgfeedback: see the log",

	skip.OverBudget:    "observer.budget was used up",
	skip.UniqueLookup:  "lookups by a unique key, which cannot be misestimated",
	skip.ClientCode:    "planning them could run a client's code",
	skip.NoPrivilege:   "the observer may not read the table",
	skip.Undecodable:   "a parameter that could not be decoded",
	skip.SessionState:  "they depend on the client's session",
	skip.TableChanged:  "the table changed before they were planned",
	skip.ExplainFailed: "EXPLAIN failed or timed out",

	skip.Reason(parser.NoTable):       "statements without a table",
	skip.Reason(parser.Aggregate):     "aggregates without count(*)",
	skip.Reason(parser.Having):        "HAVING hides how many rows matched",
	skip.Reason(parser.SetReturning):  "a function multiplies the rows",
	skip.Reason(parser.DistinctOn):    "DISTINCT ON hides how many rows matched",
	skip.Reason(parser.TableSample):   "TABLESAMPLE counts a sample",
	skip.Reason(parser.SkipLocked):    "SKIP LOCKED leaves rows out",
	skip.Reason(parser.GroupingSets):  "several groupings at once",
	skip.Reason(parser.ModifyingCTE):  "a WITH query that writes",
	skip.Reason(parser.CurrentOf):     "WHERE CURRENT OF has no predicate",
	skip.Reason(parser.UnclearLimit):  "a LIMIT whose value is not known",
	skip.Reason(parser.UnclearSyntax): "a form whose count is not understood",
}
