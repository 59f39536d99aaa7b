package capture

import (
	"math"
	"math/rand/v2"
	"sync"
	"time"
)

// rarity ranks a shape's claim to be kept.
type rarity uint8

const (
	common rarity = iota
	// scarce shapes have been seen a few times in the last million executions. Slow executions rank with them.
	scarce
	// rare shapes have been seen once at most.
	rare
)

const (
	// modestFactor times the sample rate is the rate that is kept whole.
	modestFactor = 10
	// generationLength is the number of executions after which sightings are halved.
	generationLength = 1 << 20
	scarceBelow      = 4

	// slowDuration is how long an execution must take to be kept whatever the load. Each busy
	// backend can end only ten such in a second.
	slowDuration = 100 * time.Millisecond

	buckets = 1 << 15
	ways    = 8
)

// sampler decides which executions are kept. Under overload it keeps one of a
// common shape with probability 1/w and weight w, at random, so sums over the
// sample are unbiased. Half of the budget is spread over executions and half over
// shapes, so that a warm shape is not drowned by a hot one. An execution that takes
// longer than the mean is that much likelier to be kept, which keeps the error of
// the total time as small as that of the calls.
type sampler struct {
	rate, burst float64

	mu sync.Mutex
	// origin is the first execution's start; now is the latest, since then.
	origin time.Time
	now    time.Duration
	// backlog is how far traffic has run ahead of the modest rate.
	backlog    float64
	executions uint64
	// second is now in seconds. The recent counts, of the executions of common
	// shapes and of such shapes, and their time, are halved as it goes up.
	second                         uint16
	recentExecutions, recentShapes float64
	recentSeconds                  float64
	table                          *[buckets][ways]shapeSlot
}

type shapeSlot struct {
	tag    uint32
	recent float32
	second uint16
	// sightings saturates, and is halved for each generation.
	sightings, generation uint8
}

func newSampler(rate float64, burst int) *sampler {
	return &sampler{rate: rate, burst: float64(burst), table: new([buckets][ways]shapeSlot)}
}

// admit returns the weight of an execution, or 0 if it is not kept.
func (s *sampler) admit(hash uint64, start time.Time, duration time.Duration) (weight uint32, r rarity) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.advance(start)
	slot := s.find(hash)
	sightings := slot.sightings
	slot.sightings = min(sightings, math.MaxUint8-1) + 1
	switch {
	case sightings < scarceBelow/2:
		return 1, rare
	case sightings < scarceBelow || duration >= slowDuration:
		return 1, scarce
	}
	s.countRecent(slot)
	s.recentSeconds += duration.Seconds()
	if s.backlog <= s.burst {
		return 1, common
	}
	// A count that is halved every second averages one and a half seconds' worth.
	const window = 1.5
	fraction := 1 / s.recentExecutions
	if duration > 0 {
		fraction = max(fraction, duration.Seconds()/s.recentSeconds)
	}
	probability := s.rate * window / 2 * (fraction + 1/(s.recentShapes*float64(slot.recent)))
	weight = uint32(max(1, min(math.Round(1/probability), math.MaxInt32)))
	if rand.Uint32N(weight) != 0 {
		return 0, common
	}
	return weight, common
}

func (s *sampler) advance(start time.Time) {
	if s.executions++; s.executions == 1 {
		s.origin = start
	}
	modest := modestFactor * s.rate
	if now := start.Sub(s.origin); now > s.now {
		s.backlog = max(0, s.backlog-modest*(now-s.now).Seconds())
		s.now = now
	}
	// The cap ends overload two seconds after the traffic does.
	s.backlog = min(s.backlog+1, s.burst+2*modest+1)
	if second := uint16(s.now / time.Second); second != s.second {
		s.recentExecutions = math.Ldexp(s.recentExecutions, -int(second-s.second))
		s.recentShapes = math.Ldexp(s.recentShapes, -int(second-s.second))
		s.recentSeconds = math.Ldexp(s.recentSeconds, -int(second-s.second))
		s.second = second
	}
}

// countRecent counts an execution of a common shape. A shape adds half to
// recentShapes in each second in which it runs, which sums to one.
func (s *sampler) countRecent(slot *shapeSlot) {
	if slot.second != s.second || slot.recent == 0 {
		slot.recent = float32(math.Ldexp(float64(slot.recent), -int(s.second-slot.second)))
		slot.second = s.second
		s.recentShapes += 0.5
	}
	slot.recent++
	s.recentExecutions++
}

// find returns a shape's slot, taking that of the least seen neighbour if it has
// none. A shape that is forgotten counts as rare, which errs towards keeping.
func (s *sampler) find(hash uint64) *shapeSlot {
	bucket, tag := &s.table[hash%buckets], uint32(hash>>32)
	generation := uint8(s.executions / generationLength)
	victim := &bucket[0]
	for i := range bucket {
		slot := &bucket[i]
		if slot.generation != generation {
			slot.sightings, slot.generation = slot.sightings>>(generation-slot.generation), generation
		}
		if slot.tag == tag {
			return slot
		}
		if slot.sightings < victim.sightings {
			victim = slot
		}
	}
	*victim = shapeSlot{tag: tag, generation: generation}
	return victim
}
