package teach

import (
	"context"
	"math"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
)

const (
	// One in holdOut of the questions that were asked once is kept from the fit.
	holdOut = 4
	// enoughAlone is how many questions on the column alone make those with
	// further filters unnecessary.
	enoughAlone = 16
	// mostOwn and mostOthers bound what is replanned while the table is locked.
	mostOwn, mostOthers = 400, 400
	// sizeTolerance is the factor by which the planner may misestimate a table's size.
	sizeTolerance = 1.1
)

// subject is a table with what was recently asked of it.
type subject struct {
	db    *catalog.Database
	table *catalog.Table
	model *model.Model
	mask  probe.Mask
	bound []*boundExecution
}

// proposal is an update for one column, ready to be written.
type proposal struct {
	*subject
	column *catalog.Column
	Update
	// heldOut did not go into check, and fitted did; both go into final. others
	// are the table's remaining trials.
	heldOut, fitted, others []*boundExecution
	check, final            *row
	// seen is the table's state when the proposal was made.
	seen *state
}

// prepare drafts an update, and leaves it Proposed if it is expected to help.
func (t *Teacher) prepare(ctx context.Context, d *proposal) (err error) {
	if d.mask != nil && !ordered(d.column) && d.column.Type.Class() != value.Boolean {
		return declined("under store.hide_values the column's values are known only as hashes, and its statistics may not be saved")
	}
	if d.seen, err = readState(ctx, d.db, d.table, d.column.Name); err != nil {
		return err
	}
	d.Before = d.seen.Rows[d.column.Name].summary()
	d.InForce = t.records.get(d.db.Name, d.table.OID).ours(d.column, d.seen.Rows[d.column.Name])
	id := model.TableID(d.table.OID)
	final, ok := d.model.Teach(id, d.column.Name, t.opts.MaxCommon, t.opts.MaxBuckets, nil)
	if !ok {
		return errTooLittle
	}
	check, ok := d.model.Teach(id, d.column.Name, t.opts.MaxCommon, t.opts.MaxBuckets, d.split(final))
	if !ok {
		return errTooLittle
	}
	var now []float64
	if d.heldOut, now, err = plannable(ctx, d.db, d.heldOut); err != nil {
		return err
	}
	if len(d.heldOut) == 0 {
		return errTooLittle
	}
	if err := d.measure(ctx, final.Rows); err != nil {
		return err
	}
	d.HeldOut = compare(d.heldOut, now, d.expect(&check.Stats, now), false)
	if shortfall := d.HeldOut.shortfall(); shortfall != "" {
		return declined(shortfall)
	}
	return d.spell(ctx, &check.Stats, &final.Stats)
}

const errTooLittle = declined("too little recent feedback to fit on one part and check on another")

// split deals out the trials that still hold, and returns the constants to keep
// from the fit. A repeated question is held out and fitted too: its earlier
// execution is what the fit may use.
func (d *proposal) split(update model.LearnedStats) (exclude map[uint64]bool) {
	var alone, filtered []*boundExecution
	current := slices.DeleteFunc(slices.Clone(d.bound), func(c *boundExecution) bool { return c.Time.Before(update.Outdated) })
	for _, c := range current {
		if c.filter(d.table, d.column.Name) == nil || len(c.query.Groups) > 0 {
			continue
		}
		if filtered = append(filtered, c); c.single() && len(c.query.Relations[0].Filters) == 1 {
			alone = append(alone, c)
		}
	}
	own := alone
	if len(alone) < enoughAlone {
		own = filtered
	}
	exclude, taken := map[uint64]bool{}, map[*boundExecution]bool{}
	for i, c := range own {
		switch taken[c] = true; {
		case i >= mostOwn:
		case c.repeated:
			d.heldOut = append(d.heldOut, c)
		case xxhash.Sum64String(c.statement.SQL())%holdOut == 0:
			d.heldOut, exclude[c.query.Constants] = append(d.heldOut, c), true
		default:
			d.fitted = append(d.fitted, c)
		}
	}
	d.others = spread(slices.DeleteFunc(current, func(c *boundExecution) bool { return taken[c] }), mostOthers)
	return exclude
}

// spread picks the first of each shape, then the second, and so on up to limit.
func spread(bound []*boundExecution, limit int) []*boundExecution {
	counts, ranks := map[uint64]int{}, map[*boundExecution]int{}
	for _, c := range bound {
		ranks[c] = counts[c.Shape]
		counts[c.Shape]++
	}
	slices.SortStableFunc(bound, func(a, b *boundExecution) int { return ranks[a] - ranks[b] })
	return bound[:min(len(bound), limit)]
}

// measure asks the planner for the table's size, and has it taught too if it is
// wrong: no fractions that add up to 1 could make up for that.
func (d *proposal) measure(ctx context.Context, rows float64) error {
	planned, err := plannedSize(ctx, d.db, d.table)
	if err != nil {
		return err
	}
	d.PlannerRows = max(planned, 1)
	if model.QError(planned, rows) > sizeTolerance && d.seen.Pages > 0 {
		d.Rows = rows
	}
	return nil
}

// size is what pg_class is to say, or nil if it stays.
func (d *proposal) size(now *state) *size {
	if d.Rows == 0 {
		return nil
	}
	return &size{Pages: now.Pages, Tuples: float32(d.Rows), Upkeep: now.Size.Upkeep}
}

// expect works out what the planner would make of the held-out trials under stats.
func (d *proposal) expect(stats *model.Stats, now []float64) []float64 {
	rows := d.PlannerRows
	if d.Rows > 0 {
		rows = d.Rows
	}
	present := map[string]func(*model.Filter) float64{}
	asIs := func(_ *catalog.Table, column *catalog.Column) *catalog.Stats { return column.Stats }
	for _, column := range probe.ModelTable(d.table, asIs, d.mask).Columns {
		present[column.Name] = column.Stats.Planner(column.Kind, d.PlannerRows)
	}
	taught := stats.Planner(d.column.Type.Class().Kind(), rows)
	expected := make([]float64, len(now))
	for i, c := range d.heldOut {
		own := c.filter(d.table, d.column.Name)
		expected[i] = rows * taught(own)
		if !c.single() {
			expected[i] *= now[i] / max(d.PlannerRows*present[own.Column](own), 1)
			continue
		}
		for _, other := range c.query.Relations[0].Filters {
			if fraction := present[other.Column]; fraction != nil && other.Column != own.Column {
				expected[i] *= fraction(&other)
			}
		}
		expected[i] = math.Round(expected[i])
	}
	return expected
}

func (d *proposal) spell(ctx context.Context, check, final *model.Stats) error {
	speller, err := newSpeller(ctx, d.db, d.table, d.column, d.bound)
	if err != nil {
		return err
	}
	if d.check, err = speller.row(ctx, check); err != nil {
		return err
	}
	if d.final, err = speller.row(ctx, final); err != nil {
		return err
	}
	d.Outcome, d.After = Proposed, d.complete(d.final, d.seen).summary()
	return nil
}

// complete adds to a learned row what feedback does not tell, from the row in force.
func (d *proposal) complete(learned *row, now *state) *row {
	r, old := *learned, now.Rows[d.column.Name]
	if old == nil {
		return &r
	}
	r.Width, r.Correlation = old.Width, old.Correlation
	if !ordered(d.column) {
		r.Bounds = old.Bounds
	}
	if slices.ContainsFunc(d.column.Options, func(option string) bool { return strings.HasPrefix(option, "n_distinct=") }) {
		r.Distinct = old.Distinct
	}
	return &r
}

func (d *proposal) steps(learned *row, now *state) []step {
	return append(columnSteps(d.table, d.column.Name, d.complete(learned, now)), sizeSteps(d.table, d.size(now))...)
}
