// Package rewrite proposes other spellings of a statement that the catalog proves to be
// equivalent, for all data. Whether one is faster is for a trial to find out.
package rewrite

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/parser"
)

// Rewrite is a statement that returns what another could have returned.
type Rewrite struct {
	// Query has the $n of the statement that it replaces.
	Query string
	// Old and New are the parts of the two that differ.
	Old, New string
	// Summary is a phrase in the imperative, and Why a sentence.
	Summary, Why string
	// Note says what Query takes for granted of the parameters, and which it no longer uses. It may be empty.
	Note string
}

// A rule finds the edits that it can prove for one level of a statement. It changes no tree.
type rule func(*block) []edit

// rules has those first that most often pay when they apply.
var rules = []rule{
	notExists, rowComparison, timeRange, joinKeyInside, newestRows, separateCounts, semiJoins, antiJoins,
	oneMembership, unionOfArms, unindexedOrder, materialization,
}

// An edit puts one part of a tree in another's place.
type edit struct {
	purpose
	old, new proto.Message
	// assumed are what all executions showed of the parameters, as clauses.
	assumed []string
}

type purpose struct{ summary, why string }

const (
	// maxPerRule bounds the trials that one rule can ask for.
	maxPerRule = 6
	// maxQueryBytes bounds the rules' own work, which grows faster than the text.
	maxQueryBytes = 64 << 10
)

// Propose returns the rewrites of a normalized statement, the likeliest first. The executions
// are the values of all that were recorded: equal constants have different $n, so some rules
// have to see that two are equal.
func Propose(query string, schema *Schema, executions [][]value.Value) []Rewrite {
	if len(query) > maxQueryBytes {
		return nil
	}
	s, err := analyze(query, schema, executions)
	if err != nil || s.unclear || s.volatile() {
		return nil
	}
	var rewrites []Rewrite
	for _, rule := range rules {
		var edits []edit
		for _, b := range s.blocks {
			edits = append(edits, rule(b)...)
		}
		sets := editSets(edits)
		for _, set := range sets[:min(len(sets), maxPerRule)] {
			if rewrite := s.apply(set); s.err == nil {
				rewrites = append(rewrites, rewrite)
			}
		}
		s.err = nil
	}
	return rewrites
}

// editSets gives the edits of one purpose together, since one slow part may hide what curing
// another gains, and then each alone.
func editSets(edits []edit) [][]edit {
	var together, alone [][]edit
	for _, e := range edits {
		alone = append(alone, []edit{e})
		overlaps := func(other edit) bool { return contains(e.old, other.old) || contains(other.old, e.old) }
		i := slices.IndexFunc(together, func(set []edit) bool { return set[0].purpose == e.purpose })
		if i < 0 {
			together = append(together, []edit{e})
		} else if !slices.ContainsFunc(together[i], overlaps) {
			together[i] = append(together[i], e)
		}
	}
	return append(slices.DeleteFunc(together, func(set []edit) bool { return len(set) == 1 }), alone...)
}

func (s *statement) apply(edits []edit) Rewrite {
	changes := swaps{}
	var before, after, assumed []string
	for _, e := range edits {
		changes[e.old] = e.new
		old, changed := withoutCommonClauses(s.show(e.old), s.show(e.new))
		before, after, assumed = append(before, old), append(after, changed), append(assumed, e.assumed...)
	}
	tree := substituted(s.root, changes)
	return Rewrite{
		Query:   s.markLists(s.deparse(tree)),
		Old:     s.markLists(strings.Join(before, " … ")),
		New:     s.markLists(strings.Join(after, " … ")),
		Summary: edits[0].summary,
		Why:     edits[0].why,
		Note:    note(assumed, paramsOf(s.root), paramsOf(tree)),
	}
}

// withoutCommonClauses leaves out those at the start and at the end that two queries share.
func withoutCommonClauses(a, b string) (string, string) {
	x, y := strings.Split(a, " "), strings.Split(b, " ")
	start, cut := 0, 0
	for i := 0; i < min(len(x), len(y)) && x[i] == y[i]; i++ {
		if startsClause(x[:i+1]) {
			start = i
		}
	}
	for n := 1; start+n < min(len(x), len(y)) && x[len(x)-n] == y[len(y)-n]; n++ {
		if startsClause(x[:len(x)-n+1]) {
			cut = n
		}
	}
	return strings.Join(x[start:len(x)-cut], " "), strings.Join(y[start:len(y)-cut], " ")
}

// startsClause reports that the last of some words does, outside all parentheses.
func startsClause(words []string) bool {
	if !slices.Contains([]string{"SELECT", "FROM", "WHERE", "GROUP", "HAVING", "ORDER", "LIMIT"}, words[len(words)-1]) {
		return false
	}
	text := strings.Join(words, " ")
	return strings.Count(text, "(") == strings.Count(text, ")")
}

func note(assumed []string, before, after []int) string {
	var sentences, unused []string
	if slices.Sort(assumed); len(assumed) > 0 {
		clauses := strings.Join(slices.Compact(assumed), " and ")
		sentences = append(sentences, "It is the same query only if "+clauses+", as in every recorded execution.")
	}
	for _, n := range before {
		if !slices.Contains(after, n) {
			unused = append(unused, fmt.Sprintf("$%d", n))
		}
	}
	if len(unused) > 0 {
		sentences = append(sentences, "It no longer uses "+strings.Join(unused, ", ")+".")
	}
	return strings.Join(sentences, " ")
}

// Example is Query with the values of one execution.
func (r Rewrite) Example(values []value.Value) string {
	execution := probe.Statement{Values: values}
	return respellParams(strings.ReplaceAll(r.Query, listMark, ""), func(n int) string { return execution.Value(n).SQL() })
}

// Bind returns an execution of the original statement as it would have been with the rewrite:
// the same session, values and kind of plan.
func (r Rewrite) Bind(ctx context.Context, original *probe.Statement, since time.Time) (*probe.Statement, error) {
	normalized, err := parser.Normalize(r.Query, parser.Options{})
	if err != nil {
		return nil, err
	}
	shape, err := parser.Parse(normalized.Text)
	if err != nil {
		return nil, err
	}
	resolved, err := probe.Resolve(ctx, original.DB, shape, original.Session, since)
	if err != nil {
		return nil, err
	}
	bound := *original
	bound.Shape, bound.Tables = resolved.Shape, resolved.Tables
	bound.Params = min(original.Params, normalized.Params)
	bound.Values = nil
	for n := range normalized.Params {
		bound.Values = append(bound.Values, original.Value(n+1))
	}
	// The constants that a rule wrote have become parameters after those.
	for _, literal := range normalized.Literals {
		bound.Values = append(bound.Values, value.FromLiteral(literal))
	}
	return &bound, nil
}
