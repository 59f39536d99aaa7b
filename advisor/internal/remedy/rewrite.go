package remedy

import "github.com/pgfeedback/pgfeedback/advisor/internal/rewrite"

// Rewrite replaces a query's text. Schema is what its equivalence was proved from.
type Rewrite struct {
	rewrite.Rewrite
	Schema *rewrite.Schema
}

// Rewritten returns the text that the fix gives its query, or nil.
func (f Fix) Rewritten() *Rewrite {
	for _, t := range f.traits() {
		if t.Text != nil {
			return t.Text
		}
	}
	return nil
}

// Traits implements Step.
func (s Rewrite) Traits() Traits { return Traits{Key: s.Query, Burden: ChangesQuery, Text: &s} }

// SQL implements Step.
func (Rewrite) SQL(Place) []string { return nil }

// Undo implements Step.
func (Rewrite) Undo() []string { return nil }

// Words implements Step.
func (s Rewrite) Words() Words {
	return Words{Summary: s.Summary, Warnings: when(s.Note != "", s.Note)}
}
