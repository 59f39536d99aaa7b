package phrase

import (
	"maps"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor"
)

// Sources names the parts of the application that sent a query, with their shares of its time.
func Sources(origin advisor.Origin) string {
	var sources []string
	for _, source := range origin.Sources {
		var tags []string
		for _, key := range slices.Sorted(maps.Keys(source.Tags)) {
			tags = append(tags, key+"="+source.Tags[key])
		}
		if source.TotalMS > 0 {
			tags = append(tags, "("+Percent(source.Share, 1)+")")
		}
		sources = append(sources, strings.Join(tags, " "))
	}
	return strings.Join(sources, "; ")
}

// ChosenValues says that a query's values are not the application's, if so.
func ChosenValues(origin advisor.Origin) string {
	chosen := origin.Chosen
	if chosen == nil {
		return ""
	}
	sentence := "Values chosen by pgfeedback, not by the application."
	switch chosen.From {
	case "rows":
		sentence = "Values chosen by pgfeedback, from a few rows."
	case "statistics":
		sentence = "Values chosen by pgfeedback, from the statistics."
	}
	if chosen.Guessed {
		sentence += " A constant or a pattern is guessed: compare with the application's."
	}
	return sentence
}
