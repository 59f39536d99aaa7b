package textfile

import (
	"bytes"
	"errors"
	"strings"
	"testing"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func TestEveryWayToSaveGivesTheSameText(t *testing.T) {
	const want = "größe: 1\n名前: 😀\n\nend\n"
	for _, e := range []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		unicode.UTF16(unicode.BigEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	} {
		for _, end := range []string{"\n", "\r\n", "\r", "\r\r\n"} {
			saved, _ := e.NewEncoder().String(strings.ReplaceAll(want, "\n", end))
			if got, err := Decode([]byte(saved)); string(got) != want {
				t.Errorf("%v with %q: %q, %v", e, end, got, err)
			}
		}
	}
}

func TestErrorsNameTheLine(t *testing.T) {
	for data, want := range map[string]string{
		"a\ngr\xF6\xDFe":                      "line 2: byte 0xF6",
		"\xFF\xFEa\x00\n\x00b":                "line 2: the UTF-16 text is damaged",
		"\xFF\xFE\x00\xD8a\x00":               "line 1: the UTF-16 text is damaged",
		"a long enough line\nand then\x00 so": "line 2: a NUL byte",
	} {
		if _, err := Decode([]byte(data)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v, want %q", data, err, want)
		}
	}
	if _, err := Decode([]byte("\xF6")); !errors.Is(err, ErrNotUnicode) {
		t.Errorf("a code page gives %v", err)
	}
	if got, _ := DecodeLoosely([]byte("\xF6\r\n")); string(got) != "\xF6\n" {
		t.Errorf("loosely: %q", got)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte("\xFF\xFEa\x00\r\x00"))
	f.Add([]byte("\x00a\x00b"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if text, err := Decode(data); err == nil && (!utf8.Valid(text) || bytes.ContainsAny(text, "\r\x00")) {
			t.Fatalf("%q gave %q", data, text)
		}
	})
}
