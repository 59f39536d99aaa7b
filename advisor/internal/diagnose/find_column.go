package diagnose

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/dustin/go-humanize/english"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
)

const (
	// churned is the fraction of changed rows at which autovacuum would by default analyze.
	churned = 0.1
	// wellSeen is how often a value must be in ANALYZE's sample to be counted reliably.
	wellSeen = 15
	// flagValues is the most values of a column that is taken for a flag or a status.
	flagValues = 20
	// fewBuckets is the error, in steps of a histogram, that its grain can account for.
	fewBuckets = 4
)

// columnError is the true size of a term on one column, beside that column's statistics.
type columnError struct {
	*term
	stats columnStats
	rowCount
}

func (e columnError) under() bool  { return e.Rows > e.Estimate }
func (e columnError) gap() float64 { return math.Abs(e.Rows - e.Estimate) }

// newValues reports rows whose values the statistics have never seen.
func (e columnError) newValues() bool { return e.under() && e.stats.neverSaw(e.Filter) }

// changed reports that such a fraction of the table has changed since its ANALYZE.
func (e columnError) changed(fraction float64) bool {
	return e.stats.table.Changed >= fraction*e.stats.size
}

// written reports that enough rows have changed to make up the error.
func (e columnError) written() bool { return e.stats.table.Changed >= e.gap()/2 || e.changed(0.5) }

// crowdedOut reports that the values are too rare for a full MCV list.
func (e columnError) crowdedOut() bool {
	s := e.stats
	return e.Method == byList && s.full() && len(s.Frequencies) > 0 && e.Rows/e.values() < 1.5*slices.Min(s.Frequencies)*s.size
}

// contradicted reports an error that ANALYZE cannot have made on these data.
func (e columnError) contradicted() bool {
	const noise = 0.01
	switch s := e.stats; {
	case e.Method == byFraction:
		return s.seen(e.gap()) >= wellSeen
	case !s.known || e.Method == byMatching:
		return false
	case e.Method == byHistogram:
		return e.gap() > fewBuckets*s.unlistedRows()/float64(max(s.target, 1))+noise*s.size
	case e.under():
		return !e.crowdedOut() && s.seen(e.Rows/e.values()) >= wellSeen
	default:
		return s.lists(e.Filter) && s.seen(e.Estimate/e.values()) >= wellSeen
	}
}

// outdated reports that the writes, and not the statistics' grain, are the likelier cause.
func (e columnError) outdated() bool {
	switch s := e.stats; {
	case !e.written():
		return false
	case e.newValues():
		return true
	case e.Method == byList && s.known && !e.under():
		return s.lists(e.Filter) || e.changed(0.5)
	case e.Method == byList && s.known:
		return !e.crowdedOut()
	default:
		return e.changed(churned) || (!s.known && s.table.Changed <= off*e.gap())
	}
}

// columnFaults lists what may be wrong with one column's statistics.
func (q *query) columnFaults(t *term, own, whole rowCount) []*Fault {
	e := columnError{t, t.Columns[0].filterStats(), own}
	s, typical := e.stats, cmp.Or(q.MeanRows, max(own.Rows, 1))
	stale, skewed, distinct := e.stale(), e.skewed(), e.miscounted(typical)
	if !own.Known && own.Rows > off*s.size+s.table.Changed {
		return []*Fault{skewed}
	}
	// A term that is only known to be off by a part of the error competes with the other causes.
	explains := max(fitting, supportIf(own.QError(t.Estimate)*off >= whole.QError(t.Source.Estimate), shown))
	switch {
	case !own.Known:
		stale.support = e.staleWithoutCount(whole)
	case s.override != 0 && distinct != nil:
		distinct.support = explains
	case e.outdated() || (e.contradicted() && (explains == shown || s.table.Changed > 0)):
		stale.support = shown
		skewed.support = supportIf(e.crowdedOut() && e.under() && !e.AtLeast, shown)
	case distinct != nil && s.known && s.mostDistinct() > 2*off*s.distinct() && typical*off < t.Estimate:
		// There is room for more values, and the executions are small as a rule.
		distinct.support = explains
	case t.Method != byMatching || e.gap() <= fewBuckets*s.size/float64(max(s.target, 1)):
		skewed.support = explains
	}
	faults := present(stale, skewed, distinct, e.insideDocument())
	for _, f := range faults {
		f.doubts.uncounted = own.Learned
	}
	return faults
}

func (e columnError) staleWithoutCount(whole rowCount) support {
	switch {
	case e.written() && e.newValues():
		return shown
	case e.outdated() && e.changed(churned) && !e.Source.determined(whole):
		return fitting
	case e.stats.known && e.stats.distinct() <= flagValues:
		return supportIf(e.outdated() && e.under(), fitting)
	default:
		// Few writes say little, unless they are to a flag or a status.
		return supportIf(e.outdated() && e.under(), weak)
	}
}

func (e columnError) stale() *Fault {
	s, age := e.stats, " are out of date"
	if e.newValues() {
		age = " are older than the values that are asked for"
	}
	return &Fault{
		Cause: Stale, Blame: s.subject(), factor: e.QError(e.Estimate), flaw: outdated{table: s.table, teachable: true},
		Evidence: because("The statistics of "+s.String()+age, e.expected(e.rowCount)) + s.table.writtenSince(s.table.Changed),
	}
}

func (e columnError) skewed() *Fault {
	s, expected := e.stats, e.expected(e.rowCount)
	f := &Fault{Cause: Skewed, Blame: s.subject(), factor: e.QError(e.Estimate), flaw: coarseColumn(e)}
	switch {
	case e.Method != byList:
		f.Evidence = because("The statistics of "+s.String()+" are too coarse for this condition", expected) +
			fmt.Sprintf(" Each of their %d steps stands for about %s.", s.target, rows(s.unlistedRows()/float64(max(s.target, 1))))
	case s.known:
		f.Evidence = because(fmt.Sprintf("The statistics of %s list only %d of about %s", s, len(s.Frequencies), some(s.distinct(), "value")), expected) +
			" It takes all the others to be equally frequent."
	default:
		f.Evidence = because(fmt.Sprintf("The statistics of %s list at most %d values", s, s.target), expected) + " It takes all the others to be equally frequent."
	}
	return f
}

// insideDocument is the fault of an operator such as @> on jsonb, which the planner tries on a sample of whole values.
func (e columnError) insideDocument() *Fault {
	s := e.stats
	if e.Method != byMatching || s.definition().Type.Base != pgtype.JSONBOID || s.allListed() {
		return nil
	}
	return &Fault{
		Cause: FixedGuess, Blame: s.subject(), support: fitting, flaw: indexDocuments,
		Evidence: because("No statistics describe what is inside "+s.String(), e.expected(e.rowCount)),
	}
}

// miscounted is a wrong number of distinct values, which sets the estimate for every
// value that is not listed. Typical is the rows of such a value.
func (e columnError) miscounted(typical float64) *Fault {
	s := e.stats
	if e.Method != byList || s.lists(e.Filter) || (s.override == 0 && (e.under() || !s.partlyRead())) {
		return nil
	}
	implied := min(float64(len(s.Frequencies))+s.unlistedRows()*e.values()/typical, s.mostDistinct())
	f := s.wrongDistinct(implied, false, e.expected(e.rowCount))
	f.factor = e.QError(e.Estimate)
	return f
}

// wrongDistinct is the fault of a column that has about so many values, by what was counted.
func (s columnStats) wrongDistinct(implied float64, whole bool, expected string) *Fault {
	f := &Fault{Cause: Distinct, Blame: s.subject(), flaw: miscounted{s, implied, whole}}
	if s.override != 0 {
		f.Evidence = because(fmt.Sprintf("The override %s = %g does not fit %s", s.option, s.override, s), expected)
		return f
	}
	f.Evidence = because("ANALYZE miscounts the distinct values of "+s.String(), expected) + fmt.Sprintf(" It samples %s of %s", count(s.sampled), rows(s.size))
	if s.known {
		f.Evidence += ", and finds " + some(s.distinct(), "value")
	}
	f.Evidence += "."
	return f
}

// described reports whether the catalog has statistics for the expression.
func (x *expression) described(whole bool) bool {
	members := x.Source.Table.Leaves()
	if whole {
		members = x.Source.Table.Members[:1]
	}
	return !slices.ContainsFunc(members, func(m *facts.Member) bool { return !m.Describes(x.Deparsed) })
}

// undescribed is the fault of expressions that have no statistics, or nil.
func undescribed(expressions []*expression, whole bool, s support, expected string) *Fault {
	bare := where(expressions, func(x *expression) bool { return !x.described(whole) })
	if len(bare) == 0 {
		return nil
	}
	return &Fault{
		Cause: Expression, Blame: bare[0].Source.Table.subject(bare[0].Text), support: s, flaw: bareExpressions{bare, whole},
		Evidence: because("There are no statistics on "+bare[0].Text, expected),
	}
}

// isDefault reports an estimate from one of the selectivities that the planner falls back on (selfuncs.h).
func (t *term) isDefault() bool {
	return slices.ContainsFunc([]float64{0.005, 0.01, 1.0 / 3, 0.5, 0.995}, func(fraction float64) bool {
		return math.Abs(t.Estimate-fraction*t.Source.Size) <= max(0.001*t.Estimate, float64(len(t.Source.Table.Members)))
	})
}

func (t *term) expressionFault(own, whole rowCount) *Fault {
	table, expected := t.Source.Table, t.expected(own)
	guessing := max(supportIf(own.Known || whole.Known, shown), supportIf(own.Rows <= off*t.Source.Size, fitting))
	if f := undescribed(t.Expressions, false, guessing, expected); f != nil {
		return f
	}
	f := &Fault{Blame: table.subject(t.Name), support: supportIf(own.Known, fitting), factor: own.QError(t.Estimate)}
	switch {
	case t.isDefault():
		f.Cause, f.support, f.flaw = Missing, fitting, unanalyzed{table: table}
		f.Evidence = because("ANALYZE has not run since the statistics on "+t.Name+" were created", expected)
	case table.Changed >= math.Abs(own.Rows-t.Estimate)/2:
		f.Cause, f.flaw = Stale, outdated{table: table}
		f.Evidence = because("The statistics on "+t.Name+" are out of date", expected) + table.writtenSince(table.Changed)
	default:
		f.Cause, f.flaw = Skewed, coarseExpression{t.Expressions[0]}
		f.Evidence = because("The statistics on "+t.Name+" list too few of its values", expected)
	}
	return f
}

// conditionFaults explains one condition on several columns of a table, such as a < b or an OR.
func (t *term) conditionFaults(own rowCount) []*Fault {
	var names []string
	for _, c := range t.Columns {
		names = append(names, c.Name)
	}
	slices.Sort(names)
	table, blame, expected := t.Source.Table, t.Source.Table.subject(names...), t.expected(own)
	if t.isDefault() && own.Rows <= off*t.Source.Size {
		return []*Fault{{
			Cause: Expression, Blame: blame, support: fitting, flaw: compareWithConstant,
			Evidence: because("No statistics describe "+t.Name+", which compares columns with each other", expected),
		}}
	}
	return []*Fault{{
		Cause: Stale, Blame: blame, support: supportIf(own.Known && table.Changed >= math.Abs(own.Rows-t.Estimate)/2, fitting),
		factor: own.QError(t.Estimate), flaw: outdated{table: table},
		Evidence: because("The statistics of "+english.WordSeries(names, "and")+" are out of date", expected) + table.writtenSince(table.Changed),
	}, {
		Cause: Correlated, Blame: blame, support: supportIf(own.Known, weak), flaw: dependentColumns{table, names},
		Evidence: fmt.Sprintf("The planner takes %s to be independent, and expects %s.", english.WordSeries(names, "and"), expected),
	}, {
		Cause: Skewed, Blame: blame, flaw: coarseColumns{table, names},
		Evidence: because("The statistics of "+english.WordSeries(names, "and")+" list too few values", expected),
	}}
}
