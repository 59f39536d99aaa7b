package diagnose

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/dustin/go-humanize/english"
)

// groupFaults explains a number of groups: by the rows that go in, or by the keys.
func (q *query) groupFaults() (faults []*Fault) {
	switch actual := q.Actual; {
	case q.Input > 0 && actual.Rows > off*q.Input && !q.InputsCounted:
		return q.rowFaults(q.Input, actual.orMore())
	case q.Input > 0 && actual.Rows == 0 && actual.Known && !actual.AtLeast:
		return q.rowFaults(q.Input, actual) // No group means no row, whatever the keys.
	}
	for _, s := range where(q.Sources, func(s *source) bool { return s.Size > 0 }) {
		faults = append(faults, q.keyFaults(s)...)
	}
	if q.InputsCounted {
		return append(faults, q.narrowedKeys(), q.unevenKeys())
	}
	if q.Input > 0 && q.Actual.Rows < q.Estimate && len(q.filtered()) > 0 {
		for _, f := range q.rowFaults(q.Input, supposed(q.Input*max(q.Actual.Rows, 1)/q.Estimate)) {
			f.doubts.indirect = true // Fewer rows need not make fewer groups.
			faults = append(faults, f)
		}
		faults = append(faults, q.narrowedKeys())
	}
	return append(faults, q.hiddenTables()...)
}

// expectedGroups gives no numbers for a query that is only like the node, since they are in no plan.
func (q *query) expectedGroups() string {
	switch {
	case q.Actual.Known:
		return some(q.Estimate, "group") + q.Actual.against()
	case q.Actual.Rows > q.Estimate:
		return "too few groups"
	default:
		return "too many groups"
	}
}

// unfiltered reports a grouping of one whole table.
func (q *query) unfiltered() bool { return len(q.Sources) == 1 && len(q.filtered()) == 0 && !q.Partial }

// keyFaults looks at the keys that come from one source.
func (q *query) keyFaults(s *source) (faults []*Fault) {
	columns := where(q.Columns, func(c column) bool { return c.Source == s })
	expressions := where(q.Expressions, func(x *expression) bool { return x.Source == s })
	var widest columnStats
	combinations := 1.0
	for i, c := range columns {
		faults = append(faults, c.keyFault(q.expectedGroups()))
		stats := c.wholeStats()
		combinations *= stats.distinct()
		if i == 0 || stats.override != 0 || (widest.override == 0 && stats.distinct() > widest.distinct()) {
			widest = stats
		}
	}
	faults = append(faults, undescribed(expressions, true, shown, q.expectedGroups()))
	allKeys := widest.known && len(q.Expressions) == 0 && len(columns) == len(q.Columns)
	if allKeys && (q.Actual.Rows > off*combinations || (len(columns) == 1 && q.unfiltered())) {
		faults = append(faults, q.miscountedKey(widest, widest.distinct()*q.Actual.Rows/combinations))
	}
	return append(faults, q.combinations(s, columns, expressions))
}

// miscountedKey explains a key whose number of values is known to be off.
func (q *query) miscountedKey(s columnStats, implied float64) *Fault {
	f, changed := s.wrongDistinct(min(implied, s.size), true, q.expectedGroups()), s.table.changedAsWhole()
	written := changed >= math.Abs(implied-s.distinct())/2 && changed >= churned*s.size
	if s.override == 0 && (written || !s.partlyRead()) {
		f.Cause, f.flaw = Stale, outdated{table: s.table}
		f.Evidence = because("The statistics of "+s.String()+" are out of date", q.expectedGroups()) + s.table.writtenSince(changed)
	}
	f.support = shown
	return f
}

// combinations is the fault of several keys of one table whose values go together.
func (q *query) combinations(s *source, columns []column, expressions []*expression) *Fault {
	var names []string
	for _, c := range columns {
		names = append(names, c.Name)
	}
	keys := dependentKeys{s.Table.extended(names, expressions)}
	if names = keys.names(); len(names) < 2 {
		return nil
	}
	f := &Fault{
		Cause: Correlated, Blame: s.Table.subject(names...), support: fitting, factor: off, flaw: keys,
		Evidence: fmt.Sprintf("The planner takes %s to be independent, and expects %s.", english.WordSeries(names, "and"), q.expectedGroups()),
	}
	if existing, ok := keys.step().Existing(s.Table.Members[0]); ok {
		f.support = supportIf(q.unfiltered(), fitting)
		f.Evidence = because("The statistics "+existing.Name+" miscount the combinations of "+english.WordSeries(names, "and"), q.expectedGroups())
	}
	return f
}

// narrowedKeys is the fault of a filter that leaves only a few of the keys' values.
func (q *query) narrowedKeys() *Fault {
	if len(q.Columns) == 0 || len(q.filtered()) == 0 || q.Input == 0 || q.Actual.Rows > q.Estimate {
		return nil
	}
	key, filter := q.Columns[0], q.filtered()[0].Terms[0]
	f := &Fault{Cause: Correlated, Blame: key.subject(), support: weak, flaw: noneForGroups}
	if own := first(key.Source.Terms, func(t *term) bool { return slices.Contains(t.Columns, key) }); own != nil {
		f.Cause, filter = Distinct, own
	}
	f.Evidence = fmt.Sprintf("The planner does not see how few values of %s pass the filter on %s, and expects %s.", key, filter.Name, q.expectedGroups())
	return f
}

// unevenKeys is what is left when the rows that go into a grouping were estimated well.
func (q *query) unevenKeys() *Fault {
	if len(q.Columns) == 0 || q.unfiltered() {
		return nil
	}
	var subjects, names []string
	for _, c := range q.Columns {
		subjects, names = append(subjects, c.subject()), append(names, c.String())
	}
	return &Fault{
		Cause: Distinct, Blame: strings.Join(subjects, " and "), support: remaining, flaw: noneForGroups,
		Evidence: fmt.Sprintf("The planner cannot see which values of %s the joins and filters leave, and expects %s.", english.WordSeries(names, "and"), q.expectedGroups()),
	}
}
