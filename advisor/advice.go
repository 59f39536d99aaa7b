package advisor

import (
	"cmp"
	"maps"
	"math"
	"slices"
)

// This file gives each query one fix and each step one verdict, and ranks the fixes.

// entry is a finding or a slow query with the fix that a report gives it.
type entry struct {
	record *record
	advised
	cause Cause
	// finding is nil for a slow query.
	finding *Finding
	savedMS float64
}

// entryOf picks between the fix for a query's estimate and what is known of its time. What
// was measured outranks what was only verified.
func entryOf(r *record, finding *Finding) *entry {
	e, t := &entry{record: r, finding: finding}, r.Timing
	if finding == nil {
		e.advised, e.cause, e.savedMS = t.advised, t.Cause, t.Saves*r.Total.MS
		return e
	}
	v := cmp.Or(r.Verdict, undiagnosed("yet"))
	e.advised, e.cause = v.advised, v.Cause
	switch done := func(summary string) { e.advised = advised{Fix: Fix{Summary: summary, Undo: e.Fix.Undo}} }; {
	case t.gain() != nil && (t.holds() && !r.stillFast()) == r.Life.Active() && !r.usesAdvisedIndex():
		e.advised, e.savedMS = t.advised, t.Saves*r.Total.MS
	case !r.Life.Active():
	case v.Fixed || r.usesAdvisedIndex() || (t.gain() != nil && t.Fix.Indexes != nil):
		if t.gain() != nil {
			e.advised = t.advised
		}
		done("Nothing more is needed: its plan has changed, and the finding resolves when the query is seen to be faster")
		if v.Fixed {
			done("Nothing more is needed: the planner now estimates it well, and the finding resolves when the query runs again")
		}
	case t.holds() && (t.Judged == v.Family || (t.Replayed && t.Fix.Untried)) && (t.Fix.Summary != "" || t.Fix.Measured != ""):
		e.advised = t.advised
		e.Fix.Summary = cmp.Or(e.Fix.Summary, v.Fix.Summary)
		if e.Family == v.Family {
			e.Fix.Verified, e.Fix.Unverified = v.Fix.Verified, v.Fix.Unverified
		}
	}
	return e
}

func (e *entry) live() bool {
	return e.Fix.actionable() && (e.finding == nil || e.finding.State.Active())
}

func (e *entry) tried() bool {
	return e.Fix.Measured != "" || (e.finding != nil && e.finding.Proof != nil)
}

// agree makes the entries' fixes fit one script. Harms are by the keys of steps.
func agree(entries []*entry, harms map[uint64]string) {
	strongest := map[uint64]*entry{}
	for _, e := range entries {
		if known := strongest[e.Family]; e.live() && e.Family != 0 && (known == nil || e.Strength > known.Strength) {
			strongest[e.Family] = e
		}
	}
	// A step that was measured to help is live for all who want it.
	measured, strengths := map[stepToken]bool{}, map[uint64]float64{}
	for _, e := range entries {
		if !e.live() {
			continue
		}
		// Guesses at one setting become one piece of advice; a trial is of its own SQL only.
		if other := strongest[e.Family]; other != nil && !e.tried() && other.Fix.Withheld == e.Fix.Withheld {
			e.Fix.Summary, e.Fix.SQL, e.Fix.Undo, e.Steps, e.Strength = other.Fix.Summary, other.Fix.SQL, other.Fix.Undo, other.Steps, other.Strength
		}
		for _, step := range e.Steps {
			if known, some := strengths[step.Key]; e.Fix.Withheld == "" && (!some || step.Strength > known) {
				strengths[step.Key] = step.Strength
			}
			measured[step] = measured[step] || (e.savedMS > 0 && e.Fix.Withheld == "")
		}
	}
	for _, e := range entries {
		if len(e.Steps) > 0 && !slices.ContainsFunc(e.Steps, func(step stepToken) bool { return !measured[step] }) {
			e.Fix.Withheld = ""
		}
		for _, step := range e.Steps {
			if strength, live := strengths[step.Key]; live && step.Strength < strength && len(e.Steps) == 1 {
				e.Fix.Withheld = "another fix sets the same, and further"
			}
			e.Fix.Withheld = cmp.Or(harms[step.Key], e.Fix.Withheld)
		}
		e.Fix = e.Fix.clone()
	}
}

// clone lets a caller change its report without changing the ledger.
func (f Fix) clone() Fix {
	f.SQL = append([]string{}, f.SQL...)
	f.Undo, f.Warnings, f.Settings = slices.Clone(f.Undo), slices.Clone(f.Warnings), maps.Clone(f.Settings)
	f.Indexes, f.Rejected = slices.Clone(f.Indexes), slices.Clone(f.Rejected)
	f.Speedup, f.Projected, f.Rewrite = cloneOf(f.Speedup), cloneOf(f.Projected), cloneOf(f.Rewrite)
	return f
}

func cloneOf[T any](p *T) *T {
	if p == nil {
		return nil
	}
	return new(*p)
}

// merge makes one piece of advice of all the entries that have the same fix.
func merge(entries []*entry) []Advice {
	type key struct {
		family, query uint64
		strength      float64
		withheld      bool
	}
	entries = slices.DeleteFunc(slices.Clone(entries), func(e *entry) bool { return !e.live() })
	var pieces []*piece
	index := map[key]*piece{}
	wide := wideRefreshes(entries)
	for _, e := range entries {
		fix := e.advised
		if at := slices.IndexFunc(wide, e.isPartOf); at >= 0 {
			fix = wide[at].advised
			fix.Fix.Verified, fix.Fix.Unverified = e.Fix.Verified, e.Fix.Unverified
		}
		k := key{family: fix.Family, strength: fix.Strength, withheld: fix.Fix.Withheld != ""}
		if fix.Family == 0 || len(fix.Fix.Settings) > 0 || fix.Fix.Rewrite != nil {
			k.query = e.record.Shape
		}
		if index[k] == nil {
			index[k] = &piece{Advice: Advice{Database: e.record.Database, Cause: e.cause, Fix: fix.Fix.clone(), Lead: formatID(e.record.Shape), Findings: []string{}}}
			pieces = append(pieces, index[k])
		}
		index[k].add(e)
	}
	pieces = ranked(withoutRepeats(ranked(pieces)))
	advice := make([]Advice, len(pieces))
	for i, piece := range pieces {
		advice[i] = piece.Advice
	}
	return advice
}

func ranked(pieces []*piece) []*piece {
	slices.SortStableFunc(pieces, func(a, b *piece) int {
		return cmp.Or(cmp.Compare(a.class(), b.class()), cmp.Compare(b.SavedMS, a.SavedMS), cmp.Compare(b.promise, a.promise), cmp.Compare(b.doubted, a.doubted))
	})
	return pieces
}

// withoutRepeats has a timed fix join an earlier one that runs all of its SQL, whose lead stays.
func withoutRepeats(pieces []*piece) (kept []*piece) {
	var timed []*piece
	for _, p := range pieces {
		own := p.entries[0]
		if p.class() == 0 && len(own.Fix.Settings) == 0 && own.Fix.Rewrite == nil {
			if at := slices.IndexFunc(timed, func(earlier *piece) bool { return own.runsWithin(earlier.entries[0]) }); at >= 0 {
				timed[at].mostSavedMS = math.Inf(1)
				for _, e := range p.entries {
					timed[at].add(e)
				}
				continue
			}
			timed = append(timed, p)
		}
		kept = append(kept, p)
	}
	return kept
}

// wideRefreshes are the worst findings whose fix is to analyze several tables, the longest first.
func wideRefreshes(entries []*entry) (wide []*entry) {
	const most = 100
	for _, e := range entries {
		if len(wide) < most && e.cause == StaleStatistics && len(e.Steps) > 1 && e.Refreshes && e.Fix.Measured == "" {
			wide = append(wide, e)
		}
	}
	slices.SortStableFunc(wide, func(a, b *entry) int { return len(b.Steps) - len(a.Steps) })
	return wide
}

// isPartOf reports that the other's fix has all of this one. What was timed stands for itself alone.
func (e *entry) isPartOf(other *entry) bool {
	return e.cause == other.cause && e.Fix.Measured == "" && e.runsWithin(other)
}

func (e *entry) runsWithin(other *entry) bool {
	return len(e.Steps) > 0 && !slices.ContainsFunc(e.Steps, func(step stepToken) bool { return !slices.Contains(other.Steps, step) })
}

type piece struct {
	Advice
	entries []*entry
	// promise weighs the time that a fix without a measured gain is about. Doubted is that of the
	// findings which a verification showed it to leave unfixed.
	promise, doubted float64
	// mostSavedMS is of the lead.
	mostSavedMS float64
}

// class puts what was timed to be faster first, and last what is a comment or changes no plan.
func (p *piece) class() int {
	switch {
	case p.SamePlan:
		return 3
	case p.Withheld != "":
		return 2
	case p.Speedup == nil && p.Projected == nil:
		return 1
	}
	return 0
}

func (p *piece) add(e *entry) {
	p.entries = append(p.entries, e)
	id, cost := formatID(e.record.Shape), e.record.Total.MS
	switch f := e.finding; {
	case f == nil:
		p.Slow, p.promise = append(p.Slow, id), p.promise+cost
	case f.Proof != nil && !e.Fix.Verified && !e.Fix.Untried:
		p.doubted += e.record.Score
	default:
		p.promise += e.record.Score
	}
	if f := e.finding; f != nil {
		p.Findings, p.QError, cost = append(p.Findings, id), max(p.QError, f.QError), f.CostMS
		if p.Verified && !e.Fix.Verified {
			p.Verified, p.Unverified = false, "for finding "+id+": "+e.Fix.Unverified
		}
	}
	p.CostMS = rounded(p.CostMS+cost, 3)
	p.SamePlan, p.Untried = p.SamePlan && e.Fix.SamePlan, p.Untried && e.Fix.Untried
	p.warn(e.Fix.Warnings...)
	p.SavedMS = rounded(p.SavedMS+e.savedMS, 3)
	if (e.Fix.Speedup != nil || e.Fix.Projected != nil) && e.savedMS >= p.mostSavedMS {
		p.mostSavedMS, p.Lead, p.Cause = e.savedMS, id, e.cause
		p.Speedup, p.Projected, p.Measured = cloneOf(e.Fix.Speedup), cloneOf(e.Fix.Projected), e.Fix.Measured
	}
}

// savingOf adds up what the script does for the timed queries. It is nil if none was replayed.
func savingOf(timed []*record, entries []*entry, totalMS float64) *Saving {
	var saving *Saving
	byShape := map[uint64]*entry{}
	for _, e := range entries {
		byShape[e.record.Shape] = e
	}
	for _, r := range timed {
		t, e := r.Timing, byShape[r.Shape]
		if saving == nil && t.Replayed {
			saving = &Saving{}
		}
		if saving == nil {
			continue
		}
		if t.Unfinished {
			saving.Unfinished++
		}
		// The script lacks a fix that is a comment, or whose finding the report leaves out.
		if t.gain() != nil && (e == nil || !e.live() || e.Fix.Withheld != "") {
			continue
		}
		saved := t.ScriptSaves * r.Total.MS
		saving.SavedMS += saved
		if t.Fix.Projected != nil {
			saving.ProjectedMS += saved
		}
		if len(t.Fix.Settings) > 0 || t.Fix.Rewrite != nil {
			saving.InApplicationMS += max(t.Saves*r.Total.MS-saved, 0)
		}
	}
	if saving != nil {
		saving.SavedMS = rounded(max(saving.SavedMS, 0), 3)
		saving.Share = rounded(min(saving.SavedMS/max(totalMS, 1e-9), 1), 4)
	}
	return saving
}
