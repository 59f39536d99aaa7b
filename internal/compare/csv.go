package compare

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/pgfeedback/pgfeedback/internal/compare/textfile"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
)

// maxFileBytes bounds a file after decompression.
const maxFileBytes = 1 << 30

// ReadCSV reads the named column of a CSV file, which may be gzipped.
func ReadCSV(r io.Reader, name string, notation Notation) (*Column, error) {
	text, err := readText(r)
	if err != nil {
		return nil, err
	}
	h, err := findHeader(text, name)
	if err != nil {
		return nil, err
	}
	t, err := h.count(text, false)
	if errors.Is(err, csv.ErrBareQuote) { // as in 5" disk
		t, err = h.count(text, true)
	}
	if err != nil {
		return nil, err
	}
	return t.column(h.names[h.column], notation, h.separator == ';')
}

func readText(r io.Reader) ([]byte, error) {
	buffered := bufio.NewReader(r)
	r = buffered
	switch magic, _ := buffered.Peek(4); {
	case bytes.HasPrefix(magic, []byte{0x1F, 0x8B}):
		unzipped, err := gzip.NewReader(buffered)
		if err != nil {
			return nil, fmt.Errorf("read gzip: %w", err)
		}
		r = unzipped
	case string(magic) == "PK\x03\x04" || string(magic) == "\xD0\xCF\x11\xE0":
		return nil, errors.New("this is a spreadsheet or a zip archive: save the sheet as CSV, or unpack it")
	}
	data, err := io.ReadAll(io.LimitReader(r, maxFileBytes+1))
	switch {
	case errors.Is(err, io.ErrUnexpectedEOF):
		return nil, errors.New("the gzip data is cut short: copy or export the file again")
	case err != nil:
		return nil, err
	case len(data) > maxFileBytes:
		return nil, errors.New("the file is larger than 1 GiB: export only the column, or a sample of it")
	}
	// Numbers and dates are ASCII, so text in a legacy code page does no harm.
	return textfile.DecodeLoosely(data)
}

func newReader(text []byte, separator rune, lazyQuotes bool) *csv.Reader {
	r := csv.NewReader(bytes.NewReader(text))
	r.Comma, r.FieldsPerRecord, r.LazyQuotes = separator, -1, lazyQuotes
	r.TrimLeadingSpace = separator != '\t' // there it would swallow empty cells
	return r
}

// nextRow returns the next row that has something in it, trimmed, and its line.
func nextRow(r *csv.Reader) ([]string, int, error) {
	for {
		row, err := r.Read()
		if err != nil {
			return nil, 0, err
		}
		for i := range row {
			row[i] = strings.TrimSpace(row[i])
		}
		if first := firstText(row); first != "" && !strings.HasPrefix(first, "```") {
			line, _ := r.FieldPos(0)
			return row, line, nil
		}
	}
}

func firstText(row []string) string {
	if i := slices.IndexFunc(row, func(text string) bool { return text != "" }); i >= 0 {
		return row[i]
	}
	return ""
}

// count tallies the column in the rows below the header.
func (h header) count(text []byte, lazyQuotes bool) (*tally, error) {
	r := newReader(text[h.end:], h.separator, lazyQuotes)
	r.ReuseRecord = true
	t, above := &tally{}, bytes.Count(text[:h.end], []byte("\n"))
	var footers []footer
	var short, firstShort int
	for first := true; ; first = false {
		row, line, err := nextRow(r)
		line += above
		var syntax *csv.ParseError
		switch {
		case errors.Is(err, io.EOF):
			if short > 0 {
				t.notes = append(t.notes, fmt.Sprintf("%s with fewer cells than the header, the first on line %d", phrase.Count(short, "row"), firstShort))
			}
			return t, t.addFooters(footers)
		case errors.As(err, &syntax):
			return nil, fmt.Errorf("line %d: %w; close the quotes, and double a quote inside them", syntax.StartLine+above, syntax.Err)
		case err != nil:
			return nil, err
		case len(row) > len(h.names) && firstText(row[len(h.names):]) != "":
			return nil, fmt.Errorf("line %d has %d cells and the header has %d: put quotes around a cell that contains %q", line, len(row), len(h.names), h.separator)
		case slices.Equal(row, h.names): // files joined end to end
			continue
		case len(row) < h.width:
			if short++; short == 1 {
				firstShort = line
			}
		}
		if first && !strings.ContainsFunc(strings.Join(row, ""), unicode.IsDigit) {
			t.unitsLine = line
		}
		c := cell{line: line}
		if h.column < len(row) {
			c.text = row[h.column]
		}
		if label := firstText(row); len(footers) <= maxFooters && footerLabel.MatchString(label) {
			footers = append(footers, footer{cell: c, label: label})
			continue
		}
		if err := t.add(c.text, line); err != nil {
			return nil, err
		}
		for i := range footers {
			footers[i].followed = true
		}
	}
}

// footer is a row that may sum up the table.
type footer struct {
	cell
	label    string
	followed bool // by data
}

const maxFooters = 3

var footerLabel = regexp.MustCompile(`^(?i:(grand )?totals?:?|sum:?|summe|gesamt|\(\d+ rows?\))$`)

// addFooters leaves out totals at the end. If such labels occur among the data,
// they are data.
func (t *tally) addFooters(footers []footer) error {
	areData := len(footers) > maxFooters || (len(footers) > 0 && footers[0].followed)
	for _, f := range footers {
		if !areData {
			t.notes = append(t.notes, fmt.Sprintf("line %d: the row %q was left out as a total", f.line, f.label))
		} else if err := t.add(f.text, f.line); err != nil {
			return err
		}
	}
	return nil
}
