package logfile

import (
	"cmp"
	"fmt"
	"regexp"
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
	'l': `\d+`, 'x': `\d+`, 'Q': `-?\d+`, 'e': `\w{5}`, 'c': `(?P<session>[0-9a-f]+\.[0-9a-f]+)`, 'P': `\d*`,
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
	regexp.MustCompile(`(?:\[|\bpid ?= ?"?)(?P<pid>\d+)(?:[\]", ]|$)`),
	regexp.MustCompile(`\b(?P<session>[0-9a-f]{8}\.[0-9a-f]+)\b`),
	labelled("db|database|dbname", "database", unspacedValue, ""),
	labelled("user|usr|username", "user", unspacedValue, ""),
	labelled("app|application|application_name|appname", "application", `(?:[^,"=\[\]()]|\[[^\]]*\]|\([^)]*\))*?`, `(?:[,;|\])}>]| \w+ ?=|:? *$)`),
	regexp.MustCompile(`[:)\]]:(?P<user>[^:]*)@(?P<database>[^:@]*):\[\d+\]:$`),
	regexp.MustCompile(`(?:^|[\s:\[(<])(?P<user>[^\s:\[(<=]+)@(?P<database>[^\s:,@/()\[\]>]+)`),
}

const unspacedValue = `\[unknown\]|[^\s,;|"\])}>]+`

// labelled matches a value after its label: in quotes, or else as value and end say.
func labelled(labels, group, value, end string) *regexp.Regexp {
	return regexp.MustCompile(`\b(?:` + labels + `)(?: = |=)(?:"(?P<` + group + `>[^"]*)"|(?P<` + group + `>` + value + `)` + end + `)`)
}

// maxKnownPrefixes bounds the prefixes whose fields are remembered.
const maxKnownPrefixes = 4096

// prefixReader reads each prefix of a session once, since all but its time stays the same and the patterns are slow.
type prefixReader struct {
	// setting is nil if none was given.
	setting *Prefix
	known   map[string]prefixFields
}

type prefixFields struct {
	time, pid, session, user, database, application string
	// zone is the end of time, behind the seconds.
	zone string
}

// fill reads a line's prefix into a message, and reports whether it fits the setting.
func (r *prefixReader) fill(m *message, prefix string, from *origin) bool {
	before, clock, after := cutClock(prefix)
	fields, known := r.known[before+after]
	if known {
		fields.time = clock + fields.zone
	} else {
		var fits bool
		if fields, fits = r.read(strings.Clone(prefix)); !fits {
			return false
		}
		if len(r.known) == maxKnownPrefixes {
			clear(r.known)
		}
		if zone, isFirst := strings.CutPrefix(fields.time, clock); isFirst {
			fields.zone = zone
			r.known[strings.Clone(before+after)] = fields
		}
	}
	m.Time = parseTime(fields.time)
	m.User, m.Database, m.Application = fields.user, fields.database, fields.application
	m.backend = fields.pid
	m.process = cmp.Or(fields.pid, fields.session)
	if m.backend == "" && r.setting == nil {
		m.backend = strings.Clone(prefix)
	}
	if from != nil {
		m.process = from.source + m.process
		if m.Time.IsZero() {
			m.Time = parseTime(cmp.Or(anyTime.FindString(from.stamp), strings.TrimSpace(from.stamp)))
		}
		if m.Time.IsZero() {
			// syslog's time has no year, but it tells entries apart.
			m.backend += from.stamp
		}
	}
	return true
}

var anyTime = regexp.MustCompile(timePattern)

// cutClock parts a prefix at its first date and time of day.
func cutClock(prefix string) (before, clock, after string) {
	for start := 0; start+len(time.DateTime) <= len(prefix); start++ {
		if text := prefix[start:]; text[4] == '-' && text[7] == '-' && text[13] == ':' && text[16] == ':' {
			after = strings.TrimLeft(text[len(time.DateTime):], ".0123456789")
			return prefix[:start], text[:len(text)-len(after)], after
		}
	}
	return prefix, "", ""
}

func (r *prefixReader) read(prefix string) (fields prefixFields, fits bool) {
	if r.setting != nil {
		fits = fields.add(r.setting.pattern, prefix)
		return fields, fits
	}
	for _, pattern := range usualPrefixes {
		fields.add(pattern, prefix)
	}
	return fields, true
}

// add fills the fields that are still missing, and reports whether the pattern matched.
func (f *prefixFields) add(pattern *regexp.Regexp, prefix string) bool {
	byName := map[string]*string{
		"time": &f.time, "pid": &f.pid, "session": &f.session, "user": &f.user, "database": &f.database, "application": &f.application,
	}
	groups := pattern.FindStringSubmatch(prefix)
	for i, value := range groups {
		if target := byName[pattern.SubexpNames()[i]]; target != nil && value != "[unknown]" {
			*target = cmp.Or(*target, value)
		}
	}
	return groups != nil
}
