package textfile

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"io"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"
)

const (
	readerBuffer = 64 << 10
	// shortestHead holds the longest byte-order mark. A pipe may have no more to give yet.
	shortestHead = 4
)

// NewReader is DecodeLoosely for a stream, which may be a pipe that never ends. It goes
// on after damage: bad UTF-16 becomes U+FFFD, and NUL bytes, which a log that was
// truncated under its writer starts with, are dropped.
func NewReader(in io.Reader) io.Reader { return &reader{source: in} }

type reader struct {
	source io.Reader
	text   *bufio.Reader
	// endsInCR says that the file's lines end in CR alone. Elsewhere a lone CR is part of a value.
	endsInCR bool
}

func (r *reader) start() error {
	r.text = bufio.NewReaderSize(r.source, readerBuffer)
	head, err := r.head()
	if len(head) == 0 {
		return err
	}
	if width, order := detect(head); width > 1 {
		r.text = bufio.NewReaderSize(transform.NewReader(r.text, wideDecoder(width, order)), readerBuffer)
		head, _ = r.head()
	}
	r.endsInCR = bytes.IndexByte(head, '\n') < 0 && bytes.IndexByte(bytes.TrimRight(head, "\r"), '\r') >= 0
	return nil
}

func (r *reader) head() ([]byte, error) {
	if head, err := r.text.Peek(shortestHead); err != nil {
		return head, err
	}
	return r.text.Peek(r.text.Buffered())
}

func wideDecoder(width int, order binary.ByteOrder) transform.Transformer {
	switch big := order == binary.BigEndian; {
	case width == 4 && big:
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM).NewDecoder()
	case width == 4:
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM).NewDecoder()
	case big:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	default:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	}
}

func (r *reader) Read(p []byte) (int, error) {
	if r.text == nil {
		if err := r.start(); err != nil {
			return 0, err
		}
		for r.skip(byteOrderMark) {
		}
	}
	n, err := r.text.Read(p)
	text := p[:n]
	if bytes.IndexByte(text, '\r') < 0 && bytes.IndexByte(text, 0) < 0 && bytes.IndexByte(text, dosEnd) < 0 {
		return n, err
	}
	kept := 0
	for i, c := range text {
		switch {
		case c == '\r' && r.endsInCR:
			c = '\n'
		case c == '\r' && r.endsLine(text[i+1:]), c == 0, c == dosEnd && i == n-1:
			continue
		}
		p[kept] = c
		kept++
	}
	return kept, err
}

func (r *reader) skip(prefix string) bool {
	next, _ := r.text.Peek(len(prefix))
	if string(next) != prefix {
		return false
	}
	_, _ = r.text.Discard(len(prefix))
	return true
}

// endsLine reports whether a CR that is followed by rest belongs to a line's end.
func (r *reader) endsLine(rest []byte) bool {
	if len(rest) == 0 {
		rest, _ = r.text.Peek(1)
	}
	return len(rest) == 0 || rest[0] == '\n' || rest[0] == '\r'
}
