package observe

import (
	"testing"
	"time"
)

func TestPaceThinsOnlyTheHotShapesOfAFlood(t *testing.T) {
	var p pace
	now := time.Unix(1.8e9, 0)
	admitted := func(shape uint64, executions int) (n int) {
		for range executions {
			if p.admits(shape, now) {
				n++
			}
		}
		return n
	}
	if got := admitted(1, 2*paceBurst); got != paceBurst {
		t.Errorf("%d of a burst are taught", got)
	}
	if rare, neighbour := admitted(2, 5), admitted(2+paceSlots, 5); rare != 1 || neighbour != 1 {
		t.Errorf("in a flood, %d and %d of two new shapes are taught", rare, neighbour)
	}
	for range 3 {
		now = now.Add(time.Second)
		if got := admitted(1, 5*paceRate); got != paceRate {
			t.Errorf("%d a second are taught", got)
		}
	}
}
