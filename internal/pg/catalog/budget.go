package catalog

import (
	"math/bits"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"
	lru "github.com/hashicorp/golang-lru/v2"
)

// savingPeriod is how long an unused budget accumulates: at 1% it saves two
// seconds, which explains a burst of a few thousand statements.
const savingPeriod = 200 * time.Second

const (
	// stepCost is about what the messages around a statement cost, which its clock readings miss.
	stepCost = 30 * time.Microsecond
	// firstCost is the most that a statement is charged the first time on a busy machine.
	// It is several times what planning an ordinary query takes.
	firstCost = 2 * time.Millisecond
	// paceMemory is about how many repeated statements tell whether the machine is busy.
	paceMemory = 128
	// maxTimings bounds the statements whose best time is remembered.
	maxTimings = 1 << 15
)

// Budget is a token bucket of server time.
//
// The server's clock also runs while its backend waits for a core, so a busy machine would
// empty the bucket with no work done. A statement is therefore charged at most twice its
// own best time. A new one is charged in full only while the others keep to theirs.
type Budget struct {
	fraction float64
	timings  *lru.Cache[uint64, timing]

	mu      sync.Mutex
	saved   time.Duration
	spent   time.Duration
	updated time.Time
	// borrowed is what catalog reads took from the reserve while the bucket was in debt.
	borrowed time.Duration
	// taken and needed are fading sums of repeated statements' times, and of their best times.
	taken, needed time.Duration
}

// The reserve is for catalog reads. Without the catalog no count can be recorded, so EXPLAINs
// that leave the bucket in debt must not stop the reading of new tables. It holds reserveSize
// buckets, for the first reading of thousands of tables, and refills at 1/reserveFraction of the rate.
const (
	reserveSize     = 5
	reserveFraction = 4
)

func newBudget(fraction float64) *Budget {
	timings, _ := lru.New[uint64, timing](maxTimings)
	b := &Budget{fraction: fraction, timings: timings, updated: time.Now()}
	b.saved = b.capacity()
	return b
}

func (b *Budget) capacity() time.Duration { return time.Duration(b.fraction * float64(savingPeriod)) }

// Level is how full the bucket is: 1 when untouched, 0 when used up, and less
// when the reserve for catalog reads is used up too.
func (b *Budget) Level() float64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.refill()
	if b.saved < 0 && b.borrowed < reserveSize*b.capacity() {
		return 0
	}
	return float64(b.saved) / float64(b.capacity())
}

// borrow charges a catalog read to the reserve, if the bucket is in debt.
func (b *Budget) borrow(d time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.saved < 0 {
		b.borrowed = min(b.borrowed+d, (reserveSize+1)*b.capacity())
	}
}

// Spent is the server time used so far.
func (b *Budget) Spent() time.Duration {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.spent
}

// timing is what is known of the cost of one statement, with values of about one size.
type timing struct {
	best time.Duration
	// owed says that its first run was charged no more than firstCost.
	owed bool
}

// charge spends what a step cost, given the time that it took.
func (b *Budget) charge(s step, elapsed time.Duration) {
	size := 0
	for _, param := range s.params {
		size += len(param)
	}
	key := xxhash.Sum64String(s.sql) + uint64(bits.Len(uint(size)))
	known, seen := b.timings.Get(key)
	if !seen {
		busy := b.busy()
		b.timings.Add(key, timing{best: elapsed, owed: busy})
		if busy {
			elapsed = min(elapsed, firstCost)
		}
		b.spendOn(s, elapsed)
		return
	}
	// The best time creeps up, in case the statement has become costlier.
	best := min(known.best+known.best/16, elapsed)
	cost := min(elapsed, 2*best)
	if known.owed {
		cost += max(best-firstCost, 0)
	}
	b.timings.Add(key, timing{best: best})
	b.notePace(elapsed, best)
	b.spendOn(s, cost)
}

func (b *Budget) notePace(elapsed, best time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.taken += elapsed - b.taken/paceMemory
	b.needed += best - b.needed/paceMemory
}

// busy is also true until there is evidence to the contrary.
func (b *Budget) busy() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.needed < paceMemory*stepCost || b.taken > 2*b.needed
}

func (b *Budget) spendOn(s step, cost time.Duration) {
	b.spend(stepCost + cost)
	if s.own {
		b.borrow(stepCost + cost)
	}
}

// spend bounds the debt, so that one large request by a DBA does not silence
// the observer for long.
func (b *Budget) spend(d time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.refill()
	b.spent += d
	b.saved = max(b.saved-d, -b.capacity()/20)
}

func (b *Budget) refill() {
	now := time.Now()
	earned := time.Duration(b.fraction * float64(now.Sub(b.updated)))
	b.saved = min(b.saved+earned, b.capacity())
	b.borrowed = max(b.borrowed-earned/reserveFraction, 0)
	b.updated = now
}
