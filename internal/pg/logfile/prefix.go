package logfile

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Prefix reads the fields that a log_line_prefix puts before each message:
// https://www.postgresql.org/docs/current/runtime-config-logging.html#GUC-LOG-LINE-PREFIX.
type Prefix struct{ pattern *regexp.Regexp }

const timePattern = `\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?:\.\d+)?(?: ?(?:[A-Z][A-Za-z]{0,4}\b|[+-]\d\d(?::?\d\d)?))?`

// escapePatterns are for the escapes whose values are read, or help to find the others.
var escapePatterns = map[byte]string{
	'm': `(?P<time>` + timePattern + `)`, 't': `(?P<time>` + timePattern + `)`, 'n': `(?P<time>\d+\.\d+)`, 's': timePattern,
	'u': `(?P<user>.*?)`, 'd': `(?P<database>.*?)`, 'a': `(?P<application>.*?)`, 'p': `(?P<pid>\d+)`,
	'l': `\d+`, 'x': `\d+`, 'Q': `-?\d+`, 'e': `\w{5}`, 'c': `[0-9a-f]+\.[0-9a-f]+`, 'P': `\d*`,
	'r': `(?:\S*\(\d+\)|\[local\]|)`, '%': `%`, 'q': ``,
}

// ParsePrefix takes the value of log_line_prefix.
func ParsePrefix(setting string) (*Prefix, error) {
	var pattern strings.Builder
	for rest := strings.TrimRight(setting, " "); rest != ""; {
		literal, escape, found := strings.Cut(rest, "%")
		pattern.WriteString(regexp.QuoteMeta(literal))
		rest = strings.TrimLeft(escape, "-0123456789")
		if !found || rest == "" {
			break
		}
		field, known := escapePatterns[rest[0]]
		if !known {
			field = `.*?`
		}
		if padded := len(rest) < len(escape); padded {
			field = ` *` + field + ` *`
		}
		pattern.WriteString(field)
		rest = rest[1:]
	}
	compiled, err := regexp.Compile(`^` + pattern.String() + ` *$`)
	if err != nil {
		return nil, fmt.Errorf("this is no log_line_prefix: %w", err)
	}
	return &Prefix{compiled}, nil
}

// usualPrefixes are tried in order when none is given; each adds the fields that are still
// missing. They cover Amazon RDS (%t:%r:%u@%d:[%p]:), Debian (%m [%p] %q%u@%d), and those
// with labels, as pgBadger and Cloud SQL have them (user=%u,db=%d,app=%a).
var usualPrefixes = []*regexp.Regexp{
	regexp.MustCompile(`(?P<time>` + timePattern + `|\b\d{10}\.\d{3}\b)`),
	regexp.MustCompile(`\[(?P<pid>\d+)\]`),
	regexp.MustCompile(`\b(?:db|database|dbname) ?= ?"?(?P<database>[^\s,"]+)`),
	regexp.MustCompile(`\b(?:user|usr|username) ?= ?"?(?P<user>[^\s,"]+)`),
	regexp.MustCompile(`\b(?:app|application|application_name|appname) ?= ?"?(?P<application>[^,"=]*?)(?:[,"]| \w+ ?=| *$)`),
	regexp.MustCompile(`[:)\]]:(?P<user>[^:]*)@(?P<database>[^:@]*):\[\d+\]:$`),
	regexp.MustCompile(`(?:^|[\s:\[(<])(?P<user>[^\s:\[(<=]+)@(?P<database>[^\s:,@/()\[\]>]+)`),
}

// fill reads a line's prefix into a draft, and reports whether it fits. A nil Prefix fits all.
func (p *Prefix) fill(d *draft, prefix string) bool {
	prefix = strings.Clone(prefix)
	if p != nil {
		return fillFrom(p.pattern, d, prefix)
	}
	for _, pattern := range usualPrefixes {
		fillFrom(pattern, d, prefix)
	}
	if d.backend == "" {
		d.backend = prefix
	}
	return true
}

func fillFrom(pattern *regexp.Regexp, d *draft, prefix string) bool {
	groups := pattern.FindStringSubmatch(prefix)
	for i, value := range groups {
		if value == "[unknown]" {
			continue
		}
		switch pattern.SubexpNames()[i] {
		case "time":
			d.Time = parseTime(value)
		case "pid":
			d.backend = value
		case "user":
			d.User = cmp.Or(d.User, value)
		case "database":
			d.Database = cmp.Or(d.Database, value)
		case "application":
			d.Application = cmp.Or(d.Application, value)
		}
	}
	return groups != nil
}

// zoneHours are the offsets of the abbreviations that the large zones use. IST is taken as
// India's and CST as America's, unless they are the local zone's.
var zoneHours = map[string]float64{
	"WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "SAST": 2, "MSK": 3, "PKT": 5, "IST": 5.5, "WIB": 7,
	"HKT": 8, "AWST": 8, "JST": 9, "KST": 9, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13,
	"ADT": -3, "AST": -4, "EDT": -4, "EST": -5, "CDT": -5, "CST": -6, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8,
	"AKDT": -8, "AKST": -9, "HST": -10,
}

// parseTime reads %m, %t or %n. An unknown zone is taken as UTC, and what is no time gives the zero time.
func parseTime(text string) time.Time {
	if epoch, err := strconv.ParseFloat(text, 64); err == nil && epoch < 1e10 {
		return time.UnixMilli(int64(epoch*1000 + 0.5)).UTC()
	}
	if len(text) < len(time.DateTime) {
		return time.Time{}
	}
	zone := strings.TrimLeft(text[len(time.DateTime):], ".0123456789")
	clock := text[:10] + " " + text[11:len(text)-len(zone)]
	zone = strings.TrimSpace(zone)
	for _, layout := range []string{"-07", "-0700", "-07:00"} {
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
