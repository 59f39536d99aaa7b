package model

import (
	"cmp"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/density"
	"github.com/pgfeedback/pgfeedback/synopsis/kinds"
)

type column struct {
	Column
	id    key
	table *table
	// taught says that pg_stats may since have been given the model's own output.
	taught bool
	// listed is the last refresh of the table that had the column.
	listed uint64

	// prior is made when first needed, and fitted once there is a unit.
	prior, fitted *density.Distribution
	unit          *unit
}

func (c *column) priorDistribution() *density.Distribution {
	if c.prior == nil {
		c.prior = density.Prior(c.scale(), c.statistics(), c.table.basis)
	}
	return c.prior
}

func (c *column) distribution() *density.Distribution {
	if c.fitted != nil {
		return c.fitted
	}
	return c.priorDistribution()
}

// usesHints reports whether the statistics are bad enough for indirect samples
// to improve on them. Otherwise these would only pass correlation between
// columns off as a fault of this one.
func (c *column) usesHints() bool {
	return c.Stats == nil || c.table.outgrewStats() || (c.unit.refutations > 0 && 20*c.unit.refutations >= c.unit.hints)
}

// support counts the samples that the column is fitted to.
func (c *column) support() int {
	switch {
	case c.unit == nil:
		return 0
	case c.usesHints():
		return len(c.unit.samples)
	}
	return len(c.unit.samples) - c.unit.hints
}

// observations lists the column's samples, but for those that exclude names.
func (m *Model) observations(c *column, exclude func(constants uint64) bool) []density.Observation {
	u, usesHints := c.unit, c.usesHints()
	observations := make([]density.Observation, 0, len(u.samples))
	for _, s := range u.samples {
		if (s.is(indirect) && !usesHints) || (exclude != nil && exclude(s.constants)) {
			continue
		}
		weight, doubt := m.standing(u, s)
		observations = append(observations, density.Observation{
			Filter: &s.filters[0].Filter, Rows: s.rows, Size: s.sizes[0], Weight: weight, Doubt: doubt,
			AtLeast: s.is(atLeast), Repeated: s.is(repeated), Indirect: s.is(indirect),
		})
	}
	return observations
}

// present is the time of the latest feedback, on the axis of a column of dates or timestamps.
// It is a day ahead, which covers every time zone, and the rest of a date's own day.
func (c *column) present() float64 {
	const dayMS = 24 * 60 * 60 * 1000
	var latest int64
	for _, s := range c.unit.samples {
		latest = max(latest, s.at)
	}
	switch c.Type {
	case pgtype.DateOID:
		return float64(latest/dayMS + 2)
	case pgtype.TimestampOID, pgtype.TimestamptzOID:
		return 1000 * float64(latest+dayMS)
	}
	return density.Timeless
}

func (m *Model) compaction() density.Compaction {
	return density.Compaction{Kind: cmp.Or(kinds.Kind(m.opts.Kind), kinds.Default), Budget: m.opts.Budget}
}

func (m *Model) fitColumn(c *column) {
	c.fitted = density.Fit(c.priorDistribution(), m.observations(c, nil), c.present(), m.compaction())
	c.unit.backlog = backlog{}
	m.weighFit(c.unit, c.fitted.Bytes())
}

// hintColumns passes on to each filtered column what a wider query tells of it.
func (m *Model) hintColumns(q *question, f *Feedback, own answer, s *sample) {
	for i := range q.filters {
		filter := &q.filters[i]
		c := m.column(q.tables[filter.relation], filter.column)
		if q.classOf(filter.ref) != nil || filter.Op == density.NotIn || (c.Unique && filter.Op == density.In) {
			continue
		}
		size := q.sizes[filter.relation]
		least := f.Rows // The filter alone is sure to match so many, unless a join repeats them.
		if q.joined() && !m.isRoot(&q.spec, filter.relation) {
			least = min(f.Rows, 1)
		}
		if least > boundFactor*size*c.distribution().Fraction(&filter.Filter)+boundSlack {
			m.addHint(c, q, filter, s, least, size, atLeast)
		}
		flags, telling := c.hintFlags(filter, least, f.Rows, size)
		if f.AtLeast || q.kind == ofGroups || !telling {
			continue
		}
		if without, ok := m.rowsWithout(q, i); ok {
			u := m.addHint(c, q, filter, s, f.Rows, without, flags)
			if f.Planner > 0 && u.scores == [forms]standings{} { // The column has no errors of its own to show.
				u.tally.add(f.residual(f.Planner), f.residual(f.Planner), f.residual(own.rows))
			}
		}
	}
}

// hintFlags marks a count that refutes the statistics. Until one has, a join that
// repeats rows tells nothing.
func (c *column) hintFlags(f *filter, least, rows, size float64) (_ flags, telling bool) {
	prior := size * c.priorDistribution().Fraction(&f.Filter)
	beyondHistogram := least > 0 && f.Op == density.Range && prior < noRow
	if least > refutingFactor*prior+refutingSlack || beyondHistogram {
		return indirect | refuting, true
	}
	return indirect, least >= rows || (c.unit != nil && c.unit.refutations > 0)
}

// rowsWithout estimates q without one of its filters, if that is safe to divide
// by. Equalities often determine one another, so for an equality it is safe
// only if the other filters are wide ranges.
func (m *Model) rowsWithout(q *question, omit int) (float64, bool) {
	b := m.newBuilder(&q.spec, q.filters, q.sizes, nil)
	others := 1.0
	for i, p := range b.parts {
		if i != omit {
			if others *= p.fraction; q.filters[omit].Op != density.Range && p.Op != density.Range {
				return 0, false
			}
		}
	}
	rows := count(b.unfiltered() * others)
	return rows, rows >= 1 && (q.filters[omit].Op == density.Range || others >= wideRange)
}

func (m *Model) addHint(c *column, q *question, f *filter, from *sample, rows, size float64, flags flags) *unit {
	alone := spec{kind: ofColumn, tables: []TableID{c.table.ID}, columns: []ref{{column: c.id}}}
	alone.id = alone.hash()
	u, s := m.unit(&alone), *from
	s.rows, s.sizes, s.churn, s.flags = rows, []float64{size}, c.table.size.churn, flags
	s.filters = []filter{{f.Filter, alone.columns[0]}}
	if s.identity = key(0).With(uint64(s.filters[0].hash())); s.is(indirect) {
		s.identity = q.identity.With(uint64(q.id))
	} else if known := u.find(s.identity); known != nil && known.rows >= rows {
		return u
	}
	if c.Kind == Categorical {
		s.texts = c.textsOf(f.Values, q.texts)
	}
	usedHints := c.usesHints()
	if m.add(u, &s, 1); usedHints != c.usesHints() {
		m.altered(u, float64(u.hints))
	}
	return u
}

// textsOf picks from texts those that stand for the values.
func (c *column) textsOf(values []float64, texts []string) *[]string {
	var own []string
	listed := density.Filter{Op: density.In, Values: values}
	for _, text := range texts {
		if listed.Matches(c.number(Value{Text: text})) {
			own = append(own, text)
		}
	}
	return &own
}
