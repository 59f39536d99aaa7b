package proxy

import (
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

// loopSlice is far more than an event takes, and far less than the kernel's default.
const loopSlice = 300 * time.Microsecond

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
