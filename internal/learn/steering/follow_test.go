package steering

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/relay/steer"
)

type fakeRelay struct {
	rules   []steer.Rule
	expires time.Time
}

func (r *fakeRelay) Set(rules []steer.Rule, expires time.Time) { r.rules, r.expires = rules, expires }
func (r *fakeRelay) Take() []steer.Result                      { return nil }

// through is the way to the world's Keeper as bytes, unless that is down.
func (w *world) through(down *bool) Exchange {
	return Over(func(ctx context.Context, message []byte) ([]byte, error) {
		if *down {
			return nil, errors.New("down")
		}
		return Exchange(w.Exchange).Answer(ctx, message)
	})
}

func TestARelayKeepsItsRulesOnlyForTheLease(t *testing.T) {
	w, relay, down := newWorld(t, true), &fakeRelay{}, false
	follower := NewFollower(relay, w.through(&down), discard)
	for range 2 { // the second reply says only that nothing has changed
		if follower.Sync(t.Context()); len(relay.rules) != 1 || relay.rules[0].Limit != 450*time.Millisecond || time.Until(relay.expires) > lease {
			t.Fatalf("got %+v", relay)
		}
	}
	w.activate()
	if follower.Sync(t.Context()); relay.rules[0].Share != 1 {
		t.Errorf("got %+v", relay)
	}
	expires := relay.expires
	down = true
	if follower.Sync(t.Context()); !relay.expires.Equal(expires) {
		t.Errorf("silence moved the expiry from %v to %v", expires, relay.expires)
	}
}

func TestTheBrakeHoldsWhileTheLearnerIsDownAndOverARestart(t *testing.T) {
	w, relay, down := newWorld(t, true), &fakeRelay{}, false
	file := filepath.Join(t.TempDir(), "undone")
	brake := NewBrake(w.through(&down), file)
	// As in a fleet, where the relay has a brake of its own.
	follower := NewFollower(relay, NewBrake(brake.Exchange, "").Exchange, discard)
	follower.Sync(t.Context())
	down = true
	if err := brake.Pull(); err != nil || brake.Tell(t.Context()) || len(relay.rules) != 1 {
		t.Fatal(err, relay)
	}
	if follower.Sync(t.Context()); len(relay.rules) != 0 {
		t.Errorf("the relay goes on with %+v", relay.rules)
	}
	w.want(Trial, "")

	down = false
	if reply, err := NewBrake(w.through(&down), file).Exchange(t.Context(), Request{}); err != nil || len(reply.Rules) != 0 {
		t.Errorf("after a restart: %+v, %v", reply, err)
	}
	w.want(Withdrawn, "operator")
	if _, err := os.Stat(file); !os.IsNotExist(err) {
		t.Errorf("the file is left: %v", err)
	}
}

func TestARelaysUndoIsNotTakenForDoneByABrakeOnTheWay(t *testing.T) {
	w, down := newWorld(t, true), true
	learners := NewBrake(w.through(&down), "")
	relays := NewBrake(learners.Exchange, "")
	if err := errors.Join(relays.Pull(), learners.Pull()); err != nil || relays.Tell(t.Context()) {
		t.Fatalf("told a learner that is down (%v)", err)
	}
	if down = false; !relays.Tell(t.Context()) {
		t.Error("not told")
	}
	w.want(Withdrawn, "operator")
}

func TestAReplyThatWasUnderWayBringsNoRuleBack(t *testing.T) {
	w, relay := newWorld(t, true), &fakeRelay{}
	var follower *Follower
	follower = NewFollower(relay, func(ctx context.Context, request Request) (Reply, error) {
		defer follower.Stop()
		return w.Exchange(ctx, request)
	}, discard)
	if follower.Sync(t.Context()); len(relay.rules) != 0 {
		t.Errorf("got %+v", relay.rules)
	}
}
