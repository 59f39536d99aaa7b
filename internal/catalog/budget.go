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
	// borrowed is what catalog reads took from the reserve while the bucket was in debt.
	borrowed time.Duration
}

// reserveShare divides the budget to give a reserve on top of it. Without the
// catalog no count can be recorded, so a DBA's request that leaves the bucket in
// debt must not stop the reading of new tables.
const reserveShare = 4

func newBudget(share float64) *Budget {
	b := &Budget{share: share, updated: time.Now()}
	b.saved = b.capacity()
	return b
}

func (b *Budget) capacity() time.Duration { return time.Duration(b.share * float64(savingPeriod)) }

// Level is how full the bucket is: 1 when untouched, 0 when used up, and less
// when the reserve for catalog reads is used up too.
func (b *Budget) Level() float64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.refill()
	if b.saved < 0 && b.borrowed < b.capacity()/reserveShare {
		return 0
	}
	return float64(b.saved) / float64(b.capacity())
}

// borrow charges a catalog read to the reserve, if the bucket is in debt.
func (b *Budget) borrow(d time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.saved < 0 {
		b.borrowed = min(b.borrowed+d, b.capacity())
	}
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
	earned := time.Duration(b.share * float64(now.Sub(b.updated)))
	b.saved, b.borrowed = min(b.saved+earned, b.capacity()), max(b.borrowed-earned/reserveShare, 0)
	b.updated = now
}
