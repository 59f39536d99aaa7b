package steer

import (
	"math/bits"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
	"github.com/pgfeedback/pgfeedback/parser"
)

// index finds the rules of one database by a statement's text.
type index struct {
	// trails has the hashes that followWords meets in the rules' queries.
	trails  map[uint64]struct{}
	byQuery map[string][]*rule
	// unproven are the rules whose setters had yet to be tried when the index was made.
	unproven []*rule
}

func newIndex() *index { return &index{trails: map[uint64]struct{}{}, byQuery: map[string][]*rule{}} }

func (x *index) add(r *rule) {
	followWords(r.Query, sqlscan.Options{}, func(hash uint64) bool {
		x.trails[hash] = struct{}{}
		return true
	})
	x.byQuery[r.Query] = append(x.byQuery[r.Query], r)
	if !r.setter.proven.Load() {
		x.unproven = append(x.unproven, r)
	}
}

// followWords offers a hash of the words so far after 1, 2, 4, 8, … of them and at the
// end, for as long as known is true. So other queries are given up early, and without
// an allocation.
func followWords(sql string, lexing sqlscan.Options, known func(hash uint64) bool) bool {
	in := sqlscan.New(sql, lexing)
	hash, words := uint64(0), uint(0)
	for token := in.Next(); token.Kind != sqlscan.EOF; token = in.Next() {
		// Normalize spells N'…' as nchar '…'.
		if token.Kind != sqlscan.Word || token.IsAny("n", "nchar") {
			continue
		}
		hash = bits.RotateLeft64(hash, 1) + xxhash.Sum64String(token.Text)
		if words++; bits.OnesCount(words) == 1 && !known(hash) {
			return false
		}
	}
	return known(^hash)
}

// spellings are the ways in which a learner may have normalized a query.
var spellings = []parser.Options{{MergeLists: true}, {MergeLists: true, HideKeys: true}, {}, {HideKeys: true}}

// find returns the rules for a statement, of all roles.
func (x *index) find(sql string, lexing sqlscan.Options) []*rule {
	isKnown := func(hash uint64) bool {
		_, ok := x.trails[hash]
		return ok
	}
	if !followWords(sql, lexing, isKnown) {
		return nil
	}
	for _, opts := range spellings {
		opts.BackslashQuotes = lexing.BackslashQuotes
		if normalized, err := parser.Normalize(sql, opts); err == nil && x.byQuery[normalized.Text] != nil {
			return x.byQuery[normalized.Text]
		}
	}
	return nil
}

// reading is what a statement's tokens tell.
type reading struct {
	// isQuery is for what the planner plans; opens for BEGIN and savepoints.
	isQuery, opens, isCopy bool
	// several statements are in the text.
	several bool
	// usesSettings says that it may read or change them.
	usesSettings bool
	// hasStrings is also set by bytes outside ASCII; hasClock by a string such as 'now'.
	hasStrings, hasClock bool
	// params is the highest $n.
	params int
}

var (
	settingsWords = []string{"set_config", "current_setting", "pg_settings"}
	clockWords    = []string{"now", "today", "tomorrow", "yesterday"}
)

func read(sql string, lexing sqlscan.Options) reading {
	in := sqlscan.New(sql, lexing)
	for in.Peek().IsMark(";") {
		in.Next()
	}
	first := in.Peek()
	r := reading{
		isQuery:    first.IsMark("(") || first.IsAny("select", "with", "table", "values", "insert", "update", "delete", "merge"),
		opens:      first.IsAny("begin", "start", "savepoint", "release"),
		isCopy:     first.Is("copy"),
		hasStrings: strings.ContainsFunc(sql, func(c rune) bool { return c >= 0x80 }),
	}
	for token := in.Next(); token.Kind != sqlscan.EOF; token = in.Next() {
		switch {
		case token.IsName():
			r.usesSettings = r.usesSettings || slices.Contains(settingsWords, in.Value(token))
		case token.Kind == sqlscan.String:
			r.hasStrings = true
			r.hasClock = r.hasClock || namesTheClock(in.Value(token))
		case token.Kind == sqlscan.Param:
			r.params = max(r.params, token.ParamNumber())
		case token.IsMark(";"):
			r.several = r.several || (in.Peek().Kind != sqlscan.EOF && !in.Peek().IsMark(";"))
		}
	}
	return r
}

func namesTheClock(text string) bool {
	words := strings.FieldsFunc(strings.ToLower(text), func(c rune) bool { return c < 'a' || c > 'z' })
	return slices.ContainsFunc(words, func(word string) bool { return slices.Contains(clockWords, word) })
}

// leavesSessionAlone reports a statement after which the role, the settings and the
// prepared statements are as before.
func (r reading) leavesSessionAlone() bool { return (r.isQuery || r.opens) && !r.usesSettings }

func isSteerable(query string) bool {
	r := read(query, sqlscan.Options{})
	return r.isQuery && !r.several && !r.usesSettings
}
