package sqlscan

import "strings"

// Scanner yields the tokens of a text, without its spaces and comments.
type Scanner struct {
	text string
	pos  int
	opts Options
}

// New returns a Scanner at the start of text.
func New(text string, opts Options) Scanner { return Scanner{text: text, opts: opts} }

const (
	space = 1 << iota
	letter
	digit
	dollar
	operator
)

var classes = func() (table [256]uint8) {
	for class, members := range map[uint8]string{
		space: " \t\n\r\f\v", digit: "0123456789", dollar: "$", operator: "~!@#^&|`?+-*/%<>=", letter: "_",
	} {
		for _, c := range []byte(members) {
			table[c] = class
		}
	}
	for c := range table {
		if c >= 0x80 || lower(byte(c))-'a' < 26 {
			table[c] = letter
		}
	}
	return table
}()

// IsWordByte reports whether c would continue an identifier.
func IsWordByte(c byte) bool { return classes[c]&(letter|digit|dollar) != 0 }

// Peek returns the next token without moving.
func (s Scanner) Peek() Token { return s.Next() }

// Accept moves past the keywords if all of them come next.
func (s *Scanner) Accept(keywords ...string) bool {
	ahead := *s
	for _, keyword := range keywords {
		if !ahead.Next().Is(keyword) {
			return false
		}
	}
	s.pos = ahead.pos
	return true
}

// AcceptMark moves past the punctuation or operator if it comes next.
func (s *Scanner) AcceptMark(mark string) bool {
	token := s.Peek()
	if token.IsMark(mark) {
		s.pos = token.End()
	}
	return token.IsMark(mark)
}

// Rest is the text that has not been scanned.
func (s *Scanner) Rest() string { return s.text[s.pos:] }

// Next returns the next token, and EOF for ever after the last.
func (s *Scanner) Next() Token {
	start, closed := s.skipBlank(s.pos)
	kind, end := Unterminated, len(s.text)
	if closed {
		kind, end = s.scan(start)
	}
	var escape byte
	if (kind == String || kind == QuotedName) && lower(s.text[start]) == 'u' {
		escape, end = s.unicodeEscape(end)
	}
	s.pos = end
	return Token{Text: s.text[start:end], Start: start, Kind: kind, unicodeEscape: escape}
}

func (s *Scanner) at(i int) byte {
	if i < len(s.text) {
		return s.text[i]
	}
	return 0
}

// skipBlank returns the start of the next token, or of a comment that is not closed.
func (s *Scanner) skipBlank(i int) (next int, closed bool) {
	for i < len(s.text) {
		switch c := s.text[i]; {
		case classes[c] == space:
			i++
		case c == '-' && s.at(i+1) == '-':
			i = s.lineEnd(i)
		case c == '/' && s.at(i+1) == '*':
			end := s.commentEnd(i)
			if end < 0 {
				return i, false
			}
			i = end
		default:
			return i, true
		}
	}
	return i, true
}

func (s *Scanner) lineEnd(i int) int {
	for i < len(s.text) && s.text[i] != '\n' && s.text[i] != '\r' {
		i++
	}
	return i
}

func (s *Scanner) commentEnd(i int) int {
	for depth := 0; i+1 < len(s.text); {
		switch s.text[i : i+2] {
		case "/*":
			depth, i = depth+1, i+2
		case "*/":
			if depth, i = depth-1, i+2; depth == 0 {
				return i
			}
		default:
			i++
		}
	}
	return -1
}

func (s *Scanner) scan(i int) (Kind, int) {
	if i >= len(s.text) {
		return EOF, len(s.text)
	}
	c := s.text[i]
	switch classes[c] {
	case letter:
		return s.scanLetter(i)
	case digit:
		return Number, s.numberEnd(i)
	case dollar:
		return s.scanDollar(i)
	case operator:
		return Operator, s.operatorEnd(i)
	}
	switch next := s.at(i + 1); {
	case c == '\'':
		return s.scanString(String, i, s.opts.BackslashQuotes)
	case c == '"':
		return s.scanQuotedName(i)
	case c == '.' && classes[next] == digit:
		return Number, s.numberEnd(i)
	case c == ':' && (next == ':' || next == '='), c == '.' && next == '.':
		return Punctuation, i + 2
	}
	return Punctuation, i + 1
}

func (s *Scanner) scanLetter(i int) (Kind, int) {
	switch c, next := lower(s.text[i]), s.at(i+1); {
	case next == '\'' && c == 'e':
		return s.scanString(String, i+1, true)
	case next == '\'' && (c == 'b' || c == 'x'):
		return s.scanString(Bits, i+1, false)
	case next == '&' && c == 'u' && s.at(i+2) == '\'':
		return s.scanString(String, i+2, false)
	case next == '&' && c == 'u' && s.at(i+2) == '"':
		return s.scanQuotedName(i + 2)
	}
	return Word, s.runEnd(i, letter|digit|dollar)
}

func (s *Scanner) runEnd(i int, class uint8) int {
	text, encoding := s.text, s.opts.Encoding
	for i < len(text) && classes[text[i]]&class != 0 {
		i += encoding.width(text[i])
	}
	return min(i, len(text))
}

func (s *Scanner) numberEnd(i int) int {
	if s.text[i] == '0' {
		if end := s.radixEnd(i); end > i+2 {
			return end
		}
	}
	i = s.digitsEnd(i)
	if s.at(i) == '.' && s.at(i+1) != '.' {
		i = s.digitsEnd(i + 1)
	}
	if lower(s.at(i)) == 'e' {
		exponent := i + 1
		if c := s.at(exponent); c == '+' || c == '-' {
			exponent++
		}
		if end := s.digitsEnd(exponent); end > exponent {
			return end
		}
	}
	return i
}

func (s *Scanner) digitsEnd(i int) int {
	for classes[s.at(i)] == digit {
		if i++; s.at(i) == '_' && classes[s.at(i+1)] == digit {
			i++
		}
	}
	return i
}

// radixEnd is the end of 0x1F, 0o17 or 0b11.
func (s *Scanner) radixEnd(i int) int {
	var digits string
	switch lower(s.at(i + 1)) {
	case 'x':
		digits = "0123456789abcdefABCDEF_"
	case 'o':
		digits = "01234567_"
	case 'b':
		digits = "01_"
	default:
		return i
	}
	for i += 2; strings.IndexByte(digits, s.at(i)) >= 0; {
		i++
	}
	return i
}

func (s *Scanner) operatorEnd(start int) int {
	end, exotic := start, false
	for ; classes[s.at(end)] == operator; end++ {
		c, next := s.text[end], s.at(end+1)
		if (c == '-' && next == '-') || (c == '/' && next == '*') {
			break
		}
		exotic = exotic || strings.IndexByte("~!@#^&|`?%", c) >= 0
		// The server refuses longer operators; looking no further keeps +-+-+-… linear.
		if end-start > maxNameBytes {
			break
		}
	}
	// So that a=-1 is a comparison, only exotic operators may end in a sign.
	for !exotic && end-start > 1 && (s.text[end-1] == '+' || s.text[end-1] == '-') {
		end--
	}
	return end
}
