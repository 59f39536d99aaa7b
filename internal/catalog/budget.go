package catalog

import (
	"sync"
	"time"
)

// savingPeriod is how long an unused budget accumulates: at 1% it saves two
// seconds, which explains a burst of some ten thousand statements.
const savingPeriod = 200 * time.Second

// Budget is a token bucket of server time. Time is measured around round trips,
// which overstates what the server spent.
type Budget struct {
	share float64

	mu      sync.Mutex
	saved   time.Duration
	spent   time.Duration
	updated time.Time
}

func newBudget(share float64) *Budget {
	b := &Budget{share: share, updated: time.Now()}
	b.saved = b.capacity()
	return b
}

func (b *Budget) capacity() time.Duration { return time.Duration(b.share * float64(savingPeriod)) }

// Level is how full the bucket is: 1 when untouched, 0 or less when used up.
func (b *Budget) Level() float64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.refill()
	return float64(b.saved) / float64(b.capacity())
}

// Spent is the server time used so far.
func (b *Budget) Spent() time.Duration {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.spent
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
	b.saved = min(b.saved+time.Duration(b.share*float64(now.Sub(b.updated))), b.capacity())
	b.updated = now
}
