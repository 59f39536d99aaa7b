package model

import (
	"math"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/model/density"
)

// formatVersion is the first byte of every entry. A release that changes the
// format raises it, and goes on reading the earlier ones.
const formatVersion = 1

// huge bounds the sums that are saved.
const huge = 1e30

// catalog is the entry "c/TABLE": the columns with their statistics.
func (c *codec) catalog(columns *[]*column) {
	list(c, columns, func(p **column) {
		if c.reading {
			*p = &column{}
		}
		column := *p
		c.text(&column.Name)
		whole(c, &column.Kind)
		whole(c, &column.Type)
		hasStats := column.Stats != nil
		for _, flag := range []*bool{&column.Unique, &column.NotNull, &column.taught, &hasStats} {
			c.flag(flag)
		}
		if c.reading && hasStats {
			column.Stats = &Stats{}
		}
		if hasStats {
			c.stats(column.Stats, column.Kind)
		}
	})
}

func (c *codec) stats(s *Stats, kind Kind) {
	value := func(v *Value) {
		if kind == Categorical {
			c.text(&v.Text)
		} else {
			c.float(&v.Num)
		}
	}
	c.float(&s.NullFraction)
	c.float(&s.Distinct)
	list(c, &s.Common, value)
	list(c, &s.Frequencies, c.float)
	list(c, &s.Bounds, value)
}

// table is the entry "t/TABLE": what changes with every write.
func (c *codec) table(t *table) {
	c.float(&t.Modified)
	seconds, nanos := t.Analyzed.Unix(), uint32(t.Analyzed.Nanosecond())
	c.signed(&seconds)
	if whole(c, &nanos); c.reading {
		t.Analyzed = time.Unix(seconds, int64(nanos))
	}
	s := &t.size
	c.within(1, mostRows, &t.basis)
	c.within(0, huge, &s.catalog, &s.unseenWrites, &s.churn)
	c.within(-huge, huge, &s.unseen, &s.offset)
	c.flag(&s.live)
	c.flag(&s.counted)
}

func (c *codec) score(s *score) {
	c.within(0, huge, &s.weight, &s.squares)
	c.within(-huge, huge, &s.lead)
}

func (c *codec) ref(r *ref) {
	fixed(c, &r.column)
	whole(c, &r.relation)
}

// unit is the entry "u/UNIT": all of a unit but its samples.
func (c *codec) unit(u *unit) {
	whole(c, &u.kind)
	list(c, &u.tables, func(id *TableID) { whole(c, id) })
	list(c, &u.classes, func(class *[]ref) { list(c, class, c.ref) })
	list(c, &u.columns, c.ref)
	whole(c, &u.serial)
	whole(c, &u.changed)
	whole(c, &u.used)
	for i := range u.scores {
		c.score(&u.scores[i].near)
		c.score(&u.scores[i].far)
	}
	c.within(0, huge, &u.tally.weight, &u.watch.usual, &u.watch.seen, &u.watch.odds)
	c.within(-1, 100, &u.tally.planner, &u.tally.textbook, &u.tally.learned)
	whole(c, &u.watch.since)
	c.check(u.kind <= ofGroups && len(u.tables) <= mostRelations && max(u.serial, u.used) < 1<<62 && max(u.changed, u.watch.since) <= u.serial)
}

// page is the entry "u/UNIT/PAGE": the samples whose serials are on that page.
func (c *codec) page(samples *[]*sample) {
	var last sample
	list(c, samples, func(p **sample) {
		if c.reading {
			*p = &sample{}
		}
		c.sample(*p, &last)
		last = **p
	})
}

// sample leaves out what is as in the last one.
func (c *codec) sample(s, last *sample) {
	step, wait := s.serial-last.serial, s.at-last.at
	whole(c, &step)
	c.signed(&wait)
	s.serial, s.at = last.serial+step, last.at+wait
	whole(c, &s.flags)
	fixed(c, &s.identity)
	fixed(c, &s.constants)
	c.within(0, mostRows, &s.rows)
	c.single(1, 100, &s.weight)
	c.single(0, huge, &s.planner)

	same := s.churn == last.churn && slices.Equal(s.sizes, last.sizes)
	if c.flag(&same); !same {
		c.within(0, huge, &s.churn)
		list(c, &s.sizes, func(size *float64) { c.within(1e-9, mostRows, size) })
	} else if c.reading {
		s.churn, s.sizes = last.churn, slices.Clone(last.sizes)
	}
	i := 0
	list(c, &s.filters, func(f *filter) {
		same := i < len(last.filters) && f.ref == last.filters[i].ref
		if c.flag(&same); !same {
			c.ref(&f.ref)
		} else if c.check(i < len(last.filters)); !c.bad {
			f.ref = last.filters[i].ref
		}
		c.filter(&f.Filter)
		i++
	})
	var texts []string
	if s.texts != nil {
		texts = *s.texts
	}
	if list(c, &texts, c.text); c.reading && len(texts) > 0 {
		s.texts = &texts
	}
}

func (c *codec) filter(f *density.Filter) {
	whole(c, &f.Op)
	switch f.Op {
	case density.Range:
		for _, end := range []*float64{&f.Low, &f.High} {
			c.float(end)
			c.check(math.Abs(*end) <= 2*largest || math.IsInf(*end, 0))
		}
	case density.In, density.NotIn:
		list(c, &f.Values, func(v *float64) { c.within(-2*largest, 2*largest, v) })
		c.check(slices.IsSorted(f.Values))
	default:
		c.check(f.Op == density.IsNull)
	}
}
