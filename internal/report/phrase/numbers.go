// Package phrase words a report's facts, so that every format says the same.
// What it returns is plain text, which each format must still escape.
package phrase

import (
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
)

// Number is any count.
type Number interface {
	~int | ~int64 | ~uint64 | ~float64
}

// Whole rounds a number and groups its digits: 12,345. Adding 0 turns -0 into 0.
func Whole[N Number](n N) string { return humanize.Commaf(math.RoundToEven(float64(n)) + 0) }

// Count puts a number before a noun, in the plural where it needs one.
func Count[N Number](n N, noun string) string {
	if Whole(n) != "1" {
		noun = english.PluralWord(2, noun, "")
	}
	return Whole(n) + " " + noun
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
	case ms > 0 && ms < 0.01:
		return "<0.01 ms"
	}
	return Ratio(ms) + " ms"
}

// Bytes words a size in PostgreSQL's units, which are powers of 1,024.
func Bytes(bytes int64) string {
	size := float64(bytes) / 1024
	for _, unit := range []string{"kB", "MB", "GB"} {
		if size < 1024 {
			return Ratio(size) + " " + unit
		}
		size /= 1024
	}
	return Ratio(size) + " TB"
}

// Percent never rounds a part to nothing or to everything.
func Percent[N Number](part, total N) string {
	if total <= 0 {
		return "0%"
	}
	fraction := 100 * float64(part) / float64(total)
	switch {
	case part > 0 && fraction < 1:
		return "<1%"
	case part < total && fraction > 99:
		return ">99%"
	}
	return Whole(fraction) + "%"
}

// Moment is a time to the second, in UTC.
func Moment(t time.Time) string { return t.UTC().Format(time.DateTime) + " UTC" }
