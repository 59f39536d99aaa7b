package compare

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

const (
	// headerRows is how far down a header is looked for.
	headerRows = 100
	// noSeparator reads a file of one column, whose numbers may contain commas.
	noSeparator = '\x1F'
)

// header is the row that names the columns.
type header struct {
	names     []string
	width     int // names up to the last that is not empty
	column    int // -1 if the wanted one is missing
	separator rune
	end       int // offset in the text
	// fits is set if the next row has as many cells.
	fits bool
}

// findHeader looks below any title for a row that names the column, under each
// separator. If there are several, it takes the one most like the top of a table.
func findHeader(text []byte, name string) (header, error) {
	var best header
	for _, separator := range []rune{noSeparator, ',', ';', '\t', '|'} {
		for _, h := range candidates(text, separator, name) {
			if best.names == nil || slices.Compare(h.rank(), best.rank()) > 0 {
				best = h
			}
		}
	}
	switch {
	case best.names == nil:
		return header{}, errors.New("the file is empty")
	case best.column < 0:
		hint := "the file needs a header row"
		if !utf8.ValidString(strings.Join(best.names, "")) {
			hint = "the header is in a legacy code page, so save the file as UTF-8"
		}
		return header{}, fmt.Errorf("no column %q among %.40q: choose one of those, or else %s", name, best.names[:min(best.width, 50)], hint)
	}
	if matches := matching(best.names, name); len(matches) > 1 {
		return header{}, fmt.Errorf("columns %d and %d are both named %q: rename one", matches[0]+1, matches[1]+1, name)
	}
	return best, nil
}

func (h header) rank() []int {
	flag := func(b bool) int {
		if b {
			return 1
		}
		return 0
	}
	named := 0
	for _, name := range h.names {
		named += flag(name != "")
	}
	return []int{flag(h.column >= 0), flag(h.fits && len(h.names) > 1), named, len(h.names)}
}

func candidates(text []byte, separator rune, name string) []header {
	var found []header
	for r := newReader(text, separator, true); len(found) < headerRows; {
		row, _, err := nextRow(r)
		if err != nil {
			break
		}
		h := header{names: row, width: len(row), column: -1, separator: separator, end: int(r.InputOffset())}
		for row[h.width-1] == "" {
			h.width--
		}
		if matches := matching(row, name); len(matches) > 0 {
			h.column = matches[0]
		}
		if len(found) > 0 {
			above := &found[len(found)-1]
			above.fits = h.width <= len(above.names) && len(row) >= above.width
		}
		found = append(found, h)
	}
	return found
}

// matching returns the places of a name, or, if it has none, those where it
// stands in another case, or else with its words joined another way.
func matching(names []string, name string) []int {
	name = norm.NFC.String(strings.TrimSpace(name))
	for _, same := range []func(a, b string) bool{func(a, b string) bool { return a == b }, strings.EqualFold, sameWords} {
		var places []int
		for i, candidate := range names {
			if same(norm.NFC.String(candidate), name) {
				places = append(places, i)
			}
		}
		if places != nil {
			return places
		}
	}
	return nil
}

var wordJoints = strings.NewReplacer(" ", "", "_", "", "-", "", "\u00A0", "", "\n", "")

func sameWords(a, b string) bool {
	a = wordJoints.Replace(a)
	return a != "" && strings.EqualFold(a, wordJoints.Replace(b))
}
