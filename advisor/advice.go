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
		if !f.State.Active() || len(f.Fix.SQL) == 0 {
			continue
		}
		fix := f.Fix
		if at := slices.IndexFunc(wide, func(w *Finding) bool { return w.covers(&f) }); at >= 0 {
			fix = wide[at].Fix
			fix.Verified, fix.Unverified = f.Fix.Verified, f.Fix.Unverified
		}
		k := key{f.Database, strings.Join(fix.SQL, "\x00")}
		at, known := index[k]
		if !known {
			at, index[k] = len(pieces), len(pieces)
			pieces = append(pieces, scored{Advice: Advice{Database: f.Database, Cause: f.Cause, Fix: fix}})
		}
		pieces[at].add(f, records[i].Score)
	}
	slices.SortStableFunc(pieces, func(a, b scored) int {
		return cmp.Or(cmp.Compare(b.mended, a.mended), cmp.Compare(b.helped, a.helped))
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

// covers reports that the other's fix is a part of this one's.
func (f *Finding) covers(other *Finding) bool {
	return other.Database == f.Database && other.Cause == f.Cause &&
		!slices.ContainsFunc(other.Fix.SQL, func(sql string) bool { return !slices.Contains(f.Fix.SQL, sql) })
}

type scored struct {
	Advice
	// helped is the score of the findings that a proof showed the fix to leave unmended,
	// and mended that of the others.
	mended, helped float64
}

func (s *scored) add(f Finding, score float64) {
	if s.Findings = append(s.Findings, f.ID); f.Proof != nil && !f.Fix.Verified {
		s.helped += score
	} else {
		s.mended += score
	}
	s.QError, s.CostMS = max(s.QError, f.QError), rounded(s.CostMS+f.CostMS, 3)
	if s.Verified && !f.Fix.Verified {
		s.Verified, s.Unverified = false, "for finding "+f.ID+": "+f.Fix.Unverified
	}
}
