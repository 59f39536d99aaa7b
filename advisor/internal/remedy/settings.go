package remedy

import (
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
)

const pinWarning = "A pinned plan no longer adapts: it is kept when the data or the values change."

// Settings are for SET LOCAL around one query.
type Settings []probe.Setting

// String is the same for the same settings in any order.
func (s Settings) String() string {
	texts := make([]string, len(s))
	for i, setting := range s {
		texts[i] = setting.Name + " = " + setting.Value
	}
	slices.Sort(texts)
	return strings.Join(texts, ", ")
}

// Has reports whether a parameter is set.
func (s Settings) Has(name string) bool {
	return slices.ContainsFunc(s, func(setting probe.Setting) bool { return setting.Name == name })
}

// Traits implements Step.
func (s Settings) Traits() Traits {
	return Traits{Key: s.String(), Burden: PinsInApplication, Settings: s}
}

// SQL implements Step.
func (Settings) SQL(Place) []string { return nil }

// Undo implements Step.
func (Settings) Undo() []string { return nil }

// Words implements Step.
func (s Settings) Words() Words {
	pins := slices.ContainsFunc(s, func(setting probe.Setting) bool {
		return strings.HasPrefix(setting.Name, "enable_") || setting.Name == "join_collapse_limit"
	})
	return Words{
		Summary:  "run this query with " + s.String(),
		Warnings: when(pins, pinWarning),
		Notes:    when(pins && s.Has(NoJIT.Name), "JIT is off because the cost of this plan would set it off."),
	}
}
