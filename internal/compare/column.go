// Package compare reads one column from a CSV file or a live table, builds
// synopses of it at equal storage, and reports and plots their errors.
package compare

import (
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/synopsis"
)

// Type is what a column holds.
type Type string

// The types. Dates are counted in days since 1970, timestamps in microseconds.
const (
	Integer   Type = "integer"
	Decimal   Type = "decimal"
	Date      Type = "date"
	Timestamp Type = "timestamp"
)

// Column is the values to summarise.
type Column struct {
	Name string
	Type Type
	Data synopsis.Distribution
	// Origin was subtracted from integers too large for a float64 to tell apart.
	Origin int64
	// Nulls counts the cells that hold no value.
	Nulls int
	// Notes say what was left out or assumed.
	Notes []string
}

// Notation settles cells that can be read in two ways. Empty fields are
// worked out from the column.
type Notation struct {
	// Decimal is "point" or "comma".
	Decimal string
	// DateOrder is "dmy" or "mdy".
	DateOrder string
}

// MaxValues bounds the different values of a column, and with them the memory.
const MaxValues = 10_000_000

// cell is a text that occurs in a column.
type cell struct {
	text  string
	line  int // where first; 0 if not from a file
	count int
}

func (c cell) String() string {
	if c.line == 0 {
		return fmt.Sprintf("%.60q", c.text)
	}
	return fmt.Sprintf("line %d: %.60q", c.line, c.text)
}

// tally counts a column's cells.
type tally struct {
	cells []cell
	index map[string]int
	nulls int
	notes []string
	// unitsLine is that of a first row with no digit in it, or 0.
	unitsLine int
}

var noValue = []string{
	"na", "n/a", "nan", "none", "inf", "+inf", "-inf", "infinity", "+infinity", "-infinity",
	"#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!",
}

func (t *tally) add(text string, line int) error {
	if text == "" || text == `\N` || strings.EqualFold(text, "null") {
		t.nulls++
		return nil
	}
	if i, found := t.index[text]; found {
		t.cells[i].count++
		return nil
	}
	if len(t.cells) == MaxValues {
		return fmt.Errorf("the column has more than %d different values: compare on a sample of it", MaxValues)
	}
	if t.index == nil {
		t.index = map[string]int{}
	}
	text = strings.Clone(text) // or it would keep its whole row alive
	t.index[text] = len(t.cells)
	t.cells = append(t.cells, cell{text, line, 1})
	return nil
}

// column works out the type of the cells and reads them. In a file separated
// by semicolons, a point may well separate thousands.
func (t *tally) column(name string, notation Notation, semicolons bool) (*Column, error) {
	c := &Column{Name: name, Nulls: t.nulls, Notes: t.notes}
	cells := slices.DeleteFunc(t.cells, func(x cell) bool {
		skip := slices.Contains(noValue, strings.ToLower(x.text))
		if skip {
			c.Nulls += x.count
			c.Notes = append(c.Notes, fmt.Sprintf("%s is no finite value; %s like it left out", x, phrase.Count(x.count, "cell")))
		}
		return skip
	})
	if len(cells) > 1 && t.unitsLine > 0 && cells[0].line == t.unitsLine && cells[0].count == 1 {
		c.Notes, cells = append(c.Notes, fmt.Sprintf("%s was left out as a unit", cells[0])), cells[1:]
	}
	if len(cells) == 0 {
		return nil, fmt.Errorf("column %q has no values", name)
	}
	var values []float64
	var err error
	if looksLikeMoment(cells[0].text) {
		values, c.Type, err = readMoments(cells, notation.DateOrder)
	} else {
		values, err = c.readNumbers(cells, notation.Decimal, semicolons)
	}
	if err != nil {
		return nil, fmt.Errorf("column %q: %w", name, err)
	}
	points := make([]synopsis.Point, len(cells))
	for i, value := range values {
		points[i] = synopsis.Point{Value: value, Frequency: float64(cells[i].count)}
	}
	c.Data, err = synopsis.NewDistribution(points)
	return c, err
}

// centre turns integers into floats. Large ones are measured from their median,
// so that neighbours stay apart.
func (c *Column) centre(integers []int64) []float64 {
	const exact = 1 << 53
	sorted := slices.Compact(slices.Sorted(slices.Values(integers)))
	if sorted[0] < -exact || sorted[len(sorted)-1] > exact {
		c.Origin = sorted[len(sorted)/2]
	}
	values := make([]float64, len(integers))
	var difference big.Int
	for i, n := range integers {
		values[i], _ = difference.Sub(big.NewInt(n), big.NewInt(c.Origin)).Float64()
	}
	if lost := len(sorted) - len(slices.Compact(slices.Sorted(slices.Values(values)))); lost > 0 {
		c.Notes = append(c.Notes, fmt.Sprintf("the column spans more than 2^53, so %s merged with a neighbour", phrase.Count(lost, "value")))
	}
	return values
}

// readAll parses cells up to the first that fails.
func readAll[T comparable](cells []cell, parse func(string) (T, bool)) []T {
	var values []T
	for _, c := range cells {
		value, ok := parse(c.text)
		if !ok {
			break
		}
		values = append(values, value)
	}
	return values
}

var errAmbiguous = errors.New("can be read in two ways")

// choose returns whichever of two readings got through all cells. Otherwise its
// error names the cell at which the better one stopped, or, wrapping
// errAmbiguous, the first on which both got through and disagree.
func choose[T comparable](cells []cell, a, b []T, expected string) ([]T, error) {
	if len(b) > len(a) {
		a, b = b, a
	}
	if len(a) < len(cells) {
		return nil, fmt.Errorf("%s is not %s; correct or empty the cell, or remove a row that is not data", cells[len(a)], expected)
	}
	for i := 0; len(b) == len(a) && i < len(a); i++ {
		if a[i] != b[i] {
			return nil, fmt.Errorf("%s %w", cells[i], errAmbiguous)
		}
	}
	return a, nil
}
