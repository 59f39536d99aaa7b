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
	for i, f := range findings {
		if !f.State.Active() || len(f.Fix.SQL) == 0 {
			continue
		}
		k := key{f.Database, strings.Join(f.Fix.SQL, "\x00")}
		at, known := index[k]
		if !known {
			at, index[k] = len(pieces), len(pieces)
			pieces = append(pieces, scored{Advice: Advice{Database: f.Database, Cause: f.Cause, Fix: f.Fix}})
		}
		pieces[at].add(f, records[i].Score)
	}
	slices.SortStableFunc(pieces, func(a, b scored) int { return cmp.Compare(b.score, a.score) })
	advice := make([]Advice, len(pieces))
	for i, piece := range pieces {
		advice[i] = piece.Advice
	}
	return advice
}

type scored struct {
	Advice
	score float64
}

func (s *scored) add(f Finding, score float64) {
	s.Findings, s.score = append(s.Findings, f.ID), s.score+score
	s.QError, s.CostMS = max(s.QError, f.QError), rounded(s.CostMS+f.CostMS, 3)
	if s.Verified && !f.Fix.Verified {
		s.Verified, s.Unverified = false, "for finding "+f.ID+": "+f.Fix.Unverified
	}
}
