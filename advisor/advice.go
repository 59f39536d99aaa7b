package advisor

import (
	"cmp"
	"slices"
	"strings"
)

// merge makes one piece of advice of all the findings that have the same fix. The
// findings parallel the records.
func merge(records []*record, findings []Finding) []Advice {
	type key struct{ database, fix string }
	var pieces []scored
	index := map[key]int{}
	wide := wideRefreshes(records, findings)
	for i, f := range findings {
		if !f.State.Active() || len(f.Fix.SQL)+len(f.Fix.Settings) == 0 {
			continue
		}
		fix := f.Fix.clone()
		if at := slices.IndexFunc(wide, func(w *Finding) bool { return w.covers(&f) }); at >= 0 {
			fix = wide[at].Fix.clone()
			fix.Verified = f.Fix.Verified
			fix.Unverified = f.Fix.Unverified
		}
		k := key{f.Database, strings.Join(fix.SQL, "\x00")}
		if len(fix.SQL) == 0 {
			k.fix = f.ID // settings are for one query
		}
		at, known := index[k]
		if !known {
			at = len(pieces)
			index[k] = at
			pieces = append(pieces, scored{Advice: Advice{Database: f.Database, Cause: f.Cause, Fix: fix, Lead: f.ID}})
		}
		pieces[at].add(f, records[i])
	}
	slices.SortStableFunc(pieces, func(a, b scored) int {
		return cmp.Or(cmp.Compare(a.class(), b.class()), cmp.Compare(b.SavedMS, a.SavedMS), cmp.Compare(b.fixed, a.fixed), cmp.Compare(b.helped, a.helped))
	})
	advice := make([]Advice, len(pieces))
	for i, piece := range pieces {
		advice[i] = piece.Advice
	}
	return advice
}

// wideRefreshes are the worst findings whose fix is to analyze several tables, the longest first.
func wideRefreshes(records []*record, findings []Finding) (wide []*Finding) {
	const most = 100
	for i := range findings {
		f := &findings[i]
		several := len(f.Tables) > 1 && len(f.Fix.SQL) > 1
		if len(wide) < most && f.State.Active() && f.Cause == StaleStatistics && several && records[i].Verdict.Refreshes {
			wide = append(wide, f)
		}
	}
	slices.SortStableFunc(wide, func(a, b *Finding) int { return len(b.Fix.SQL) - len(a.Fix.SQL) })
	return wide
}

// covers reports that the other's fix is a part of this one's. What was timed stands for itself alone.
func (f *Finding) covers(other *Finding) bool {
	return other.Database == f.Database && other.Cause == f.Cause && f.Fix.Measured == "" && other.Fix.Measured == "" && len(other.Fix.SQL) > 0 &&
		!slices.ContainsFunc(other.Fix.SQL, func(sql string) bool { return !slices.Contains(f.Fix.SQL, sql) })
}

type scored struct {
	Advice
	// helped is the score of the findings that a verification showed the fix to leave unfixed,
	// and fixed that of the others.
	fixed, helped float64
	// mostSavedMS is of the finding whose speed-up is shown.
	mostSavedMS float64
}

// class puts what was measured to be faster first, and what changes no plan last.
func (s *scored) class() int {
	switch {
	case s.Speedup != nil:
		return 0
	case s.SamePlan:
		return 2
	}
	return 1
}

func (s *scored) add(f Finding, r *record) {
	s.Findings = append(s.Findings, f.ID)
	if f.Proof != nil && !f.Fix.Verified {
		s.helped += r.Score
	} else {
		s.fixed += r.Score
	}
	s.QError = max(s.QError, f.QError)
	s.CostMS = rounded(s.CostMS+f.CostMS, 3)
	if s.Verified && !f.Fix.Verified {
		s.Verified = false
		s.Unverified = "for finding " + f.ID + ": " + f.Fix.Unverified
	}
	s.SamePlan = s.SamePlan && f.Fix.SamePlan
	for _, warning := range f.Fix.Warnings {
		if !slices.Contains(s.Warnings, warning) {
			s.Warnings = append(s.Warnings, warning)
		}
	}
	if f.Fix.Speedup == nil {
		return
	}
	saved := r.Verdict.Timing.SavedMS
	s.SavedMS = rounded(s.SavedMS+saved, 3)
	if saved >= s.mostSavedMS {
		s.mostSavedMS = saved
		s.Lead = f.ID
		s.Speedup = new(*f.Fix.Speedup)
		s.Measured = f.Fix.Measured
	}
}
