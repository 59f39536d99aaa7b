// Package sqlscan splits PostgreSQL's SQL into tokens, by the rules of the
// server's scan.l, without allocating. It knows no grammar and no keywords.
//
// A Scanner is a small value: copy it to look ahead. Tokens share the memory of
// the text.
package sqlscan

import "strings"

// Kind is the class of a token.
type Kind uint8

// The kinds of token.
const (
	EOF Kind = iota
	// Word is a keyword or a name without quotes.
	Word
	QuotedName
	String
	// Bits is B'…' or X'…'.
	Bits
	Number
	// Param is $n.
	Param
	Operator
	// Punctuation is one of ( ) [ ] , ; . : :: := .. or a stray character.
	Punctuation
	// Unterminated is a quote or comment that runs to the end of the text.
	Unterminated
)

// Token is a piece of the text.
type Token struct {
	Text  string
	Start int
	Kind  Kind
	// unicodeEscape is the escape character of a U& token.
	unicodeEscape byte
}

// End is the offset just past the token.
func (t Token) End() int { return t.Start + len(t.Text) }

// Is reports whether the token is the keyword, which must be in lower case.
func (t Token) Is(keyword string) bool {
	if t.Kind != Word || len(t.Text) != len(keyword) {
		return false
	}
	for i := range len(keyword) {
		if lower(t.Text[i]) != keyword[i] {
			return false
		}
	}
	return true
}

// IsAny reports whether the token is one of the keywords.
func (t Token) IsAny(keywords ...string) bool {
	for _, keyword := range keywords {
		if t.Is(keyword) {
			return true
		}
	}
	return false
}

// IsMark reports whether the token is the given punctuation or operator.
func (t Token) IsMark(mark string) bool {
	return (t.Kind == Punctuation || t.Kind == Operator) && t.Text == mark
}

// IsName reports whether the token could be an identifier.
func (t Token) IsName() bool { return t.Kind == Word || t.Kind == QuotedName }

// IsLiteral reports whether the token is a constant.
func (t Token) IsLiteral() bool { return t.Kind == String || t.Kind == Number || t.Kind == Bits }

// KeywordBuffer has room for any keyword.
type KeywordBuffer [24]byte

// Keyword returns a Word in lower case, to switch on; nothing for other tokens.
func (t Token) Keyword(buffer *KeywordBuffer) []byte {
	if t.Kind != Word || len(t.Text) > len(buffer) {
		return nil
	}
	for i := range len(t.Text) {
		buffer[i] = lower(t.Text[i])
	}
	return buffer[:len(t.Text)]
}

func lower(c byte) byte {
	if c-'A' < 26 {
		return c + ('a' - 'A')
	}
	return c
}

// Options are the session settings that change how text is split.
type Options struct {
	// BackslashQuotes says that standard_conforming_strings is off.
	BackslashQuotes bool
	Encoding        Encoding
}

// Encoding is a family of client encodings with the same character lengths.
type Encoding uint8

// The families of encodings.
const (
	// ASCIISafe encodings, UTF8 among them, use bytes below 0x80 only for ASCII.
	ASCIISafe Encoding = iota
	// ShiftJIS is DoubleByte, except that 0xA1 to 0xDF stand alone.
	ShiftJIS
	// DoubleByte encodings follow each high byte with one that may look like ASCII.
	DoubleByte
)

// EncodingNamed returns the family of a client_encoding as the server reports it.
func EncodingNamed(name string) Encoding {
	switch strings.ToUpper(name) {
	case "SJIS", "SHIFT_JIS_2004":
		return ShiftJIS
	case "BIG5", "GBK", "UHC", "GB18030", "JOHAB":
		return DoubleByte
	}
	return ASCIISafe
}

// width is the number of bytes to step over at a character that starts with c.
func (e Encoding) width(c byte) int {
	if c < 0x80 || e == ASCIISafe || (e == ShiftJIS && c >= 0xa1 && c <= 0xdf) {
		return 1
	}
	return 2
}
