package logfile

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/compare/textfile"
)

// readBytes is how much is read at once.
const readBytes = 128 << 10

// block is whole lines of UTF-8 that end in LF. Only the last block, which has an
// error or io.EOF, may end otherwise.
type block struct {
	text string
	// midLine says that the start of a further line has been read.
	midLine bool
	err     error
}

// readBlocks reads in the background, since a pipe's Read cannot be given a deadline.
func readBlocks(ctx context.Context, in io.Reader) <-chan block {
	blocks := make(chan block, 1)
	go func() {
		text, err := unpack(in)
		var line []byte
		buffer := make([]byte, readBytes)
		for {
			var b block
			n := 0
			if err == nil {
				n, err = text.Read(buffer)
			}
			whole := bytes.LastIndexByte(buffer[:n], '\n') + 1
			if err != nil {
				whole = n
			}
			if whole > 0 || err != nil {
				b.text = string(line) + string(buffer[:whole])
				line = line[:0]
			}
			// Enough of an endless line is kept for it to be found too large.
			if len(line) <= maxEntryBytes {
				line = append(line, buffer[whole:n]...)
			}
			b.midLine = len(line) > 0
			b.err = explainDamage(err)
			select {
			case blocks <- b:
			case <-ctx.Done():
				return
			}
			if err != nil {
				return
			}
		}
	}()
	return blocks
}

// ErrDamaged is wrapped by the error for a compressed file that ends early or is corrupt.
// What came before the damage has been delivered.
var ErrDamaged = errors.New("the compressed file is cut off or damaged")

func explainDamage(err error) error {
	if errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, gzip.ErrChecksum) || errors.Is(err, gzip.ErrHeader) {
		return fmt.Errorf("%w (%w)", ErrDamaged, err)
	}
	return err
}

const gzipMagic = "\x1f\x8b"

// otherArchives are the first bytes of what is not unpacked here, and the commands that do it.
var otherArchives = [][2]string{
	{"\x28\xb5\x2f\xfd", "zstdcat"}, {"\xfd7zX", "xzcat"}, {"BZh9", "bzcat"}, {"PK\x03\x04", "unzip -p"}, {"\x04\x22\x4d\x18", "lz4cat"},
}

// unpack undoes gzip, UTF-16 and other systems' line ends.
func unpack(in io.Reader) (io.Reader, error) {
	buffered := bufio.NewReaderSize(in, readBytes)
	magic, err := buffered.Peek(4)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	for _, archive := range otherArchives {
		if string(magic) == archive[0] {
			return nil, fmt.Errorf("only gzip is unpacked: pipe the file through %s, and give - as its name", archive[1])
		}
	}
	if !strings.HasPrefix(string(magic), gzipMagic) {
		return textfile.NewReader(buffered), nil
	}
	unzipped, err := gzip.NewReader(buffered)
	if err != nil {
		return nil, err
	}
	return textfile.NewReader(unzipped), nil
}
