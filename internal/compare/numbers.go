package compare

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/text/width"

	"github.com/pgfeedback/pgfeedback/synopsis"
)

// number keeps a whole number exact, which a float64 alone would not.
type number struct {
	value   float64
	integer int64
	whole   bool
}

func (c *Column) readNumbers(cells []cell, decimal string, semicolons bool) ([]float64, error) {
	if err := c.dropUnit(cells); err != nil {
		return nil, err
	}
	if decimal == "" && !mayUseDecimalComma(cells, semicolons) {
		decimal = "point"
	}
	var byPoint, byComma []number
	if decimal != "comma" {
		byPoint = readAll(cells, pointStyle.parse)
	}
	if decimal != "point" {
		byComma = readAll(cells, commaStyle.parse)
	}
	expected := "a number below 1e100 written like those before it"
	if len(byPoint)+len(byComma) == 0 {
		expected = "a number, a date or a timestamp"
	}
	numbers, err := choose(cells, byPoint, byComma, expected)
	if errors.Is(err, errAmbiguous) {
		return nil, fmt.Errorf("%w: say which mark starts the decimals with --decimal point or --decimal comma", err)
	} else if err != nil {
		return nil, err
	}

	c.Type = Integer
	values, integers := make([]float64, len(numbers)), make([]int64, len(numbers))
	for i, n := range numbers {
		values[i], integers[i] = n.value, n.integer
		if !n.whole {
			c.Type = Decimal
		}
	}
	if c.Type == Integer {
		values = c.centre(integers)
	}
	return values, nil
}

var withUnit = regexp.MustCompile(`^([(+\x{2212}-]?)(?:(\p{Sc})\p{Zs}?(.*\d.*)|(.*\d\)?)\p{Zs}?(\p{Sc}|%)(\)?))$`)

// dropUnit takes a currency or per cent sign off the cells, if it is the same on all that have one.
func (c *Column) dropUnit(cells []cell) error {
	var unit string
	for i, x := range cells {
		if !strings.ContainsFunc(x.text, func(r rune) bool { return r == '%' || unicode.Is(unicode.Sc, r) }) {
			continue
		}
		parts := withUnit.FindStringSubmatch(x.text)
		if parts == nil {
			continue
		}
		if sign := parts[2] + parts[5]; unit == "" {
			unit, c.Notes = sign, append(c.Notes, fmt.Sprintf("the numbers are in %s", sign))
		} else if sign != unit {
			return fmt.Errorf("%s is in %s, and cells before it in %s: convert them to one unit", x, sign, unit)
		}
		cells[i].text = parts[1] + parts[3] + parts[4] + parts[6]
	}
	return nil
}

// mayUseDecimalComma holds if a cell has a comma, or if a file from a country
// of semicolons has numbers with and without points, as in 987 and 1.234.
func mayUseDecimalComma(cells []cell, semicolons bool) bool {
	return slices.ContainsFunc(cells, func(c cell) bool {
		return strings.Contains(c.text, ",") || (semicolons && strings.Count(c.text, ".") != 1)
	})
}

// style is a way to write numbers.
type style struct {
	pattern *regexp.Regexp
	plain   *strings.Replacer
}

var (
	pointStyle = newStyle(".", ",")
	commaStyle = newStyle(",", ".")
)

func newStyle(decimal, thousands string) style {
	whole := `(\d*|[1-9]\d{0,2}(([` + thousands + ` '’]\d{2})*[` + thousands + ` '’]\d{3})+)`
	return style{
		regexp.MustCompile(`^[+-]?` + whole + `([` + decimal + `]\d*)?([eE][+-]?\d+)?$`),
		strings.NewReplacer(thousands, "", " ", "", "'", "", "’", "", decimal, "."),
	}
}

func (s style) parse(text string) (number, bool) {
	if n, err := strconv.ParseInt(text, 10, 64); err == nil {
		return number{float64(n), n, true}, true
	}
	if text = leadingSign(typography.Replace(width.Fold.String(text))); !s.pattern.MatchString(text) {
		return number{}, false
	}
	text = s.plain.Replace(text)
	value, err := strconv.ParseFloat(text, 64)
	if err != nil || math.Abs(value) > synopsis.MaxValue {
		return number{}, false
	}
	digits, fraction, _ := strings.Cut(text, ".")
	if n, err := strconv.ParseInt(digits, 10, 64); err == nil && strings.Trim(fraction, "0") == "" {
		return number{value, n, true}, true
	}
	if value == math.Trunc(value) && math.Abs(value) < 1<<63 {
		return number{value, int64(value), true}, true
	}
	return number{value: value}, true
}

var typography = strings.NewReplacer("\u2212", "-", "\u00A0", " ", "\u202F", " ", "\u2009", " ")

// leadingSign rewrites the negatives of accountants.
func leadingSign(text string) string {
	if len(text) > 2 && text[0] == '(' && text[len(text)-1] == ')' {
		return "-" + text[1:len(text)-1]
	}
	if magnitude, negative := strings.CutSuffix(text, "-"); negative {
		return "-" + magnitude
	}
	return text
}
