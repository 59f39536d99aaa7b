package steering

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/pgfeedback/pgfeedback/internal/relay/steer"
)

// This file is the learner's side of the exchange with relays. Releases may differ, so its JSON may only gain fields.

// Request is what a relay sends.
type Request struct {
	// Version is that of the Reply that it steers by.
	Version uint64 `json:"version,string"`
	// Results are new since its last request.
	Results []steer.Result `json:"results,omitempty"`
	// UndoAll passes on an operator's undo that the learner may have missed.
	UndoAll bool `json:"undo_all,omitempty"`
}

// Reply has all rules that a relay is to follow, unless their Version is the Request's.
type Reply struct {
	Version uint64       `json:"version,string"`
	Rules   []steer.Rule `json:"rules,omitempty"`
}

// Exchange is a way to the Keeper.
type Exchange func(context.Context, Request) (Reply, error)

// Over sends the requests as bytes, to where Answer takes them.
func Over(ask func(context.Context, []byte) ([]byte, error)) Exchange {
	return func(ctx context.Context, request Request) (reply Reply, err error) {
		message, err := json.Marshal(request)
		if err == nil {
			message, err = ask(ctx, message)
		}
		if err == nil {
			err = json.Unmarshal(message, &reply)
		}
		return reply, err
	}
}

// Answer is the other end of Over.
func (exchange Exchange) Answer(ctx context.Context, message []byte) ([]byte, error) {
	var request Request
	if err := json.Unmarshal(message, &request); err != nil {
		return nil, fmt.Errorf("read a relay's request for the steering rules: %w", err)
	}
	reply, err := exchange(ctx, request)
	if err != nil {
		return nil, err
	}
	return json.Marshal(reply)
}

// Exchange takes a relay's results, and returns its rules.
func (k *Keeper) Exchange(_ context.Context, request Request) (reply Reply, _ error) {
	if request.UndoAll {
		if _, err := k.Undo(All); err != nil {
			return reply, err
		}
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if !k.opts.Enabled {
		return reply, nil
	}
	results := map[string]steer.Result{}
	for _, result := range request.Results {
		results[result.Rule] = result
	}
	version := xxhash.New()
	for _, r := range k.live() {
		if result, ran := results[r.attempt()]; ran {
			k.change(r, func(now time.Time) { r.take(result, now) })
		}
		if r.live() {
			order := r.order()
			reply.Rules = append(reply.Rules, order)
			_, _ = fmt.Fprintln(version, order.ID, order.Share, order.Limit)
		}
	}
	if reply.Version = version.Sum64(); reply.Version == request.Version {
		reply.Rules = nil
	}
	return reply, nil
}

// order is the rule as relays take it.
func (r *rule) order() steer.Rule {
	order := steer.Rule{ID: r.attempt(), Database: r.Database, Role: r.Role, Query: r.Query, Settings: r.Settings, Share: 1, Limit: r.limit()}
	if r.State == Trial {
		order.Share = trialShare
	}
	return order
}

// take counts what came of the rule in one relay. What one relay has stopped ends in all.
func (r *rule) take(result steer.Result, now time.Time) {
	r.LastRun, r.unjudged, r.unsaved = now, true, true
	r.Calls += uint64(max(result.Steered, 0))
	r.Unsteered += uint64(max(result.Unsure, 0))
	r.SteeredMS += millis(result.SteeredTime)
	for _, e := range result.Executions {
		// A cancelled execution that was left alone would have taken longer still, which only understates the gain.
		r.evidence.add(run{ms: millis(e.Duration), rows: e.Rows, values: e.Values}, e.Steered)
	}
	if result.Stopped != "" {
		r.account()
		r.withdraw("a relay stopped it: "+result.Stopped, longBackOff, now)
	}
}

func millis(d time.Duration) float64 { return float64(max(d, 0)) / float64(time.Millisecond) }
