package sqlscan

import (
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// maxNameBytes is NAMEDATALEN - 1.
const maxNameBytes = 63

func (s *Scanner) scanString(kind Kind, quote int, backslashes bool) (Kind, int) {
	for i := quote + 1; i < len(s.text); {
		switch c := s.text[i]; {
		case c == '\\' && backslashes:
			i += 1 + s.opts.Encoding.width(s.at(i+1))
		case c != '\'':
			i += s.opts.Encoding.width(c)
		case s.at(i+1) == '\'' && kind != Bits:
			i += 2
		default:
			next, continues := s.continuation(i + 1)
			if !continues {
				return kind, i + 1
			}
			i = next
		}
	}
	return Unterminated, len(s.text)
}

// continuation finds where a string goes on: 'a' and 'b' are one string if a
// newline is among the blanks between them.
func (s *Scanner) continuation(i int) (next int, continues bool) {
	for newline := false; ; {
		switch c := s.at(i); {
		case classes[c] == space:
			newline = newline || c == '\n' || c == '\r'
			i++
		case c == '-' && s.at(i+1) == '-':
			i = s.lineEnd(i)
		default:
			return i + 1, newline && c == '\''
		}
	}
}

func (s *Scanner) scanQuotedName(quote int) (Kind, int) {
	for i := quote + 1; i < len(s.text); {
		switch c := s.text[i]; {
		case c != '"':
			i += s.opts.Encoding.width(c)
		case s.at(i+1) == '"':
			i += 2
		default:
			return QuotedName, i + 1
		}
	}
	return Unterminated, len(s.text)
}

func (s *Scanner) scanDollar(start int) (Kind, int) {
	if classes[s.at(start+1)] == digit {
		return Param, s.runEnd(start+1, digit)
	}
	tagEnd := s.runEnd(start+1, letter|digit)
	if s.at(tagEnd) != '$' {
		return Punctuation, start + 1
	}
	// No encoding has $ as a second byte.
	tag := s.text[start : tagEnd+1]
	length := strings.Index(s.text[tagEnd+1:], tag)
	if length < 0 {
		return Unterminated, len(s.text)
	}
	return String, tagEnd + 1 + length + len(tag)
}

// unicodeEscape takes a UESCAPE clause into the U& token that ends at end.
func (s *Scanner) unicodeEscape(end int) (escape byte, newEnd int) {
	start, _ := s.skipBlank(end)
	wordEnd := s.runEnd(start, letter|digit|dollar)
	if !(Token{Kind: Word, Text: s.text[start:wordEnd]}).Is("uescape") {
		return '\\', end
	}
	start, _ = s.skipBlank(wordEnd)
	kind, newEnd := s.scan(start)
	if kind != String || lower(s.text[start]) == 'u' {
		return '\\', end
	}
	if value := s.Value(Token{Kind: String, Text: s.text[start:newEnd]}); len(value) == 1 {
		return value[0], newEnd
	}
	return '\\', end
}

// Value is what a token stands for: a string without quotes and escapes, a name
// folded and truncated, a bit string's digits after 'b' or 'x', or else its
// text. It shares the text's memory unless something had to change.
func (s *Scanner) Value(t Token) string {
	switch t.Kind {
	case Word:
		return TruncateName(s.fold(t.Text))
	case QuotedName:
		quote := strings.IndexByte(t.Text, '"')
		inner := New(t.Text, s.opts)
		_, end := inner.scanQuotedName(quote)
		name := strings.ReplaceAll(t.Text[quote+1:end-1], `""`, `"`)
		return TruncateName(s.expandUnicode(name, t.unicodeEscape))
	case Bits:
		return string(lower(t.Text[0])) + s.unquote(t.Text[1:], false)
	case String:
		return s.stringValue(t)
	}
	return t.Text
}

func (s *Scanner) stringValue(t Token) string {
	switch lower(t.Text[0]) {
	case '$':
		tag := strings.IndexByte(t.Text[1:], '$') + 2
		return t.Text[tag : len(t.Text)-tag]
	case 'e':
		return s.unquote(t.Text[1:], true)
	case 'u':
		return s.expandUnicode(s.unquote(t.Text[2:], false), t.unicodeEscape)
	}
	return s.unquote(t.Text, s.opts.BackslashQuotes)
}

func (s *Scanner) fold(word string) string {
	var folded []byte
	for i := 0; i < len(word); i += s.opts.Encoding.width(word[i]) {
		if c := lower(word[i]); c != word[i] {
			if folded == nil {
				folded = []byte(word)
			}
			folded[i] = c
		}
	}
	if folded == nil {
		return word
	}
	return string(folded)
}

// TruncateName shortens an identifier as a UTF8 server does.
func TruncateName(name string) string {
	if len(name) <= maxNameBytes {
		return name
	}
	end := maxNameBytes
	for end > maxNameBytes-utf8.UTFMax && !utf8.RuneStart(name[end]) {
		end--
	}
	return name[:end]
}

// unquote decodes the string whose opening quote starts text.
func (s *Scanner) unquote(text string, backslashes bool) string {
	body := text[1 : len(text)-1]
	if !strings.Contains(body, "'") && (!backslashes || !strings.Contains(body, `\`)) {
		return body
	}
	in := New(text, s.opts)
	value := make([]byte, 0, len(body))
	for i := 1; i < len(text); {
		switch c := text[i]; {
		case c == '\\' && backslashes:
			value, i = in.appendEscape(value, i+1)
		case c != '\'':
			value, i = in.appendCharacter(value, i)
		case in.at(i+1) == '\'':
			value, i = append(value, c), i+2
		default:
			next, continues := in.continuation(i + 1)
			if !continues {
				return string(value)
			}
			i = next
		}
	}
	return string(value)
}

func (s *Scanner) appendCharacter(value []byte, i int) ([]byte, int) {
	end := min(i+s.opts.Encoding.width(s.at(i)), len(s.text))
	return append(value, s.text[i:end]...), end
}

// appendEscape decodes what follows a backslash.
func (s *Scanner) appendEscape(value []byte, i int) ([]byte, int) {
	c := s.at(i)
	if n := strings.IndexByte("bfnrtv", c); n >= 0 {
		return append(value, "\b\f\n\r\t\v"[n]), i + 1
	}
	if code, end := s.code(i, 3, 8); end > i {
		return append(value, byte(code)), end
	}
	if code, end := s.code(i+1, 2, 16); c == 'x' && end > i+1 {
		return append(value, byte(code)), end
	}
	if code, end := s.codePoint(i); end > i {
		if low, lowEnd := s.codePoint(end + 1); utf16.IsSurrogate(code) && lowEnd > end+1 {
			code, end = utf16.DecodeRune(code, low), lowEnd
		}
		return utf8.AppendRune(value, code), end
	}
	return s.appendCharacter(value, i)
}

// codePoint reads uXXXX or UXXXXXXXX.
func (s *Scanner) codePoint(i int) (code rune, end int) {
	switch s.at(i) {
	case 'u':
		return s.code(i+1, 4, 16)
	case 'U':
		return s.code(i+1, 8, 16)
	}
	return 0, i
}

// code reads up to most digits.
func (s *Scanner) code(i, most int, base rune) (code rune, end int) {
	for end = i; end < i+most; end++ {
		d := rune(strings.IndexByte("0123456789abcdef"[:base], lower(s.at(end))))
		if d < 0 {
			break
		}
		code = code*base + d
	}
	return code, end
}

// expandUnicode decodes the \XXXX and \+XXXXXX of a U& token.
func (s *Scanner) expandUnicode(text string, escape byte) string {
	if escape == 0 {
		return text
	}
	in := New(text, s.opts)
	read := func(i int) (rune, int) {
		if in.at(i) == '+' {
			return in.code(i+1, 6, 16)
		}
		return in.code(i, 4, 16)
	}
	var value []byte
	for i := 0; i < len(text); {
		switch {
		case text[i] != escape:
			value, i = in.appendCharacter(value, i)
		case in.at(i+1) == escape:
			value, i = append(value, escape), i+2
		default:
			var code, low rune
			if code, i = read(i + 1); utf16.IsSurrogate(code) {
				low, i = read(i + 1)
				code = utf16.DecodeRune(code, low)
			}
			value = utf8.AppendRune(value, code)
		}
	}
	return string(value)
}

// ParamNumber is the n of a Param token, or 0 if it is out of range.
func (t Token) ParamNumber() int {
	n, err := strconv.ParseInt(t.Text[1:], 10, 32)
	if err != nil {
		return 0
	}
	return int(n)
}

// QuoteName quotes an identifier unless it is lower-case ASCII. It does not
// know keywords.
func QuoteName(name string) string {
	plain := name != "" && classes[name[0]] != digit
	for _, c := range []byte(name) {
		plain = plain && (c-'a' < 26 || c-'0' < 10 || c == '_')
	}
	if plain {
		return name
	}
	return `"` + strings.ReplaceAll(name, `"`, `""`) + `"`
}
