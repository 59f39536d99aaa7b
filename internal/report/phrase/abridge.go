package phrase

import (
	"strings"
	"unicode/utf8"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

const (
	gap = " … "
	// shortList is the length up to which a select list tells more than it takes.
	shortList = 24
)

// Abridge shortens a query to at most so many characters. Its select lists go first, since
// an ORM's queries differ in their tables and predicates.
func Abridge(query string, most int) string {
	if utf8.RuneCountInString(query) <= most {
		return query
	}
	query = withoutSelectLists(query)
	if utf8.RuneCountInString(query) <= most {
		return query
	}
	room := most - utf8.RuneCountInString(gap)
	head := firstWords(query, room/2)
	room -= utf8.RuneCountInString(head)
	where := outerWhere(query)
	if where > len(head) && utf8.RuneCountInString(query[where:]) > room {
		const more = " …"
		return head + gap + firstWords(query[where:], room-utf8.RuneCountInString(more)) + more
	}
	return head + gap + lastWords(query, room)
}

func withoutSelectLists(query string) string {
	var short strings.Builder
	// list is where the select list at hand starts, or 0; depth counts the parentheses open in it.
	var copied, list, depth int
	in := sqlscan.New(query, sqlscan.Options{})
	for token := in.Next(); token.Kind != sqlscan.EOF; token = in.Next() {
		switch {
		case list == 0 && token.Is("select"):
			list = token.End()
			depth = 0
		case token.IsMark("("):
			depth++
		case token.IsMark(")") && depth > 0:
			depth--
		case token.IsMark(")"):
			list = 0
		case list > 0 && depth == 0 && token.Is("from"):
			if token.Start-list > shortList {
				short.WriteString(query[copied:list] + gap)
				copied = token.Start
			}
			list = 0
		}
	}
	return short.String() + query[copied:]
}

// outerWhere returns the offset of the first WHERE outside parentheses, or -1.
func outerWhere(query string) int {
	depth := 0
	in := sqlscan.New(query, sqlscan.Options{})
	for token := in.Next(); token.Kind != sqlscan.EOF; token = in.Next() {
		switch {
		case token.IsMark("("):
			depth++
		case token.IsMark(")"):
			depth--
		case depth == 0 && token.Is("where"):
			return token.Start
		}
	}
	return -1
}

// firstWords takes at most so many characters, and whole words unless that loses half of them.
func firstWords(text string, most int) string {
	runes := []rune(text)
	part := string(runes[:min(max(most, 0), len(runes))])
	space := strings.LastIndexByte(part, ' ')
	if space > len(part)/2 {
		return part[:space]
	}
	return part
}

// lastWords is firstWords from the other end.
func lastWords(text string, most int) string {
	runes := []rune(text)
	part := string(runes[len(runes)-min(max(most, 0), len(runes)):])
	space := strings.IndexByte(part, ' ')
	if space >= 0 && space < len(part)/2 {
		return part[space+1:]
	}
	return part
}
