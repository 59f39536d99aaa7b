package proxy

import (
	"runtime"
	"testing"

	"golang.org/x/sys/unix"
)

func TestClaimedThreadChangesOnlyItsSliceAndOnlyMeanwhile(t *testing.T) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	attributes := func() unix.SchedAttr {
		attr, err := unix.SchedGetAttr(0, 0)
		check(t, err)
		return *attr
	}
	before := attributes()
	want := before
	if before.Policy == unix.SCHED_NORMAL && before.Runtime != 0 { // the kernel has slices
		want.Runtime = uint64(loopSlice)
	}
	release := claimThread()
	during := attributes()
	release()
	if after := attributes(); during != want || after != before {
		t.Fatalf("%+v became %+v and then %+v", before, during, after)
	}
}

func TestOnlyALightLoadClaimsAThread(t *testing.T) {
	var own thread
	defer own.claim(false)
	for _, events := range []int{1, 3, 3, 1} {
		for range periodWakes {
			own.served(events)
		}
		if claimed := own.release != nil; claimed != (events == 1) {
			t.Errorf("with %d events a wake-up, claimed is %t", events, claimed)
		}
	}
}
