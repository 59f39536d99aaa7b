package diagnose

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
)

// groupFaults explains a number of groups: by the rows that go in, or by the keys.
func (st *study) groupFaults() (faults []*Fault) {
	if st.input > 0 && st.truth.Rows > off*st.input && !st.inputsCounted {
		return st.rowFaults(st.input, st.truth.atLeast())
	}
	if st.input > 0 && st.truth.Rows == 0 && st.truth.sure && !st.truth.AtLeast {
		return st.rowFaults(st.input, st.truth) // No group means no row, whatever the keys.
	}
	for _, s := range st.sources {
		keys := slices.DeleteFunc(slices.Clone(st.keys), func(k *key) bool { return k.source != s })
		if len(keys) > 0 && s.size > 0 {
			faults = append(faults, st.keyFaults(s, keys)...)
		}
	}
	if st.inputsCounted {
		return append(faults, st.narrowedKeys(), st.unevenKeys())
	}
	if st.input > 0 && st.truth.Rows < st.estimate && len(st.filtered()) > 0 {
		for _, f := range st.rowFaults(st.input, claim{Truth: judge.Truth{Rows: st.input * max(st.truth.Rows, 1) / st.estimate}}) {
			// Fewer rows need not make fewer groups, so only plain lacks count as evidence.
			if f != nil && f.Cause != Missing && f.Cause != Expression {
				f.strength = possible
			}
			faults = append(faults, f)
		}
		faults = append(faults, st.narrowedKeys())
	}
	return append(faults, st.hiddenTables()...)
}

func (st *study) keyFaults(s *source, keys []*key) (faults []*Fault) {
	var expressions []*computed
	var widest *profile
	combinations := 1.0
	for _, k := range keys {
		if k.computed != nil {
			expressions = append(expressions, k.computed)
			continue
		}
		faults = append(faults, st.keyFault(s, k.column))
		p := st.profile(s, k.column)
		if combinations *= p.distinct(); widest == nil || p.override != 0 || (widest.override == 0 && p.distinct() > widest.distinct()) {
			widest = &p
		}
	}
	if f := guessed(expressions, true, "expects as many groups as its columns have values, "+count(st.estimate)); f != nil {
		f.strength, faults = established, append(faults, f)
	}
	unfiltered := len(st.sources) == 1 && len(s.terms) == 0 && !st.partial
	if len(expressions) == 0 && len(keys) == len(st.keys) && (st.truth.Rows > off*combinations || (len(keys) == 1 && unfiltered)) {
		faults = append(faults, st.wrongDistinct(*widest, widest.distinct()*st.truth.Rows/combinations))
	}
	return append(faults, st.combinations(s, keys, unfiltered))
}

// wrongDistinct explains a key whose number of values is known to be off.
func (st *study) wrongDistinct(p profile, implied float64) *Fault {
	if !p.known {
		return nil
	}
	f, changed := distinctFault(p, min(implied, p.size), true), st.changedAsWhole(p.table)
	written := changed >= math.Abs(implied-p.distinct())/2 && changed >= churned*p.size
	if p.override == 0 && (written || !p.partlyRead()) {
		f = &Fault{Cause: Stale, Blame: f.Blame, Fixes: refresh(p.table), Evidence: writtenSince(p.table, changed)}
	}
	f.strength = established
	f.Evidence = fmt.Sprintf("The planner expects %s groups where there are %s. %s", count(st.estimate), st.truth.spoken(), f.Evidence)
	return f
}

// combinations is the fault of several keys of one table whose values go together.
func (st *study) combinations(s *source, keys []*key, unfiltered bool) *Fault {
	step := remedy.Statistics{Table: s.table, Whole: true, Kinds: []facts.Kind{facts.Combinations}}
	var names []string
	for _, k := range keys[:min(len(keys), maxSet)] {
		switch {
		case k.column != nil && !slices.Contains(names, k.column.Name):
			step.Columns, names = append(step.Columns, k.column.Name), append(names, k.column.Name)
		case k.computed != nil && !k.computed.varies && s.table.Server.Major() >= 14 && !slices.Contains(names, k.computed.Text):
			step.Expressions, names = append(step.Expressions, k.computed.Expression), append(names, k.computed.Text)
		}
	}
	if len(names) < 2 {
		return nil
	}
	f := &Fault{
		Cause: Correlated, Blame: remedy.Subject(s.table, names...), strength: likely, weight: off, Fixes: rungs(sorted(step)),
		Evidence: fmt.Sprintf("The planner multiplies the keys' distinct values as if they were independent, and expects %s groups where there are %s.",
			count(st.estimate), st.truth.spoken()),
	}
	if existing, ok := step.Existing(s.table.Members[0]); ok {
		f.Evidence = fmt.Sprintf("The planner expects %s groups where there are %s, although the statistics %s count these keys' combinations.",
			count(st.estimate), st.truth.spoken(), existing.Name)
		if !unfiltered {
			f.strength = possible
		}
	}
	return f
}

// narrowedKeys is the fault of a filter that leaves only a few of the keys' values.
func (st *study) narrowedKeys() *Fault {
	if len(st.keys) == 0 || len(st.filtered()) == 0 || st.input == 0 || st.truth.Rows > st.estimate {
		return nil
	}
	k, filter := st.keys[0], st.filtered()[0].terms[0]
	if k.column == nil {
		return nil
	}
	f := &Fault{
		Cause: Correlated, Blame: remedy.Subject(k.source.table, k.column.Name), strength: likely, weight: 1,
		Evidence: fmt.Sprintf("The planner expects the rows that pass the filter on %s to be spread over %s groups, as if picked at random; they fall into %s.",
			filter.name, count(st.estimate), st.truth.spoken()),
		Instead: "No statistic helps: the planner does not use any to relate a filter to the number of groups",
	}
	if k.source.term(k.column.Name) != nil {
		f.Cause = Distinct
	}
	return f
}

// unevenKeys is what is left when the rows that go into a grouping were estimated well.
func (st *study) unevenKeys() *Fault {
	if len(st.sources) == 1 && len(st.filtered()) == 0 && !st.partial {
		return nil
	}
	var subjects []string
	for _, k := range st.keys {
		if k.column != nil {
			subjects = append(subjects, remedy.Subject(k.source.table, k.column.Name))
		}
	}
	if len(subjects) == 0 {
		return nil
	}
	return &Fault{
		Cause: Distinct, Blame: strings.Join(subjects, " and "), strength: likely,
		Evidence: "The rows that go into the grouping do not account for its error. The planner derives the number of groups from the keys' " +
			"distinct values in their whole tables, and cannot see which of them the joins and filters leave.",
		Instead: "No statistic helps, as none describes the keys after a join or a filter",
	}
}
