package advisor

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"
	"github.com/dustin/go-humanize/english"

	"github.com/pgfeedback/pgfeedback/advisor/internal/choose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/propose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
)

// advised is a fix as it is printed and stored, with what tells it from others.
type advised struct {
	Fix Fix `json:"fix"`
	// Family is equal for fixes that differ only in Strength, such as in a target. Steps has the same for each step.
	Family   uint64      `json:"family,omitempty"`
	Strength float64     `json:"strength,omitempty"`
	Steps    []stepToken `json:"steps,omitempty"`
	// Refreshes says that the fix does no more for the planner than ANALYZE.
	Refreshes bool `json:"refreshes,omitempty"`
	// HasValues says that the SQL holds constants of the statement.
	HasValues bool `json:"has_values,omitempty"`
}

type stepToken struct {
	Key      uint64  `json:"key"`
	Strength float64 `json:"strength,omitempty"`
}

func keyOf(step remedy.Step, database string) uint64 {
	return xxhash.Sum64String(database + "\x00" + step.Traits().Key)
}

// word is where a fix stops being a value. Without a measured gain, one that reaches far is withheld.
func word(fix remedy.Fix, database string) advised {
	words := fix.Words()
	a := advised{Refreshes: fix.Refreshes(), HasValues: fix.HasValues(), Fix: Fix{
		Summary: words.Summary, SQL: fix.SQL(remedy.Real{}), Undo: fix.Undo(), Withheld: choose.Untimely(fix),
		Warnings: words.Warnings, Note: strings.Join(words.Notes, " "),
	}}
	for _, step := range fix {
		t := step.Traits()
		token := stepToken{keyOf(step, database), t.Strength}
		a.Steps, a.Family, a.Strength = append(a.Steps, token), a.Family+token.Key, a.Strength+token.Strength
		if t.Text != nil {
			a.Fix.Rewrite = &Rewrite{Query: t.Text.Query, Old: t.Text.Old, New: t.Text.New}
		}
		if t.Burden == remedy.PinsInApplication {
			a.Fix.Settings = map[string]string{}
			for _, setting := range t.Settings {
				a.Fix.Settings[setting.Name] = setting.Value
			}
		}
	}
	return a
}

// wordWithCosts adds what a fix's indexes cost. Their sizes are known for those that were built.
func (a *Advisor) wordWithCosts(fix remedy.Fix, database string, built map[string]float64) advised {
	worded := word(fix, database)
	for _, index := range fix.Indexes() {
		cost := NewIndex{
			Name: index.NameOn(index.Table.Largest()), Table: index.Table.String(), Bytes: int64(cmp.Or(built[index.Traits().Key], index.Bytes())),
			Writes: int64(index.Table.Sum(func(m *facts.Member) float64 { return m.Inserted + m.Updated + m.Deleted })),
		}
		for _, redundant := range index.Redundant() {
			cost.Redundant = append(cost.Redundant, redundant.Name)
		}
		worded.Fix.Indexes = append(worded.Fix.Indexes, cost)
		if columns := index.EndsHOT(a.updatedColumns(database, index.Table)); len(columns) > 0 {
			worded.Fix.warn(fmt.Sprintf("Updates of %s will no longer be HOT: each then writes to every index of %s.", english.WordSeries(columns, "and"), index.Table))
		}
	}
	return worded
}

// updatedColumns are those of a table that recorded statements set.
func (a *Advisor) updatedColumns(database string, table *facts.Table) (columns []string) {
	for _, r := range a.costliest(func(r *record) bool { return r.Database == database && slices.Contains(r.Tables, table.String()) }) {
		columns = append(columns, propose.Updated(r.Query, table)...)
	}
	slices.Sort(columns)
	return slices.Compact(columns)
}

func (a advised) withoutValues() advised {
	if !a.HasValues {
		return a
	}
	return advised{Fix: Fix{Summary: a.Fix.Summary, Note: "Its SQL has constants of the statement, which are withheld: write it with the expression as the application has it."}}
}

// actionable reports that there is something to run or to change.
func (f *Fix) actionable() bool { return len(f.SQL)+len(f.Settings) > 0 || f.Rewrite != nil }

func (f *Fix) note(sentence string) { f.Note = strings.TrimSpace(f.Note + " " + sentence) }

func (f *Fix) warn(sentences ...string) {
	for _, sentence := range sentences {
		if !slices.Contains(f.Warnings, sentence) {
			f.Warnings = append(slices.Clip(f.Warnings), sentence)
		}
	}
}

// spellMS gives a time two or three digits.
func spellMS(ms float64) string {
	switch {
	case ms >= 1000:
		return fmt.Sprintf("%.1f s", ms/1000)
	case ms >= 10:
		return fmt.Sprintf("%.0f ms", ms)
	}
	return fmt.Sprintf("%.2g ms", ms)
}

// shortID is how progress and sentences name a query.
func shortID(shape uint64) string { return formatID(shape)[:8] }
