package draw

import (
	"encoding/json"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"
)

// This file takes values apart, for the conditions that look for a part: a word, an element or a field.

var (
	word          = regexp.MustCompile(`[\pL\pN]{3,}`)
	lexeme        = regexp.MustCompile(`'([\pL\pN]+)'`)
	element       = regexp.MustCompile(`"((?:[^"\\]|\\.)*)"|[^{},"]+`)
	escaped       = regexp.MustCompile(`\\(.)`)
	patternEscape = strings.NewReplacer(`\`, `\\`, `%`, `\%`, `_`, `\_`)
)

func (p *picks) givePart(c *condition, values []string, row int, t taste) {
	var all []string
	for _, v := range values {
		all = append(all, c.partsOf(v)...)
	}
	own := c.partsOf(values[row])
	if len(own) == 0 {
		own = all
	}
	if len(own) == 0 {
		return
	}
	sorted := rarestFirst(own, countsOf(all))
	parts := append([]string{at(sorted, t.part)}, sorted...)
	given := *c
	switch {
	case c.test == like:
		parts = []string{c.pattern(values[row], parts[0])}
		p.guessed = p.guessed || !c.joined
		for _, n := range c.wildcards {
			p.values[n] = Value{Text: "%"}
		}
	case c.test == contains && c.columns[0].Type.Element == nil:
		given.array = false
	case c.array:
		parts = parts[:1]
	}
	p.give([]*condition{&given}, parts)
}

// pattern looks for a word of prose or of a search that is blind to case, and for the start of a code.
func (c *condition) pattern(whole, part string) string {
	anywhere := c.foldsCase || strings.Contains(whole, " ")
	letters := []rune(whole)
	start := patternEscape.Replace(string(letters[:(3*len(letters)+3)/4]))
	switch {
	case c.joined && len(c.wildcards) == 1:
		return start
	case c.joined:
		return part
	case anywhere:
		return "%" + part + "%"
	}
	return start + "%"
}

func (c *condition) partsOf(text string) (parts []string) {
	columnType := c.columns[0].Type
	isJSON := columnType.Base == pgtype.JSONBOID || columnType.Base == pgtype.JSONOID
	switch {
	case c.test == matches && strings.HasPrefix(text, "'"):
		for _, match := range lexeme.FindAllStringSubmatch(text, -1) {
			parts = append(parts, match[1])
		}
	case c.test != contains && c.test != hasKey:
		if parts = word.FindAllString(text, -1); parts == nil && c.test == like {
			parts = []string{patternEscape.Replace(text)}
		}
	case columnType.Element != nil:
		for _, match := range element.FindAllString(text, -1) {
			parts = append(parts, escaped.ReplaceAllString(strings.TrimSuffix(strings.TrimPrefix(match, `"`), `"`), "$1"))
		}
	case !isJSON:
		parts = []string{text}
	default:
		for _, f := range fieldsOf([]byte(text)) {
			if c.test == contains {
				parts = append(parts, f.document)
			} else if len(f.path) > 0 {
				parts = append(parts, f.path[0])
			}
		}
	}
	return parts
}

// field is a scalar within JSON. Its document has nothing else.
type field struct {
	path     []string
	document string
	inArray  bool
}

func fieldsOf(document json.RawMessage) (fields []field) {
	var object map[string]json.RawMessage
	var array []json.RawMessage
	switch {
	case !json.Valid(document) || string(document) == "null":
	case json.Unmarshal(document, &object) == nil:
		for _, key := range slices.Sorted(maps.Keys(object)) {
			quoted, _ := json.Marshal(key)
			for _, f := range fieldsOf(object[key]) {
				fields = append(fields, field{append([]string{key}, f.path...), "{" + string(quoted) + ": " + f.document + "}", f.inArray})
			}
		}
	case json.Unmarshal(document, &array) == nil:
		for _, item := range array {
			for _, f := range fieldsOf(item) {
				fields = append(fields, field{document: "[" + f.document + "]", inArray: true})
			}
		}
	default:
		fields = []field{{document: string(document)}}
	}
	return fields
}

// tellingPath is the path with the most different values; of some depth, unless that is 0.
func tellingPath(documents []string, depth int) (best []string) {
	seen, distinct, most := map[string]bool{}, map[string]int{}, 0
	for _, document := range documents {
		for _, f := range fieldsOf([]byte(document)) {
			if f.inArray || seen[f.document] || (depth > 0 && len(f.path) != depth) {
				continue
			}
			seen[f.document] = true
			path := arrayOf(f.path)
			if distinct[path]++; distinct[path] > most {
				best, most = f.path, distinct[path]
			}
		}
	}
	return best
}
