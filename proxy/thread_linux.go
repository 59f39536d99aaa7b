package proxy

import (
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// yieldInterval is below the 10 ms after which the runtime takes the
	// processor from a goroutine, and then polls for more such work every 20 µs.
	yieldInterval = 8 * time.Millisecond
	// loopSlice is far more than an event takes, and far less than the kernel's default.
	loopSlice = 300 * time.Microsecond
	// A load is light if few wake-ups of a period find more than one event.
	periodWakes, lightCrowded = 1024, 50
)

// thread keeps a loop on good terms with the schedulers of Go and of Linux. A short
// slice cuts the latency of a light load; under a heavy one it would wake the loop
// for fewer events at a time.
type thread struct {
	yielded        time.Time
	wakes, crowded int
	release        func()
}

// served is called after each wake-up.
func (t *thread) served(events int) {
	if t.wakes++; events > 1 {
		t.crowded++
	}
	if t.wakes == periodWakes {
		t.claim(t.crowded < lightCrowded)
		t.wakes, t.crowded = 0, 0
	}
	if time.Since(t.yielded) > yieldInterval {
		runtime.Gosched()
		t.yielded = time.Now()
	}
}

func (t *thread) claim(wanted bool) {
	switch {
	case wanted && t.release == nil:
		t.release = claimThread()
	case !wanted && t.release != nil:
		t.release()
		t.release = nil
	}
}

// claimThread gives the calling goroutine a thread with a short time slice. Linux
// 6.12 and later run such a thread sooner, though no longer in all, so a loop is
// not put behind the backend that it has just woken. Older kernels ignore it.
//
// The thread is handed back rather than left to end, which would signal any
// child process that it once started with Pdeathsig.
func claimThread() (release func()) {
	usual, err := unix.SchedGetAttr(0, 0)
	if err != nil || usual.Policy != unix.SCHED_NORMAL {
		return func() {} // the operator has chosen a policy
	}
	runtime.LockOSThread()
	short := *usual
	short.Runtime = uint64(loopSlice)
	_ = unix.SchedSetAttr(0, &short, 0)
	return func() {
		_ = unix.SchedSetAttr(0, usual, 0)
		runtime.UnlockOSThread()
	}
}
