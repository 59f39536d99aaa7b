package compare

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
)

const microsecondsInDay = 24 * 60 * 60 * 1_000_000

var (
	// A date with points is never written month first, and needs no --date-order.
	plainDates = []string{"2006-1-2", "2006/1/2", "2006.1.2", "2.1.2006", "2 Jan 2006", "Jan 2 2006", "2006 Jan 2", "2Jan2006"}
	dayFirst   = layoutsFor("2/1/2006", "2-1-2006")
	monthFirst = layoutsFor("1/2/2006", "1-2-2006")
)

// layoutsFor combines dates with times of day and zones. Package time takes
// fractions of a second without being told.
func layoutsFor(dates ...string) []string {
	var layouts []string
	for _, date := range append(dates, plainDates...) {
		layouts = append(layouts, date)
		for _, clock := range []string{" 15:04:05", "T15:04:05", " 15:04", "T15:04", " 3:04:05 PM", " 3:04 PM", " 3:04:05PM", " 3:04PM"} {
			for _, zone := range []string{"", "Z07:00", "Z07", "Z0700", "Z07:00:00", " Z07:00", " Z0700", " UTC", " GMT"} {
				layouts = append(layouts, date+clock+zone)
			}
		}
	}
	return layouts
}

var (
	weekday = regexp.MustCompile(`^(MON|TUES?|WED(NES)?|THU(RS?)?|FRI|SAT(UR)?|SUN)(DAY)?\b[.,]* *`)
	month   = regexp.MustCompile(`(^|[-/ .]+)(JAN(?:UARY)?|FEB(?:RUARY)?|MAR(?:CH)?|APR(?:IL)?|MAY|JUNE?|JULY?|AUG(?:UST)?|` +
		`SEP(?:T|TEMBER)?|OCT(?:OBER)?|NOV(?:EMBER)?|DEC(?:EMBER)?)[-/ .,]+(\d+)(?:ST|ND|RD|TH)?(?:[-/,] *(\d{4}))?,?`)
	ordinalDay = regexp.MustCompile(`^(\d\d?)(?:ST|ND|RD|TH)(?: OF)? `)
	// yearLast is the order of date(1) and of PostgreSQL's DateStyle Postgres.
	yearLast = regexp.MustCompile(`^(\w+ \w+) (\d+:[\d:.]+)( UTC| GMT)? (\d{4})`)
)

// respell reduces the many ways to write a date with its month's name, such as
// "SAT, JANUARY 1ST, 2000" and "1-JAN-2000", to "JAN 1 2000" and "1 JAN 2000".
func respell(text string) string {
	if !strings.ContainsAny(text, "ABCEJNOPRUY") {
		return text
	}
	text = ordinalDay.ReplaceAllString(weekday.ReplaceAllString(text, ""), "$1 ")
	at := month.FindStringSubmatchIndex(text)
	if at == nil {
		return text
	}
	parts := month.FindStringSubmatch(text)
	words := strings.Fields(text[:at[0]] + " " + parts[2][:3] + " " + strings.TrimSpace(parts[3]+" "+parts[4]) + text[at[1]:])
	return yearLast.ReplaceAllString(strings.Join(words, " "), "$1 $4 $2$3")
}

// momentParser returns a parser to microseconds since 1970, which takes a time
// with no zone as UTC and tries the layouts that it last needed first.
func momentParser(layouts []string) func(string) (int64, bool) {
	layouts = slices.Clone(layouts)
	return func(text string) (int64, bool) {
		text = respell(strings.ToUpper(typography.Replace(text)))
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
	kind := Date
	unit := int64(microsecondsInDay)
	if slices.ContainsFunc(moments, func(m int64) bool { return m%microsecondsInDay != 0 }) {
		kind = Timestamp
		unit = 1
	}
	values := make([]float64, len(moments))
	for i, m := range moments {
		values[i] = float64(m / unit)
	}
	return values, kind, nil
}
