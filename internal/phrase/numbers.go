// Package phrase words a report's facts, so that every format says the same.
// What it returns is plain text, which each format must still escape.
package phrase

import (
	"math"
	"strconv"
	"strings"
	"time"
)

// Number is any count.
type Number interface {
	~int | ~int64 | ~uint64 | ~float64
}

// Whole rounds a number and groups its digits: 12,345.
func Whole[N Number](n N) string {
	digits := strconv.FormatFloat(math.Abs(float64(n)), 'f', 0, 64)
	for at := len(digits) - 3; at > 0; at -= 3 {
		digits = digits[:at] + "," + digits[at:]
	}
	if float64(n) <= -0.5 {
		return "-" + digits
	}
	return digits
}

// Count puts a number before a noun whose plural adds an s.
func Count[N Number](n N, noun string) string {
	if Whole(n) == "1" {
		return "1 " + noun
	}
	return Whole(n) + " " + noun + "s"
}

// Ratio keeps about three digits: 1.25, 12.3, 1,234.
func Ratio(x float64) string {
	switch {
	case x >= 99.95:
		return Whole(x)
	case x >= 9.995:
		return strings.TrimSuffix(strconv.FormatFloat(x, 'f', 1, 64), ".0")
	}
	return strconv.FormatFloat(math.Round(x*100)/100, 'f', -1, 64)
}

// Millis words a time that is given in milliseconds.
func Millis(ms float64) string {
	switch {
	case ms >= 2*3600_000:
		return Ratio(ms/3600_000) + " h"
	case ms >= 2*60_000:
		return Ratio(ms/60_000) + " min"
	case ms >= 1000:
		return Ratio(ms/1000) + " s"
	}
	return Ratio(ms) + " ms"
}

// Percent never rounds a part to nothing or to everything.
func Percent(part, total uint64) string {
	share := 100 * float64(part) / float64(max(total, 1))
	switch {
	case part > 0 && share < 1:
		return "<1%"
	case part < total && share > 99:
		return ">99%"
	}
	return Whole(share) + "%"
}

// Moment is a time to the second, in UTC.
func Moment(t time.Time) string { return t.UTC().Format(time.DateTime) + " UTC" }
