//go:build full

package observe_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"regexp"
	"runtime"
	"strconv"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/internal/testutil/rig"
	"github.com/pgfeedback/pgfeedback/observe"
)

var window = flag.Int("window", 10_000, "the window of TestMemoryAndDiskAreBounded, in observations")

// watchPeak samples a size, so as to see it in the middle of a compaction too.
func watchPeak(size func() int64) (stop func() int64) {
	peaks := make(chan int64)
	go func() {
		for peak := size(); ; peak = max(peak, size()) {
			select {
			case peaks <- peak:
				return
			case <-time.After(20 * time.Millisecond):
			}
		}
	}()
	return func() int64 { return <-peaks }
}

func liveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// residentMB is the process's resident memory now and at its peak, where Linux tells.
func residentMB() (figures []int) {
	status, _ := os.ReadFile("/proc/self/status")
	for _, field := range []string{"VmRSS", "VmHWM"} {
		if match := regexp.MustCompile(field + `:\s*(\d+)`).FindSubmatch(status); match != nil {
			kB, _ := strconv.Atoi(string(match[1]))
			figures = append(figures, kB>>10)
		}
	}
	return figures
}

func TestMemoryAndDiskAreBounded(t *testing.T) {
	const (
		shapes, batchSize = 100_000, 2000
		// The caches of shapes, plans and the catalog, and Badger's buffers.
		fixedHeap = 192 << 20
		// Badger's logs, and what it has not yet compacted.
		fixedDisk = 32 << 20
	)
	db := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.ChosenMajor()), itemsTable)
	r := rig.Start(t, db, func(o *observe.Options) {
		defaults := observe.DefaultOptions("", "")
		o.Budget, o.MaxObservations = defaults.Budget, *window
		o.MaxBytes = defaults.MaxBytes * int64(*window) / int64(defaults.MaxObservations)
	})
	before, total := liveHeap(), max(10**window, shapes)
	random, noise := rand.NewChaCha8([32]byte{}), make([]byte, 300)
	var mostHeap int64
	stopWatching := watchPeak(r.Observer.Store().DiskBytes)
	for first := 0; first < total; first += batchSize {
		var statements []string
		for i := first; i < first+batchSize; i++ {
			// Noise does not compress, which is the worst case for the store.
			_, _ = random.Read(noise)
			// A last, hot shape keeps the cost of parsing from growing with the window.
			statements = append(statements, fmt.Sprintf("SELECT '%x' AS n%d FROM items WHERE id = %d", noise, min(i, shapes-1), i%1000+1))
		}
		deliver(t, r, batchOf(db.Name, uint64(first/batchSize+1), statements...))
		status := r.Observer.Status()
		if status.Window > *window || status.WindowBytes > r.Options.MaxBytes {
			t.Fatalf("the window holds %d observations in %d bytes", status.Window, status.WindowBytes)
		}
		if (first+batchSize)%(total/10) == 0 {
			mostHeap = max(mostHeap, liveHeap()-before)
		}
	}
	r.Wait()
	status, mostDisk := r.Observer.Status(), stopWatching()
	t.Logf("%d observations of %d shapes; window %d MB; at most %d MB of heap and %d MB on disk; resident now and at most %v MB",
		status.Coverage.Observed, shapes, status.WindowBytes>>20, mostHeap>>20, mostDisk>>20, residentMB())
	if status.Coverage.Observed != uint64(total) || status.Window < *window/4 {
		t.Errorf("got %+v", status)
	}
	if mostHeap > fixedHeap || mostDisk > r.Options.MaxBytes+fixedDisk {
		t.Error("that is too much")
	}
}
