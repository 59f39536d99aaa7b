// Package history keeps a query's calls and latencies by period, in bounded memory.
//
// A period has a histogram, so periods add up without loss: executions may come in any order,
// and old minutes are joined into hours and days.
package history

import (
	"cmp"
	"math"
	"slices"
	"time"
)

// Lengths and ages are in minutes.
const (
	hour = 60
	day  = 24 * hour
	// kept is how far back a history goes from its newest execution.
	kept = 31 * day
	// recent is what Recent covers.
	recent = 5
	// maxLoose periods wait to be packed.
	maxLoose = 2 * recent
	// binsPerOctave gives percentiles to within 10%.
	binsPerOctave = 4
)

// tier says that periods of at least some age are joined to some length.
type tier struct{ age, length int64 }

// The tiers, the oldest first. They leave about 1,700 periods, or 170.
var (
	detailedTiers = []tier{{7 * day, 6 * hour}, {day, hour}}
	briefTiers    = []tier{{day, day}, {hour, hour}}
)

// History is one query's. The zero value is empty.
type History struct {
	// Brief keeps minutes for an hour only, not for a day.
	Brief bool

	// packed is replaced, never changed in place. loose has the latest periods, in no order.
	packed []byte
	loose  []period
	newest int64
}

// period starts so many minutes after 1970.
type period struct {
	start, length int64
	micros        uint64
	// bins are in order.
	bins []bin
}

type bin struct {
	index uint8
	calls uint64
}

// Summary describes the executions that began from Start to End.
type Summary struct {
	Start, End                   time.Time
	Calls                        uint64
	TotalMS, P50MS, P95MS, P99MS float64
}

// Add takes in so many executions of one duration.
func (h *History) Add(at time.Time, duration time.Duration, calls uint64) {
	minute, micros := at.Unix()/60, uint64(max(duration.Microseconds(), 1))
	if minute <= 0 || calls == 0 {
		return
	}
	h.newest = max(h.newest, minute)
	i := slices.IndexFunc(h.loose, func(p period) bool { return p.start == minute && p.length == 1 })
	if i < 0 {
		if len(h.loose) >= maxLoose {
			h.pack(h.periods())
		}
		i, h.loose = len(h.loose), append(h.loose, period{start: minute, length: 1})
	}
	index := uint8(math.Log2(float64(micros)) * binsPerOctave)
	h.loose[i].add(period{micros: micros * calls, bins: []bin{{index, calls}}})
}

func (p *period) add(other period) {
	p.micros += other.micros
	for _, b := range other.bins {
		i, found := slices.BinarySearchFunc(p.bins, b.index, func(own bin, index uint8) int { return cmp.Compare(own.index, index) })
		if !found {
			p.bins = slices.Insert(p.bins, i, bin{index: b.index})
		}
		p.bins[i].calls += b.calls
	}
}

func (p period) end() int64 { return p.start + p.length }

// periods returns copies of them all: in order, apart, and as long as their age asks.
func (h *History) periods() []period {
	all, _ := decode(h.packed)
	all = slices.DeleteFunc(append(all, h.loose...), func(p period) bool { return p.end() <= h.newest-kept })
	tiers := detailedTiers
	if h.Brief {
		tiers = briefTiers
	}
	for i := range all {
		p := &all[i]
		for _, t := range tiers {
			if start := p.start - p.start%t.length; t.length > p.length && start+t.length <= h.newest-t.age {
				p.start, p.length = start, t.length
			}
		}
	}
	slices.SortFunc(all, func(a, b period) int { return cmp.Or(cmp.Compare(a.start, b.start), cmp.Compare(b.length, a.length)) })
	var joined []period
	for _, p := range all {
		if len(joined) == 0 || p.start >= joined[len(joined)-1].end() {
			joined = append(joined, period{start: p.start, length: p.length})
		}
		joined[len(joined)-1].add(p)
	}
	return joined
}

func (h *History) pack(all []period) {
	old := len(all)
	for old > 0 && all[old-1].start > h.newest-recent {
		old--
	}
	h.packed, h.loose = encode(all[:old]), slices.Clone(all[old:])
}

// Periods are oldest first.
func (h *History) Periods() []Summary {
	var summaries []Summary
	for _, p := range h.periods() {
		summaries = append(summaries, p.summary())
	}
	return summaries
}

// Between sums the periods that reach into a time. A zero bound is open.
func (h *History) Between(since, until time.Time) Summary {
	return sum(h.periods(), func(p period) bool {
		return timeOf(p.end()).After(since) && (until.IsZero() || !timeOf(p.start).After(until))
	})
}

// Recent sums the five minutes up to the newest execution.
func (h *History) Recent() Summary {
	return sum(h.loose, func(p period) bool { return p.start > h.newest-recent })
}

func sum(periods []period, pass func(period) bool) Summary {
	total, end := period{start: math.MaxInt64}, int64(0)
	for _, p := range periods {
		if pass(p) {
			total.add(p)
			total.start, end = min(total.start, p.start), max(end, p.end())
		}
	}
	if len(total.bins) == 0 {
		return Summary{}
	}
	total.length = end - total.start
	return total.summary()
}

func timeOf(minute int64) time.Time { return time.Unix(60*minute, 0).UTC() }

func (p period) summary() Summary {
	s := Summary{Start: timeOf(p.start), End: timeOf(p.end()), TotalMS: float64(p.micros) / 1000}
	for _, b := range p.bins {
		s.Calls += b.calls
	}
	percentile := func(fraction float64) float64 {
		if len(p.bins) == 1 {
			return s.TotalMS / float64(s.Calls)
		}
		i, seen := 0, p.bins[0].calls
		for ; float64(seen) < fraction*float64(s.Calls) && i < len(p.bins)-1; seen += p.bins[i].calls {
			i++
		}
		return math.Exp2((float64(p.bins[i].index)+0.5)/binsPerOctave) / 1000
	}
	s.P50MS, s.P95MS, s.P99MS = percentile(0.5), percentile(0.95), percentile(0.99)
	return s
}

// Clone returns a copy that later executions do not change.
func (h *History) Clone() History {
	clone := *h
	clone.loose = slices.Clone(h.loose)
	for i := range clone.loose {
		clone.loose[i].bins = slices.Clone(clone.loose[i].bins)
	}
	return clone
}

// Bytes is roughly its memory.
func (h *History) Bytes() int {
	const looseBytes = 200
	return len(h.packed) + looseBytes*len(h.loose)
}
