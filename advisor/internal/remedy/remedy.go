// Package remedy has the kinds of fix, a file each. A fix is a value until it is printed: a
// Step says what it does to a trial, how it is applied and undone, and how it is worded.
// Its SQL leaves out whatever the catalog already has.
package remedy

import (
	"slices"
	"strings"

	"github.com/dustin/go-humanize/english"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
)

// Step is one change.
type Step interface {
	Traits() Traits
	// SQL goes before the ANALYZE of the step's table. Each statement is safe to run twice.
	SQL(at Place) []string
	// Undo puts the catalog back as it was read.
	Undo() []string
	Words() Words
}

// Traits are all that trying and choosing need to know of a step.
type Traits struct {
	// Key is equal for steps that differ only in Strength.
	Key      string
	Strength float64
	Burden   Burden

	// Table, if set, is changed and then analyzed. Target is the statistics target that it gets.
	Table  *facts.Table
	Target int
	// Expressions are computed for its rows from then on.
	Expressions []Expression
	// Doubtful says that the server may refuse the step, or a row make it fail.
	Doubtful bool
	// HasValues says that the SQL holds constants of a statement.
	HasValues bool

	// Settings hold for all sessions of Role or, if that is empty, for one query.
	Settings []probe.Setting
	Role     string
	// Text replaces that of the query.
	Text *Rewrite
}

// Burden orders steps by how much they ask of the DBA and the server.
type Burden uint8

// The burdens, from the lightest.
const (
	Refreshes Burden = iota
	RaisesTarget
	RaisesTargetFully
	OverridesEstimate
	AddsStatistics
	ChangesRole
	AddsIndex
	PinsOnServer
	ChangesQuery
	PinsInApplication
)

// InApplication reports a burden that a script cannot carry.
func (b Burden) InApplication() bool { return b >= ChangesQuery }

// Words are a step as a reader gets it. They hold no constants of a statement.
type Words struct {
	// Summary is a clause in lower case. Warnings go before the SQL, and Notes after it.
	Summary         string
	Warnings, Notes []string
}

// Fix is the steps that together fix a query.
type Fix []Step

func (f Fix) traits() []Traits {
	all := make([]Traits, len(f))
	for i, step := range f {
		all[i] = step.Traits()
	}
	return all
}

// Any reports whether a step has some trait.
func (f Fix) Any(has func(Traits) bool) bool { return slices.ContainsFunc(f.traits(), has) }

// Only returns the steps that have some trait.
func (f Fix) Only(has func(Traits) bool) Fix {
	return slices.DeleteFunc(slices.Clone(f), func(step Step) bool { return !has(step.Traits()) })
}

// Find returns the position of the step that differs from another in strength at most, or -1.
func (f Fix) Find(step Step) int {
	key := step.Traits().Key
	return slices.IndexFunc(f, func(s Step) bool { return s.Traits().Key == key })
}

// With returns both fixes as one; of two like steps the stronger stays.
func (f Fix) With(other ...Step) Fix {
	both := slices.Clone(f)
	for _, step := range other {
		if i := both.Find(step); i < 0 {
			both = append(both, step)
		} else if step.Traits().Strength > both[i].Traits().Strength {
			both[i] = step
		}
	}
	return both
}

// Without returns the fix less the other's steps, at whatever strength.
func (f Fix) Without(other ...Step) Fix {
	return slices.DeleteFunc(slices.Clone(f), func(step Step) bool { return Fix(other).Find(step) >= 0 })
}

// Includes reports whether the fix has all of another's steps, at whatever strength.
func (f Fix) Includes(other Fix) bool { return len(other.Without(f...)) == 0 }

// Same reports whether both fixes do the same.
func (f Fix) Same(other Fix) bool {
	return len(f) == len(other) && !slices.ContainsFunc(other, func(step Step) bool {
		i := f.Find(step)
		return i < 0 || f[i].Traits().Strength != step.Traits().Strength
	})
}

// Burden is that of the heaviest step.
func (f Fix) Burden() (heaviest Burden) {
	for _, t := range f.traits() {
		heaviest = max(heaviest, t.Burden)
	}
	return heaviest
}

// Refreshes reports whether the fix does no more for the planner than ANALYZE.
func (f Fix) Refreshes() bool { return f.Burden() == Refreshes }

// Target is the highest statistics target that the fix sets.
func (f Fix) Target() (highest int) {
	for _, t := range f.traits() {
		highest = max(highest, t.Target)
	}
	return highest
}

// Doubtful reports a fix that must not be advised before a trial has cleared it.
func (f Fix) Doubtful() bool { return f.Any(func(t Traits) bool { return t.Doubtful }) }

// HasValues reports whether the SQL holds constants of a statement.
func (f Fix) HasValues() bool { return f.Any(func(t Traits) bool { return t.HasValues }) }

// Settings are those under which the fix has a role's query run.
func (f Fix) Settings(role string) (settings []probe.Setting) {
	for _, t := range f.traits() {
		if t.Role == "" || t.Role == role {
			settings = append(settings, t.Settings...)
		}
	}
	return settings
}

// Tables lists the tables that the fix analyzes.
func (f Fix) Tables() (tables []*facts.Table) {
	for _, t := range f.traits() {
		if t.Table != nil && !slices.Contains(tables, t.Table) {
			tables = append(tables, t.Table)
		}
	}
	return tables
}

// InPlace reports whether the catalog already has all that a step would make.
func InPlace(step Step) bool {
	_, analyzes := step.(Analyze)
	return !analyzes && len(step.SQL(Real{})) == 0
}

// SQL returns all statements.
func (f Fix) SQL(at Place) []string {
	sql := []string{}
	for _, step := range f {
		for _, statement := range step.SQL(at) {
			if !slices.Contains(sql, statement) {
				sql = append(sql, statement)
			}
		}
	}
	return append(sql, f.Analyzes(at)...)
}

// Analyzes returns the ANALYZE statements. One reaches all partitions, but before
// PostgreSQL 18 no inheritor.
func (f Fix) Analyzes(at Place) (sql []string) {
	for _, table := range f.Tables() {
		for i, m := range table.Members {
			if i == 0 || (table.Kind != catalog.Partitioned && table.Server.Major() < 18) {
				sql = append(sql, "ANALYZE "+at.Table(m))
			}
		}
	}
	return sql
}

// Undo returns the statements that put the catalog back as it was read. The statistics
// from before an ANALYZE cannot be had again.
func (f Fix) Undo() (sql []string) {
	var resampled Fix
	for _, step := range slices.Backward(f) {
		undo := step.Undo()
		sql = append(sql, undo...)
		if burden := step.Traits().Burden; len(undo) > 0 && burden > Refreshes && burden <= AddsStatistics {
			resampled = append(resampled, step)
		}
	}
	return append(sql, resampled.Analyzes(Real{})...)
}

// Words joins those of the steps. Its Summary is a sentence.
func (f Fix) Words() (all Words) {
	var clauses, analyzed []string
	for _, step := range f {
		words, traits := step.Words(), step.Traits()
		changed := func(other Traits) bool { return other.Table == traits.Table && other.Key != traits.Key }
		if len(step.SQL(Real{})) > 0 || traits.Table == nil {
			clauses = append(clauses, words.Summary)
		} else if !f.Any(changed) {
			analyzed = append(analyzed, traits.Table.String())
		}
		all.Warnings = addNew(all.Warnings, words.Warnings...)
		all.Notes = addNew(all.Notes, words.Notes...)
		all.Notes = addNew(all.Notes, traits.notes()...)
	}
	clauses = append(clauses, when(len(analyzed) > 0, "analyze "+english.WordSeries(analyzed, "and"))...)
	if line := strings.Join(clauses, "; "); line != "" {
		all.Summary = strings.ToUpper(line[:1]) + line[1:]
	}
	return all
}

// notes are those that follow from the traits, whatever the kind.
func (t Traits) notes() (notes []string) {
	if t.Target > HighTarget {
		notes = append(notes, "At this target ANALYZE reads up to 3 million rows, and planning takes longer.")
	}
	if t.Table != nil && t.Table.Server.Standby {
		notes = append(notes, "This server is a standby: run it on the primary.")
	}
	for _, e := range t.Expressions {
		if e.SearchPath != "" {
			notes = append(notes, "Run it with search_path = "+e.SearchPath+".")
		}
	}
	return notes
}

func addNew(sentences []string, more ...string) []string {
	for _, sentence := range more {
		if !slices.Contains(sentences, sentence) {
			sentences = append(sentences, sentence)
		}
	}
	return sentences
}

// when makes a list of a sentence that applies.
func when(applies bool, sentence string) []string {
	if applies {
		return []string{sentence}
	}
	return nil
}
