package catalog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
)

// step is a statement under settings of its own, in a savepoint that confines its failure.
type step struct {
	message
	settings []setting
	timeout  time.Duration
	// keep releases the savepoint. Otherwise it is rolled back, which frees its locks.
	keep bool
}

// The places of a step's messages.
const (
	settingsAt = 1
	resultAt   = 2
	clockAt    = 4
	stepLength = 6
)

func (l *link) messagesOf(s step) []message {
	settings := s.settings
	if s.timeout > 0 {
		settings = append(slices.Clip(settings), set("statement_timeout", milliseconds(s.timeout)))
	}
	messages := []message{{sql: savepoint}, settingsMessage(settings, true), s.message}
	if s.keep {
		return append(messages, message{sql: release}, settingsMessage(l.baseSettings(), true))
	}
	return append(messages, message{sql: undo}, settingsMessage(nil, true), message{sql: release})
}

// perform runs steps in the open transaction and then sends end. A step that fails does
// not stop the rest, unless the transaction is given up, but has what end would commit
// rolled back. The error is for a failure of the connection.
func (l *link) perform(ctx context.Context, steps []step, end string) ([]Result, error) {
	results := make([]Result, 0, len(steps))
	unlocks := l.login != "" && (end != stayOpen || slices.ContainsFunc(steps, func(s step) bool { return !s.own }))
	for timeouts := 0; ; {
		for reason := l.givenUp(); reason != nil && len(results) < len(steps); {
			results = append(results, Result{Err: reason})
			end = withoutCommit(end)
		}
		rest := steps[len(results):]
		replies, err := l.attempt(ctx, rest, unlocks, end)
		for _, s := range rest {
			length := stepLength
			if s.keep {
				length--
			}
			if len(replies) < length {
				break
			}
			l.account(s, replies)
			results = append(results, replies[resultAt])
			replies = replies[length:]
		}
		if err == nil {
			return results, nil
		}
		if SQLState(err) == "" || l.conn.IsClosed() || ctx.Err() != nil || len(results) == len(steps) || len(replies) == 0 {
			l.close()
			return nil, cmp.Or(context.Cause(ctx), err)
		}
		err = l.blame(err)
		l.accountFailure(steps[len(results)], err)
		results = append(results, Result{Err: err})
		l.queued = []message{{sql: undo}, {sql: release}}
		end = withoutCommit(end)
		if TimedOut(err) {
			timeouts++
		}
		for timeouts >= maxTimeouts && len(results) < len(steps) {
			results = append(results, Result{Err: err})
		}
	}
}

func withoutCommit(end string) string {
	if end == commit {
		return rollback
	}
	return end
}

// attempt is one round trip, with a deadline in case the server is gone.
func (l *link) attempt(ctx context.Context, steps []step, unlocks bool, end string) ([]Result, error) {
	var messages []message
	patience := connectTimeout + l.limits.statement
	for _, s := range steps {
		messages = append(messages, l.messagesOf(s)...)
		patience += cmp.Or(s.timeout, l.limits.statement/4)
	}
	if unlocks {
		messages = append(messages, message{sql: unlock})
	}
	if end != stayOpen {
		messages = append(messages, message{sql: end})
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	replies, err := l.exchange(ctx, messages...)
	if err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		err = fmt.Errorf("the server did not answer in time: %w", ctx.Err())
	}
	return replies, err
}

// account takes a step's time from the server's own clock, which leaves out the network
// and the time that this process waits for a core.
func (l *link) account(s step, replies []Result) {
	if l.charge == nil || s.keep {
		return
	}
	start, _ := strconv.ParseFloat(string(replies[settingsAt].Value), 64)
	end, _ := strconv.ParseFloat(string(replies[clockAt].Value), 64)
	l.charge(s, time.Duration(max(end-start, 0)*float64(time.Second)))
}

// accountFailure charges a statement that ran out of time in full. One that waited for a lock did no work.
func (l *link) accountFailure(s step, err error) {
	if l.charge != nil && SQLState(err) == queryCanceled {
		l.charge(s, cmp.Or(s.timeout, l.limits.statement))
	}
}

// ownStep is constant SQL of ours. The catalog is read by index, whatever its statistics say.
func ownStep(sql string, args ...any) step {
	s := step{message: message{sql: sql, own: true}, settings: ownSettings}
	for _, arg := range args {
		s.params = append(s.params, argumentText(arg))
	}
	return s
}

var ownSettings = []setting{
	set("transaction_read_only", "on"), set("plan_cache_mode", "force_generic_plan"),
	set("enable_seqscan", "off"), set("max_parallel_workers_per_gather", "0"),
}

// lookUp is the vet.Catalog of the open transaction.
func (l *link) lookUp(ctx context.Context, lookups []vet.Lookup) ([][]byte, error) {
	steps := make([]step, len(lookups))
	for i, lookup := range lookups {
		steps[i] = ownStep(lookup.SQL)
		for _, array := range lookup.Arrays {
			steps[i].params = append(steps[i].params, argumentText(array))
		}
	}
	results, err := l.perform(ctx, steps, stayOpen)
	if err != nil {
		return nil, err
	}
	values := make([][]byte, len(results))
	for i, result := range results {
		if result.Err != nil {
			return nil, &checkError{result.Err}
		}
		values[i] = result.Value
	}
	return values, nil
}
