// Package textfile decodes text files as editors and spreadsheets save them.
package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"unicode/utf16"
	"unicode/utf8"
)

// ErrNotUnicode is wrapped by the error for a file that is in a legacy code
// page. Which one cannot be told from the bytes.
var ErrNotUnicode = errors.New("not UTF-8 or UTF-16; save the file as UTF-8")

const (
	byteOrderMark = "\uFEFF"
	// dosEnd is the end-of-file mark of DOS.
	dosEnd = 0x1A
)

// Decode returns a file's text as UTF-8 with LF line ends and no byte-order
// mark. It reads UTF-8, UTF-16 with or without a mark, and UTF-32 with one;
// lines may end in LF, CRLF or CR. The result may share memory with data.
func Decode(data []byte) ([]byte, error) {
	text, err := DecodeLoosely(data)
	if err != nil || utf8.Valid(text) {
		return text, err
	}
	for i := 0; ; {
		r, size := utf8.DecodeRune(text[i:])
		if r == utf8.RuneError && size == 1 {
			return nil, fmt.Errorf("line %d: byte 0x%02X is %w", lineOf(text, i), text[i], ErrNotUnicode)
		}
		i += size
	}
}

// DecodeLoosely is Decode, but passes the bytes of a legacy code page through.
// It suits a reader that needs only the ASCII parts of a file.
func DecodeLoosely(data []byte) ([]byte, error) {
	if width, order := detect(data); width > 1 {
		var err error
		if data, err = narrow(data, width, order); err != nil {
			return nil, err
		}
	}
	data = bytes.TrimLeft(data, byteOrderMark)
	data = bytes.TrimSuffix(data, []byte{dosEnd})
	if bytes.IndexByte(data, '\r') >= 0 {
		// CR CR LF comes of writing CRLF through a layer that adds its own CR.
		for _, end := range []string{"\r\r\n", "\r\n", "\r"} {
			data = bytes.ReplaceAll(data, []byte(end), []byte("\n"))
		}
	}
	if i := bytes.IndexByte(data, 0); i >= 0 {
		return nil, fmt.Errorf("line %d: a NUL byte, so this is not a text file; save it as UTF-8 text", lineOf(data, i))
	}
	return data, nil
}

func lineOf(text []byte, offset int) int { return 1 + bytes.Count(text[:offset], []byte("\n")) }

// detect returns the bytes in a code unit, and their order.
func detect(data []byte) (int, binary.ByteOrder) {
	switch {
	case bytes.HasPrefix(data, []byte{0xFF, 0xFE, 0, 0}):
		return 4, binary.LittleEndian
	case bytes.HasPrefix(data, []byte{0, 0, 0xFE, 0xFF}):
		return 4, binary.BigEndian
	case bytes.HasPrefix(data, []byte{0xFF, 0xFE}):
		return 2, binary.LittleEndian
	case bytes.HasPrefix(data, []byte{0xFE, 0xFF}):
		return 2, binary.BigEndian
	}
	// Without a mark, UTF-16 shows in the zero half of its ASCII characters.
	head := data[:min(len(data), 4096)]
	var zeros [2]int
	for i, b := range head {
		if b == 0 {
			zeros[i%2]++
		}
	}
	switch enough := len(head) / 16; {
	case zeros[1] > enough && zeros[1] > 4*zeros[0]:
		return 2, binary.LittleEndian
	case zeros[0] > enough && zeros[0] > 4*zeros[1]:
		return 2, binary.BigEndian
	}
	return 1, nil
}

// narrow converts UTF-16 or UTF-32 to UTF-8. Unlike the decoders of x/text, it
// reports damage instead of replacing it.
func narrow(data []byte, width int, order binary.ByteOrder) ([]byte, error) {
	text := make([]byte, 0, len(data)/width)
	for len(data) > 0 {
		r, size := firstRune(data, width, order)
		if !utf8.ValidRune(r) {
			return nil, fmt.Errorf("line %d: the UTF-%d text is damaged or cut short; save the file again", lineOf(text, len(text)), 8*width)
		}
		text, data = utf8.AppendRune(text, r), data[size:]
	}
	return text, nil
}

// firstRune returns an invalid rune if data does not start with a whole one.
func firstRune(data []byte, width int, order binary.ByteOrder) (r rune, size int) {
	switch {
	case len(data) < width:
		return -1, 0
	case width == 4:
		return rune(order.Uint32(data)), 4
	}
	r = rune(order.Uint16(data))
	if utf16.IsSurrogate(r) && len(data) >= 4 {
		if pair := utf16.DecodeRune(r, rune(order.Uint16(data[2:]))); pair != utf8.RuneError {
			return pair, 4
		}
	}
	return r, 2
}
