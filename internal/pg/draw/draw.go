// Package draw chooses values for a statement that has only placeholders, as in pg_stat_statements.
//
// A parameter that is compared with a column, or with an expression of one, gets its value from
// a sample of the table, and those of one execution from one row. Any other is guessed from
// where it stands. All SQL that is made from the statement is vetted like a client's.
package draw

import (
	"cmp"
	"context"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/parser"
)

// Basis is where values are from.
type Basis string

// The bases. Seen values are the application's own.
const (
	Seen       Basis = "seen"
	Rows       Basis = "rows"
	Statistics Basis = "statistics"
	Nothing    Basis = "nothing"
)

// Request asks for a statement's values.
type Request struct {
	Scope catalog.Scope
	Query string
	// Sets is how many sets of values are wanted, at most.
	Sets int
	// MeanRows is what an execution returns or changes; it is negative if that is unknown.
	MeanRows float64
	// Seen are texts of real executions, which have the Query's Skeleton.
	Seen []string
	// ReadRows allows a sample of the tables. Otherwise only their statistics are read.
	ReadRows bool
	// Since is how recent the catalog must be.
	Since time.Time
}

// Choice is a statement that can be prepared, with different values for it.
type Choice struct {
	Query string
	Sets  []Set
}

// Set has the values of one execution.
type Set struct {
	// Values[n-1] is $n. Its type is named where the server could not infer it.
	Values []Value
	Basis  Basis
	// Guessed says that a condition has a value that nothing in the database tells.
	Guessed bool
}

// Value is a parameter in text form.
type Value struct {
	Text, Type string
	Null       bool
}

// drawing is the work on one statement.
type drawing struct {
	Request
	statement *probe.Statement
	*places
}

// Choose fails for a statement that does not parse, or whose tables are not found.
func Choose(ctx context.Context, db *catalog.Database, request Request) (Choice, error) {
	d := &drawing{Request: request}
	seen, constants := d.readSeen()
	d.Query = preparable(request.Query, constants)
	normalized, err := parser.Normalize(d.Query, parser.Options{})
	if err != nil {
		return Choice{}, err
	}
	if normalized.Params == 0 {
		return Choice{Query: d.Query, Sets: []Set{{Basis: Seen}}}, nil
	}
	if normalized.Params > math.MaxUint16 {
		return Choice{}, parser.ErrTooLarge
	}
	shape, err := parser.Parse(normalized.Text)
	if err != nil {
		return Choice{}, err
	}
	if d.statement, err = probe.Resolve(ctx, db, shape, probe.Session{Scope: d.Scope}, d.Since); err != nil {
		return Choice{}, err
	}
	if d.places, err = findPlaces(d.Query, normalized.Params, d.MeanRows, d.table); err != nil {
		return Choice{}, err
	}
	d.guesses = withValues(d.guesses, constants)
	maps.DeleteFunc(d.unknown, func(n int, _ bool) bool { _, known := constants[n]; return known })
	var sets []Set
	for _, values := range seen {
		sets = withSet(sets, Set{Basis: Seen, Values: withValues(d.guesses, values)})
	}
	if len(sets) < d.Sets {
		if len(seen) > 0 {
			constants = nil // A client that binds nothing has its varying values among them.
		}
		drawn := d.drawSets(ctx, constants)
		sets = append(sets, d.likeliestFirst(ctx, drawn, normalized.Literals)...)
	}
	return d.choice(sets[:min(len(sets), d.Sets)]), ctx.Err()
}

func (d *drawing) choice(sets []Set) Choice {
	query, kept := inline(d.Query, d.constants())
	for i, set := range sets {
		sets[i].Values = nil
		for _, n := range kept {
			sets[i].Values = append(sets[i].Values, set.Values[n-1])
		}
	}
	return Choice{Query: query, Sets: sets}
}

// constants are to be written into the text. Those within a condition's subject are among them,
// since no index could be on an expression that has a parameter, and so are their repetitions.
func (d *drawing) constants() map[int]string {
	within, compared := map[Value]bool{}, map[int]bool{}
	for _, s := range d.sources {
		for _, c := range s.conditions {
			for _, n := range paramsOf(c.node) {
				within[d.guesses[n-1]] = true
			}
			for _, n := range slices.Concat(c.params, c.wildcards) {
				compared[n] = true
			}
		}
	}
	constants := map[int]string{}
	for i, guess := range d.guesses {
		if within[guess] && !compared[i+1] {
			constants[i+1] = guess.literal()
		}
	}
	maps.Copy(constants, d.twins)
	return constants
}

func (d *drawing) table(name parser.Name) *catalog.Table {
	if at := slices.Index(d.statement.Shape.Relations, name); at >= 0 {
		return d.statement.Tables[at]
	}
	return nil
}

// readSeen returns the values of the real executions that show them all, and the constants of any one.
func (d *drawing) readSeen() (executions []map[int]Value, constants map[int]Value) {
	for _, text := range d.Seen {
		values, whole := valuesIn(text, d.Query)
		if values != nil && constants == nil {
			constants = values
		}
		if whole {
			executions = append(executions, values)
		}
	}
	return executions, constants
}

func withValues(values []Value, others map[int]Value) []Value {
	values = slices.Clone(values)
	for n, v := range others {
		if n <= len(values) {
			values[n-1] = v
		}
	}
	return values
}

func withSet(sets []Set, set Set) []Set {
	if slices.ContainsFunc(sets, func(other Set) bool { return slices.Equal(other.Values, set.Values) }) {
		return sets
	}
	return append(sets, set)
}

// drawSets makes a set for each taste. A constant that was seen beside the client's own
// parameters is the application's, and stays.
func (d *drawing) drawSets(ctx context.Context, seen map[int]Value) (sets []Set) {
	samples := d.samples(ctx)
	for _, taste := range tastes {
		set := Set{Values: slices.Clone(d.guesses), Basis: Nothing}
		picked := picks{values: map[int]Value{}, keys: map[string]string{}}
		for _, s := range samples {
			s.pick(taste, &picked)
			if set.Basis != Statistics {
				set.Basis = s.basis
			}
		}
		for n, v := range picked.values {
			if _, known := seen[n]; !known {
				set.Values[n-1] = v
			}
		}
		set.Guessed = picked.guessed
		for n := range d.unknown {
			_, drawn := picked.values[n]
			set.Guessed = set.Guessed || !drawn
		}
		sets = withSet(sets, set)
	}
	return sets
}

// likeliestFirst leaves out the sets for which the planner expects far from as many rows as the
// application gets, unless all are such.
func (d *drawing) likeliestFirst(ctx context.Context, sets []Set, literals []parser.Literal) []Set {
	const leeway = 20
	shape := d.statement.Shape
	if d.MeanRows < 0 || len(sets) == 1 || (shape.Count.Meaning != parser.RowCount && shape.Count.Meaning != parser.GroupCount) {
		return sets
	}
	var estimates []vet.Statement
	for _, set := range sets {
		bound := *d.statement
		bound.Start, bound.TransactionStart = d.Since, d.Since
		for _, v := range set.Values {
			bound.Values = append(bound.Values, v.bound())
		}
		for _, literal := range literals {
			bound.Values = append(bound.Values, value.FromLiteral(literal))
		}
		estimates = append(estimates, bound.Estimate())
	}
	results, err := d.statement.DB.Do(ctx, estimates...)
	if err != nil {
		return sets
	}
	type rated struct {
		Set
		off float64
	}
	var all []rated
	for i, result := range results {
		off := math.Inf(1)
		if p, err := result.Explained(); err == nil {
			ratio := (p.Root.Rows + 1) / (d.MeanRows + 1)
			if shape.Limit != nil {
				ratio = min(ratio, 1)
			}
			off = max(ratio, 1/ratio, leeway)
		}
		all = append(all, rated{sets[i], off})
	}
	slices.SortStableFunc(all, func(a, b rated) int { return cmp.Compare(a.off, b.off) })
	var likely []Set
	for _, one := range all {
		if one.off <= 2*all[0].off {
			likely = append(likely, one.Set)
		}
	}
	return likely
}

func (v Value) literal() string {
	if v == number(v.Text) {
		return value.Value{Form: value.Number, Text: v.Text}.Literal()
	}
	return value.Value{Form: v.bound().Form, Text: v.Text}.SQL()
}

func (v Value) bound() value.Value {
	if v.Null {
		return value.Value{Form: value.Null}
	}
	return value.Value{Text: v.Text, Type: v.Type}
}
