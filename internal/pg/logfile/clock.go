package logfile

import (
	"strconv"
	"strings"
	"time"
)

// zoneHours are the offsets of the abbreviations that the large zones use. IST is taken as
// India's and CST as America's, unless they are the local zone's.
var zoneHours = map[string]float64{
	"WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "SAST": 2, "MSK": 3, "PKT": 5, "IST": 5.5, "WIB": 7,
	"HKT": 8, "AWST": 8, "JST": 9, "KST": 9, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13,
	"ADT": -3, "AST": -4, "EDT": -4, "EST": -5, "CDT": -5, "CST": -6, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8,
	"AKDT": -8, "AKST": -9, "HST": -10,
}

// parseEpoch takes seconds, or the thousandths, millionths or billionths that log shippers count.
func parseEpoch(text string) time.Time {
	const firstEpoch, lastEpoch = 1e8, 1e10
	epoch, err := strconv.ParseFloat(text, 64)
	for i := 0; i < 3 && epoch >= lastEpoch; i++ {
		epoch /= 1000
	}
	if err != nil || !(epoch >= firstEpoch && epoch < lastEpoch) {
		return time.Time{}
	}
	return time.UnixMilli(int64(epoch*1000 + 0.5)).UTC()
}

// parseTime reads %m, %t or %n. An unknown zone is taken as UTC, and what is no time gives the zero time.
func parseTime(text string) time.Time {
	if len(text) < len(time.DateTime) || text[4] != '-' {
		return parseEpoch(text)
	}
	zone := strings.TrimLeft(text[len(time.DateTime):], ".0123456789")
	clock := text[:10] + " " + text[11:len(text)-len(zone)]
	zone = strings.TrimSpace(zone)
	for _, layout := range []string{"-07", "-0700", "-07:00"} {
		if len(zone) != len(layout) || zone[0] > '9' {
			continue
		}
		if moment, err := time.Parse(time.DateTime+layout, clock+zone); err == nil {
			return moment.UTC()
		}
	}
	moment, err := time.ParseInLocation(time.DateTime, clock, time.Local)
	if name, _ := moment.Zone(); err != nil || name == zone {
		return moment.UTC()
	}
	moment, _ = time.Parse(time.DateTime, clock)
	return moment.Add(-time.Duration(zoneHours[zone] * float64(time.Hour)))
}
