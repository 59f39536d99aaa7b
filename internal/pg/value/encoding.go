package value

import (
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/ianaindex"
)

// Decoder converts text from a client's encoding to UTF-8.
type Decoder func(string) (string, error)

// DecoderFor returns the decoder for a value of client_encoding.
func DecoderFor(clientEncoding string) Decoder {
	switch clientEncoding {
	case "", "UTF8", "UNICODE", "SQL_ASCII":
		return checkUTF8
	}
	return func(text string) (string, error) {
		if strings.IndexFunc(text, func(r rune) bool { return r >= utf8.RuneSelf }) < 0 {
			return checkUTF8(text)
		}
		charset, err := ianaindex.IANA.Encoding(ianaName(clientEncoding))
		if err != nil || charset == nil {
			return "", fmt.Errorf("no decoder for client_encoding %s", clientEncoding)
		}
		decoded, err := charset.NewDecoder().String(text)
		if err != nil || strings.ContainsRune(decoded, utf8.RuneError) {
			return "", fmt.Errorf("text is not valid %s", clientEncoding)
		}
		return checkUTF8(decoded)
	}
}

// DecodeLossily converts text from a server's encoding, in all of which a byte below 128 is
// ASCII. A run of other bytes that has no equivalent becomes U+FFFD and its hex digits.
func DecodeLossily(serverEncoding, text string) string {
	decode := DecoderFor(serverEncoding)
	var out strings.Builder
	for start, end := 0, 0; start < len(text); start = end {
		ascii := text[start] < utf8.RuneSelf
		for end < len(text) && (text[end] < utf8.RuneSelf) == ascii {
			end++
		}
		decoded, err := decode(text[start:end])
		if err != nil {
			decoded = fmt.Sprintf("%c%x", utf8.RuneError, text[start:end])
		}
		out.WriteString(decoded)
	}
	return out.String()
}

func checkUTF8(text string) (string, error) {
	if !utf8.ValidString(text) || strings.IndexByte(text, 0) >= 0 {
		return "", errors.New("text is not valid UTF-8")
	}
	return text, nil
}

// ianaName translates the server's name of an encoding.
func ianaName(name string) string {
	switch name {
	case "SJIS":
		return "Shift_JIS"
	case "UHC":
		return "EUC-KR"
	case "EUC_CN":
		return "GBK"
	case "KOI8R", "KOI8U":
		return "KOI8-" + name[4:]
	case "WIN866":
		return "IBM866"
	case "LATIN7":
		return "ISO-8859-13"
	case "LATIN9":
		return "ISO-8859-15"
	}
	if page, ok := strings.CutPrefix(name, "WIN"); ok {
		return "windows-" + page
	}
	return strings.ReplaceAll(name, "_", "-")
}
