package logfile

import (
	"encoding/json"
	"strconv"
	"strings"
	"unicode/utf8"
)

// The bounds on a record. What is beyond them is passed over.
const (
	maxNesting = 32
	maxFields  = 512
)

// findJSONEnvelope finds text in the strings of JSON: a record a line, or indented, or in a list at any depth.
func findJSONEnvelope(head []line) *wrapping {
	var records []record
	scanner := jsonScanner{emit: func(r record) {
		r.fields = append([]field(nil), r.fields...)
		records = append(records, r)
	}}
	// A title may stand above it, or the end of a record that was cut; but not a log or a script.
	const maxOtherLines = 3
	other := 0
	for _, l := range head {
		if len(scanner.open) == 0 && !opensJSON(l.text) && strings.TrimSpace(l.text) != "" {
			if other++; other > maxOtherLines+len(records) || strings.HasPrefix(l.text, "\t") {
				return nil
			}
		}
		scanner.scan(l)
	}
	// The head may end within the only record.
	scanner.emit(record{fields: scanner.fields})
	found, ok := layoutOf(records)
	if !ok {
		return nil
	}
	return envelopeWrapping(found, "in JSON", JSONLog, func(e *envelope) lineReader {
		return &jsonEnvelope{envelope: e, scanner: jsonScanner{emit: e.takeRecord}}
	})
}

func opensJSON(text string) bool {
	text = strings.TrimLeft(text, " ")
	rest := strings.TrimLeft(text, "[{ ")
	return len(rest) < len(text) && (rest == "" || rest[0] == '"' || rest[0] == ']' || rest[0] == '}')
}

type jsonEnvelope struct {
	*envelope
	scanner jsonScanner
}

func (e *jsonEnvelope) take(l line) {
	text := l.text
	// Most of a log is passed over without being decoded.
	if e.bare && len(e.scanner.open) == 0 && strings.HasPrefix(text, `{"`) && strings.HasSuffix(text, "}") && !mayBeOfUse(text) {
		return
	}
	switch whole := e.scanner.scan(l); {
	case len(text) > maxEntryBytes:
		e.out.skip(l.number, LongJSON)
		e.scanner.reset()
	case whole:
	case strings.Contains(text, durationLabel) || strings.Contains(text, "(cost="):
		e.out.skip(l.number, CutOff)
	}
}

// mayBeOfUse looks at the start of the message in a record, or of each if it has several.
func mayBeOfUse(text string) bool {
	const key = `essage":`
	_, rest, found := strings.Cut(text, key)
	for found {
		if said := strings.TrimLeft(rest, ` "`); isOfUse(said) || isTranslated(said) {
			return true
		}
		if _, rest, found = strings.Cut(rest, key); !found {
			return false
		}
	}
	return true
}

// jsonScanner finds records in JSON, a line at a time. Unlike encoding/json it is given its
// input, and goes on after a damaged line. A record is an object or a list that stands at the top
// or in a list, with the objects within it; or a string in a list that is no such record.
type jsonScanner struct {
	emit   func(record)
	open   []container
	fields []field
}

type container struct {
	list bool
	path string
	// key is that of the value that comes next in an object, if hasKey. count is of a list's items so far.
	key    string
	hasKey bool
	count  int
	// isRecord says that its fields start at first, and are emitted when it closes.
	isRecord bool
	first    int
	line     line
}

// scan reports whether the line could be read to its end.
func (s *jsonScanner) scan(l line) (whole bool) {
	text := l.text
	whole = true
	if top := s.top(); top != nil && !top.list && !top.hasKey && strings.HasPrefix(text, "{") {
		// The record before was cut.
		s.reset()
	}
	if len(s.open) == 0 && !opensJSON(text) {
		return true
	}
	for i := 0; i < len(text) && whole; i++ {
		switch c := text[i]; c {
		case ' ', '\t', ',', ':':
		case '{', '[':
			whole = s.push(c == '[', l)
		case '}', ']':
			s.pop()
		case '"':
			end := endOfString(text, i)
			if whole = end > 0; whole {
				s.value(unquoteJSON(text[i:end+1]), l)
				i = end
			}
		default:
			end := strings.IndexAny(text[i:], ",}] ")
			if end < 0 {
				end = len(text) - i
			}
			s.value(strings.TrimSuffix(text[i:i+end], "null"), l)
			i += end - 1
		}
	}
	if !whole {
		s.reset()
	}
	return whole
}

func (s *jsonScanner) reset() { s.open, s.fields = s.open[:0], s.fields[:0] }

func (s *jsonScanner) top() *container {
	if len(s.open) == 0 {
		return nil
	}
	return &s.open[len(s.open)-1]
}

func (s *jsonScanner) push(list bool, l line) bool {
	opened := container{list: list, isRecord: !list, first: len(s.fields), line: l}
	if top := s.top(); top != nil {
		opened.isRecord = top.list
		opened.path = top.path
		if !top.list {
			opened.path += top.key[:min(len(top.key), maxPrefixBytes)] + "."
		}
		top.hasKey = false
	}
	s.open = append(s.open, opened)
	return len(s.open) <= maxNesting
}

func (s *jsonScanner) pop() {
	top := s.top()
	if top == nil {
		return
	}
	if top.isRecord {
		s.emit(record{fields: s.fields[top.first:], line: top.line})
		s.fields = s.fields[:top.first]
	}
	s.open = s.open[:len(s.open)-1]
}

func (s *jsonScanner) value(text string, l line) {
	switch top := s.top(); {
	case top == nil:
	case top.list && !top.isRecord:
		s.emit(record{fields: []field{{path: top.path + "*", value: text}}, line: l})
	case !top.list && !top.hasKey:
		top.key, top.hasKey = text, true
	case len(s.fields) == maxFields:
		top.hasKey = false
	case top.list:
		top.count++
		item := field{path: top.path + strconv.Itoa(top.count), value: text}
		if top.count == 1 {
			// If it is no time, it does no harm.
			item.role = roleShipperTime
		}
		s.fields = append(s.fields, item)
	default:
		top.hasKey = false
		s.fields = append(s.fields, field{path: top.path + top.key, value: text, role: roleOf(top.key)})
	}
}

// endOfString returns where the string that opens at start closes, or 0.
func endOfString(text string, start int) int {
	for i := start + 1; i < len(text); i++ {
		switch text[i] {
		case '\\':
			i++
		case '"':
			return i
		}
	}
	return 0
}

func unquoteJSON(quoted string) string {
	text := quoted[1 : len(quoted)-1]
	// encoding/json would replace the bytes that are not UTF-8, and the reader could not tell.
	if strings.Contains(text, `\`) && (!utf8.ValidString(text) || json.Unmarshal([]byte(quoted), &text) != nil) {
		return backslashEscapes.Replace(text)
	}
	return text
}
