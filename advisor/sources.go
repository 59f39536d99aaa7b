package advisor

import (
	"cmp"
	"maps"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/pg/tags"
	"github.com/pgfeedback/pgfeedback/observe"
)

const (
	// keptSources are followed for each query, and shownSources of them reported.
	keptSources    = 16
	shownSources   = 5
	maxIgnoredKeys = 16
)

// Source is a part of an application that sends a query, as the query's comments name it.
type Source struct {
	Tags    map[string]string `json:"tags"`
	Calls   uint64            `json:"calls"`
	TotalMS float64           `json:"total_ms"`
	// Share is of the query's time, from 0 to 1.
	Share float64 `json:"share"`
}

// Origin says who sent a query, and where its values are from.
type Origin struct {
	// Sources are the costliest first, and cover all time.
	Sources []Source `json:"sources,omitempty"`
	// Chosen is set if the values that it was planned and timed with are not the application's.
	Chosen *observe.ChosenValues `json:"chosen_values,omitempty"`
}

// senders sums a query's executions by their tags. A copy of it is a snapshot.
type senders struct {
	Sums []sender `json:"sums,omitempty"`
	// TotalMS has the executions without tags too.
	TotalMS float64 `json:"ms,omitempty"`
	// Ignored are the keys that turned out to differ too often.
	Ignored []string `json:"ignored,omitempty"`
}

type sender struct {
	Tags  tags.Set `json:"tags"`
	Spent span     `json:"spent"`
}

func (s *senders) take(o *observe.Observation) {
	s.TotalMS += spanOf(o).MS
	if o.Tags == "" {
		return
	}
	s.Sums = slices.Clone(s.Sums)
	s.add(sender{tags.Set(o.Tags), spanOf(o)})
	if len(s.Sums) <= keptSources {
		return
	}
	if key, found := s.restlessKey(); found && len(s.Ignored) < maxIgnoredKeys {
		s.Ignored = append(slices.Clip(s.Ignored), key)
		*s = s.retagged(func(set tags.Set) tags.Set { return set })
	}
	slices.SortStableFunc(s.Sums, costliestSender)
	if len(s.Sums) > keptSources {
		// The newcomer stays, or a source of many cheap calls could never add up.
		last := keptSources
		if s.Sums[last].Tags == s.heeded(tags.Set(o.Tags)) {
			last--
		}
		s.Sums = slices.Delete(s.Sums, last, last+1)
	}
}

func costliestSender(a, b sender) int { return cmp.Compare(b.Spent.MS, a.Spent.MS) }

func (s *senders) heeded(set tags.Set) tags.Set {
	if len(s.Ignored) == 0 {
		return set
	}
	return set.Only(func(key string) bool { return !slices.Contains(s.Ignored, key) })
}

func (s *senders) add(one sender) {
	one.Tags = s.heeded(one.Tags)
	if at := slices.IndexFunc(s.Sums, func(other sender) bool { return other.Tags == one.Tags }); at >= 0 {
		s.Sums[at].Spent.add(one.Spent)
	} else if one.Tags != "" {
		s.Sums = append(s.Sums, one)
	}
}

// restlessKey finds a key of the application's own that tells most of the sources apart.
func (s *senders) restlessKey() (key string, found bool) {
	values := map[string][]string{}
	for _, one := range s.Sums {
		for key, value := range one.Tags.Map() {
			if !tags.NamesCode(key) && key != "route" && !slices.Contains(values[key], value) {
				values[key] = append(values[key], value)
			}
		}
	}
	for _, key := range slices.Sorted(maps.Keys(values)) {
		if len(values[key]) > keptSources/2 {
			return key, true
		}
	}
	return "", false
}

// retagged sums anew.
func (s senders) retagged(change func(tags.Set) tags.Set) senders {
	merged := senders{TotalMS: s.TotalMS, Ignored: s.Ignored}
	for _, one := range s.Sums {
		merged.add(sender{change(one.Tags), one.Spent})
	}
	return merged
}

func (s senders) storable(form func(observe.Observation) observe.Observation) senders {
	return s.retagged(func(set tags.Set) tags.Set { return tags.Set(form(observe.Observation{Tags: string(set)}).Tags) })
}

func (s senders) size() (bytes int) {
	const overhead = 40
	for _, one := range s.Sums {
		bytes += overhead + len(one.Tags)
	}
	return bytes
}

func (t *traffic) origin() (origin Origin) {
	sums := slices.SortedStableFunc(slices.Values(t.Senders.Sums), costliestSender)
	for _, one := range sums[:min(len(sums), shownSources)] {
		source := Source{Tags: one.Tags.Map(), Calls: one.Spent.Count, TotalMS: rounded(one.Spent.MS, 3)}
		if t.Senders.TotalMS > 0 {
			source.Share = rounded(one.Spent.MS/t.Senders.TotalMS, 3)
		}
		origin.Sources = append(origin.Sources, source)
	}
	for _, o := range t.samples() {
		if o.Chosen != nil && (origin.Chosen == nil || o.Chosen.Guessed) {
			origin.Chosen = new(*o.Chosen)
		}
	}
	return origin
}
