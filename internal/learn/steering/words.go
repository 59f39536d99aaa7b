package steering

import (
	"maps"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
)

// SettingsText is such as "enable_nestloop = off, jit = off".
func (r Rule) SettingsText() string {
	var assignments []string
	for _, name := range slices.Sorted(maps.Keys(r.Settings)) {
		assignments = append(assignments, name+" = "+r.Settings[name])
	}
	return strings.Join(assignments, ", ")
}

// Details say, a sentence each, why the rule is in its state, what it has done and what comes next.
func (r Rule) Details() []string {
	details := []string{phrase.Sentence(r.Reason)}
	if r.Calls > 0 {
		steered := phrase.Count(r.Calls, "execution") + " steered"
		if r.SavedMS > 0 {
			steered += ", about " + phrase.Millis(r.SavedMS) + " saved"
		} else if r.SavedMS < 0 {
			steered += ", about " + phrase.Millis(-r.SavedMS) + " lost"
		}
		details = append(details, steered+".")
	}
	if r.Unsteered > 0 {
		details = append(details, phrase.Count(r.Unsteered, "execution")+" passed unsteered, where the relay was not sure.")
	}
	switch {
	case r.State == Active:
		details = append(details, "A rule is a stopgap: the report names the lasting fix.")
	case !r.Retry.IsZero():
		details = append(details, "It does not start by itself before "+phrase.Moment(r.Retry)+".")
	}
	return details
}
