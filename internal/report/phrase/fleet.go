package phrase

import (
	"fmt"

	"github.com/pgfeedback/pgfeedback/observe"
)

// Fleet says how many relays are alive, and how far behind the learner is.
func Fleet(f *observe.Fleet) string {
	alive := 0
	for _, relay := range f.Relays {
		if relay.Alive {
			alive++
		}
	}
	text := fmt.Sprintf("Cluster %s has %s of %s alive.", f.Cluster, Whole(alive), Count(len(f.Relays), "relay"))
	if f.LagBatches == 0 {
		text += " The learner has no lag."
	} else {
		text += fmt.Sprintf(" The learner is %s behind, with %s waiting.", Millis(1000*f.LagSeconds), Count(f.LagBatches, "batch"))
	}
	if f.ExpiredBatches > 0 {
		text += fmt.Sprintf(" At least %s expired unread.", Count(f.ExpiredBatches, "batch"))
	}
	return text
}

// Relay says how one relay is doing.
func Relay(r observe.Relay) string {
	state := "alive"
	if !r.Alive {
		state = "gone since " + Moment(r.LastSeen)
	}
	return fmt.Sprintf("Relay %s: %s, %s, %s dropped.", r.Name, state, Count(r.Executions, "execution"), Whole(r.Dropped))
}
