package model

import (
	"errors"
	"math"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/density"
	"github.com/pgfeedback/pgfeedback/internal/relay/codec"
)

// formatVersion is the first byte of every entry. A release that changes the
// format raises it, and goes on reading the earlier ones.
const formatVersion = 1

// huge bounds the sums that are saved.
const huge = 1e30

var errCorrupt = errors.New("the entry is damaged")

// entry reads or writes one of the entries that the package comment lists.
type entry struct{ *codec.Codec }

func (c entry) text(s *string) { codec.Text(c.Codec, s) }

// within passes floats that must lie in [low, high].
func (c entry) within(low, high float64, xs ...*float64) {
	for _, x := range xs {
		c.Float(x)
		c.Check(low <= *x && *x <= high)
	}
}

// single passes the bits of a float32 as an unsigned number.
func (c entry) single(low, high float32, x *float32) {
	bits := math.Float32bits(*x)
	codec.Unsigned(c.Codec, &bits)
	*x = math.Float32frombits(bits)
	c.Check(low <= *x && *x <= high)
}

// catalog is the entry "c/TABLE": the columns with their statistics.
func (c entry) catalog(columns *[]*column) {
	codec.List(c.Codec, columns, func(p **column) {
		codec.Set(c.Codec, p, &column{})
		column := *p
		c.text(&column.Name)
		codec.Unsigned(c.Codec, &column.Kind)
		codec.Unsigned(c.Codec, &column.Type)
		hasStats := column.Stats != nil
		for _, flag := range []*bool{&column.Unique, &column.NotNull, &column.taught, &hasStats} {
			c.Flags(flag)
		}
		if c.Reading && hasStats {
			column.Stats = &Stats{}
		}
		if hasStats {
			c.stats(column.Stats, column.Kind)
		}
	})
}

func (c entry) stats(s *Stats, kind Kind) {
	value := func(v *Value) {
		if kind == Categorical {
			c.text(&v.Text)
		} else {
			c.Float(&v.Num)
		}
	}
	c.Float(&s.NullFraction)
	c.Float(&s.Distinct)
	codec.List(c.Codec, &s.Common, value)
	codec.List(c.Codec, &s.Frequencies, c.Float)
	codec.List(c.Codec, &s.Bounds, value)
}

// table is the entry "t/TABLE": what changes with every write.
func (c entry) table(t *table) {
	c.Float(&t.Modified)
	seconds, nanos := t.Analyzed.Unix(), uint32(t.Analyzed.Nanosecond())
	codec.Signed(c.Codec, &seconds)
	codec.Unsigned(c.Codec, &nanos)
	codec.Set(c.Codec, &t.Analyzed, time.Unix(seconds, int64(nanos)))
	s := &t.size
	c.within(1, mostRows, &t.basis)
	c.within(0, huge, &s.catalog, &s.unseenWrites, &s.churn)
	c.within(-huge, huge, &s.unseen, &s.offset)
	c.Flags(&s.live)
	c.Flags(&s.counted)
}

func (c entry) score(s *score) {
	c.within(0, huge, &s.weight, &s.squares)
	c.within(-huge, huge, &s.lead)
}

func (c entry) ref(r *ref) {
	codec.Fixed(c.Codec, &r.column)
	codec.Unsigned(c.Codec, &r.relation)
}

// unit is the entry "u/UNIT": all of a unit but its samples.
func (c entry) unit(u *unit) {
	codec.Unsigned(c.Codec, &u.kind)
	codec.List(c.Codec, &u.tables, func(id *TableID) { codec.Unsigned(c.Codec, id) })
	codec.List(c.Codec, &u.classes, func(class *[]ref) { codec.List(c.Codec, class, c.ref) })
	codec.List(c.Codec, &u.columns, c.ref)
	codec.Unsigned(c.Codec, &u.serial)
	codec.Unsigned(c.Codec, &u.changed)
	codec.Unsigned(c.Codec, &u.used)
	for i := range u.scores {
		c.score(&u.scores[i].near)
		c.score(&u.scores[i].far)
	}
	c.within(0, huge, &u.tally.weight, &u.cusum.usual, &u.cusum.seen, &u.cusum.odds)
	c.within(-1, 100, &u.tally.planner, &u.tally.textbook, &u.tally.learned)
	codec.Unsigned(c.Codec, &u.cusum.since)
	c.Check(u.kind <= ofGroups && len(u.tables) <= mostRelations && max(u.serial, u.used) < 1<<62 && max(u.changed, u.cusum.since) <= u.serial)
}

// page is the entry "u/UNIT/PAGE": the samples whose serials are on that page.
func (c entry) page(samples *[]*sample) {
	var last sample
	codec.List(c.Codec, samples, func(p **sample) {
		codec.Set(c.Codec, p, &sample{})
		c.sample(*p, &last)
		last = **p
	})
}

// sample leaves out what is as in the last one.
func (c entry) sample(s, last *sample) {
	step, wait := s.serial-last.serial, s.at-last.at
	codec.Unsigned(c.Codec, &step)
	codec.Signed(c.Codec, &wait)
	s.serial, s.at = last.serial+step, last.at+wait
	codec.Unsigned(c.Codec, &s.flags)
	codec.Fixed(c.Codec, &s.identity)
	codec.Fixed(c.Codec, &s.constants)
	c.within(0, mostRows, &s.rows)
	c.single(1, 100, &s.weight)
	c.single(0, huge, &s.planner)

	same := s.churn == last.churn && slices.Equal(s.sizes, last.sizes)
	if c.Flags(&same); !same {
		c.within(0, huge, &s.churn)
		codec.List(c.Codec, &s.sizes, func(size *float64) { c.within(1e-9, mostRows, size) })
	} else if c.Reading {
		s.churn, s.sizes = last.churn, slices.Clone(last.sizes)
	}
	i := 0
	codec.List(c.Codec, &s.filters, func(f *filter) {
		same := i < len(last.filters) && f.ref == last.filters[i].ref
		if c.Flags(&same); !same {
			c.ref(&f.ref)
		} else if c.Check(i < len(last.filters)); !c.Damaged {
			f.ref = last.filters[i].ref
		}
		c.filter(&f.Filter)
		i++
	})
	var texts []string
	if s.texts != nil {
		texts = *s.texts
	}
	if codec.List(c.Codec, &texts, c.text); c.Reading && len(texts) > 0 {
		s.texts = &texts
	}
}

func (c entry) filter(f *density.Filter) {
	codec.Unsigned(c.Codec, &f.Op)
	switch f.Op {
	case density.Range:
		for _, end := range []*float64{&f.Low, &f.High} {
			c.Float(end)
			c.Check(math.Abs(*end) <= 2*largest || math.IsInf(*end, 0))
		}
	case density.In, density.NotIn:
		codec.List(c.Codec, &f.Values, func(v *float64) { c.within(-2*largest, 2*largest, v) })
		c.Check(slices.IsSorted(f.Values))
	default:
		c.Check(f.Op == density.IsNull)
	}
}
