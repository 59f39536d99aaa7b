package compare

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

const microsecondsInDay = 24 * 60 * 60 * 1_000_000

var (
	// A date with points is never written month first, and needs no --date-order.
	plainDates = []string{"2006-1-2", "2006/1/2", "2006.1.2", "2.1.2006", "2 Jan 2006", "2-Jan-2006", "2 January 2006", "Jan 2, 2006", "January 2, 2006"}
	dayFirst   = layoutsFor("2/1/2006", "2-1-2006")
	monthFirst = layoutsFor("1/2/2006", "1-2-2006")
)

// layoutsFor combines dates with times of day and zones. Package time takes
// fractions of a second without being told.
func layoutsFor(dates ...string) []string {
	var layouts []string
	for _, date := range append(dates, plainDates...) {
		layouts = append(layouts, date)
		for _, clock := range []string{" 15:04:05", "T15:04:05", " 15:04", "T15:04", " 3:04:05 PM", " 3:04 PM"} {
			for _, zone := range []string{"", "Z07:00", "Z07", "Z0700", "Z07:00:00", " Z07:00", " Z0700", " UTC", " GMT"} {
				layouts = append(layouts, date+clock+zone)
			}
		}
	}
	return layouts
}

// momentParser returns a parser to microseconds since 1970, which takes a time
// with no zone as UTC and tries the layouts that it last needed first.
func momentParser(layouts []string) func(string) (int64, bool) {
	layouts = slices.Clone(layouts)
	return func(text string) (int64, bool) {
		text = strings.ToUpper(typography.Replace(text))
		for i, layout := range layouts {
			if moment, err := time.ParseInLocation(layout, text, time.UTC); err == nil {
				copy(layouts[1:i+1], layouts)
				layouts[0] = layout
				return moment.UnixMicro(), true
			}
		}
		return 0, false
	}
}

func looksLikeMoment(text string) bool {
	_, ok := momentParser(slices.Concat(dayFirst, monthFirst))(text)
	return ok
}

func readMoments(cells []cell, order string) ([]float64, Type, error) {
	var byDay, byMonth []int64
	if order != "mdy" {
		byDay = readAll(cells, momentParser(dayFirst))
	}
	if order != "dmy" {
		byMonth = readAll(cells, momentParser(monthFirst))
	}
	moments, err := choose(cells, byDay, byMonth, "a date or timestamp in the column's order of day and month, such as 2024-01-31 14:30:00")
	if errors.Is(err, errAmbiguous) {
		return nil, "", fmt.Errorf("%w: say whether the day or the month is first with --date-order dmy or --date-order mdy", err)
	} else if err != nil {
		return nil, "", err
	}
	kind, unit := Date, int64(microsecondsInDay)
	if slices.ContainsFunc(moments, func(m int64) bool { return m%microsecondsInDay != 0 }) {
		kind, unit = Timestamp, 1
	}
	values := make([]float64, len(moments))
	for i, m := range moments {
		values[i] = float64(m / unit)
	}
	return values, kind, nil
}
