// Package tags reads who sent a statement from its comments, as sqlcommenter and Rails' query
// logs write them: /*controller='orders',action='index'*/ and /*controller:orders,action:index*/.
package tags

import (
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

// Set is a statement's tags as a URL's query with sorted keys, so that equal sets are equal
// strings. It is stored in this form.
type Set string

const (
	maxTags         = 12
	maxValueBytes   = 160
	maxCommentBytes = 4096
)

// codeKeys name a place in a program, and so hold nobody's data. Not so route, which may be a request's own path.
var codeKeys = strings.Fields(`action app app_name application class controller db_driver file framework func function job
	line method module namespaced_controller service source_location task view`)

var (
	quotedTag = regexp.MustCompile(`^\s*([\w.%-]{1,64})='((?:[^'\\]|\\.)*)'\s*(?:,|$)`)
	railsKey  = regexp.MustCompile(`(?:^|,)([a-z_][a-z0-9_]{0,63}):`)
	// requestKey and identifier tell what differs for each request, by its name or by its look.
	requestKey = regexp.MustCompile(`(?i)^(traceparent|tracestate|baggage|[jpt]id)$|(^|[_.-]|trace|span|request)id$`)
	identifier = regexp.MustCompile(`^(\d[\d.:TZ+ -]*|[\da-fA-F-]{16,})$`)
)

// Of reads the tags of a statement, without those that differ for each request.
func Of(sql string, opts sqlscan.Options) Set {
	if !strings.Contains(sql, "/*") {
		return ""
	}
	found := map[string]string{}
	in, end := sqlscan.New(sql, opts), 0
	for {
		token := in.Next()
		if token.Kind == sqlscan.EOF {
			readComments(sql[end:], found)
			return setOf(found)
		}
		readComments(sql[end:token.Start], found)
		end = token.End()
	}
}

// readComments takes what lies between two tokens.
func readComments(blank string, found map[string]string) {
	for {
		_, rest, opened := strings.Cut(blank, "/*")
		comment, rest, closed := strings.Cut(rest, "*/")
		if !opened || !closed {
			return
		}
		blank = rest
		if len(comment) > maxCommentBytes {
			continue
		}
		read := readQuoted(comment)
		if read == nil {
			read = readRails(strings.TrimSpace(comment))
		}
		for _, key := range slices.Sorted(maps.Keys(read)) {
			if value := read[key]; len(found) < maxTags && lasts(key, value) {
				found[clip(key)] = clip(withoutIdentifiers(value))
			}
		}
	}
}

func readQuoted(comment string) map[string]string {
	read := map[string]string{}
	for comment != "" {
		match := quotedTag.FindStringSubmatch(comment)
		if match == nil {
			return nil
		}
		read[unescape(match[1])] = unescape(strings.ReplaceAll(match[2], `\'`, "'"))
		comment = comment[len(match[0]):]
	}
	return read
}

// unescape also undoes the doubled % of Python's sqlcommenter, which a statement without parameters keeps.
func unescape(text string) string {
	if plain, err := url.PathUnescape(strings.ReplaceAll(text, "%%", "%")); err == nil {
		return plain
	}
	return text
}

// readRails wants one known key, since prose has colons too.
func readRails(comment string) map[string]string {
	keys := railsKey.FindAllStringSubmatchIndex(comment, -1)
	if keys == nil || keys[0][0] > 0 {
		return nil
	}
	read, known := map[string]string{}, false
	for _, at := range slices.Backward(keys) {
		key := comment[at[2]:at[3]]
		read[key], comment = comment[at[1]:], comment[:at[0]]
		known = known || (NamesCode(key) && !strings.HasPrefix(read[key], " "))
	}
	if !known {
		return nil
	}
	return read
}

func lasts(key, value string) bool {
	return value != "" && (NamesCode(key) || (!requestKey.MatchString(key) && !identifier.MatchString(value)))
}

// withoutIdentifiers makes one route of /orders/17 and /orders/18.
func withoutIdentifiers(value string) string {
	if !strings.HasPrefix(value, "/") {
		return value
	}
	segments := strings.Split(value, "/")
	for i, segment := range segments {
		if identifier.MatchString(segment) {
			segments[i] = ":id"
		}
	}
	return strings.Join(segments, "/")
}

func clip(text string) string {
	return strings.ToValidUTF8(text[:min(len(text), maxValueBytes)], "")
}

// NamesCode reports a key that is known to name a place in a program.
func NamesCode(key string) bool { return slices.Contains(codeKeys, key) }

func setOf(tags map[string]string) Set {
	values := url.Values{}
	for key, value := range tags {
		values.Set(key, value)
	}
	return Set(values.Encode())
}

// Map returns the values by their keys.
func (s Set) Map() map[string]string {
	values, _ := url.ParseQuery(string(s))
	tags := make(map[string]string, len(values))
	for key := range values {
		tags[key] = values.Get(key)
	}
	return tags
}

// Only returns the tags whose keys pass.
func (s Set) Only(pass func(key string) bool) Set {
	if s == "" {
		return s
	}
	tags := s.Map()
	maps.DeleteFunc(tags, func(key, _ string) bool { return !pass(key) })
	return setOf(tags)
}
