package phrase

import (
	"slices"
	"strings"

	"github.com/dustin/go-humanize/english"
)

// Sentence gives text a capital and a full stop.
func Sentence(text string) string {
	if text == "" {
		return ""
	}
	if first := text[0]; 'a' <= first && first <= 'z' && !startsWithName(text) {
		text = string(first-'a'+'A') + text[1:]
	}
	return strings.TrimSuffix(text, ".") + "."
}

// startsWithName spots a first word, like public.orders, whose case matters.
func startsWithName(text string) bool {
	word, _, _ := strings.Cut(text, " ")
	return strings.ContainsAny(word, "._(")
}

// Join puts a space between those sentences that are not empty.
func Join(sentences ...string) string {
	return strings.Join(slices.DeleteFunc(slices.Clone(sentences), func(s string) bool { return s == "" }), " ")
}

// FirstSentence is Sentence for the start of a text.
func FirstSentence(text string) string {
	first, _, _ := strings.Cut(text, ". ")
	return Sentence(first)
}

// List is "a", "a and b" or "a, b and c".
func List(items []string) string { return english.WordSeries(items, "and") }

// ShortID is enough of a query's ID for --id.
func ShortID(id string) string { return id[:min(len(id), 8)] }
