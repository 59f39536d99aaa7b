// Package learner assembles everything that lives behind the store's lock.
package learner

import (
	"context"
	"errors"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/learn/steering"
	"github.com/pgfeedback/pgfeedback/internal/learn/store"
	"github.com/pgfeedback/pgfeedback/internal/learn/teach"
	"github.com/pgfeedback/pgfeedback/internal/server/alert"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
	"github.com/pgfeedback/pgfeedback/observe"
)

// lockTimeout covers a predecessor that is still closing the store.
const lockTimeout = 3 * time.Second

// Learner is an open store with the parts that use it.
type Learner struct {
	Settings *config.Settings
	Observer *observe.Observer
	Advisor  *advisor.Advisor
	Teacher  *teach.Teacher
	Alerts   *alert.Sender
	Steering *steering.Keeper

	releaseMemory func()
}

// Open opens the store and all that reads it.
func Open(ctx context.Context, settings *config.Settings) (*Learner, error) {
	observer, err := observe.Open(settings.Observe)
	for start := time.Now(); errors.Is(err, store.ErrLocked) && time.Since(start) < lockTimeout && ctx.Err() == nil; {
		time.Sleep(50 * time.Millisecond)
		observer, err = observe.Open(settings.Observe)
	}
	if err != nil {
		return nil, err
	}
	l := &Learner{Settings: settings, Observer: observer}
	if l.Teacher, err = teach.Open(observer, settings.Teach, settings.Observe.Logger); err != nil {
		return nil, errors.Join(err, observer.Close())
	}
	if l.Advisor, err = advisor.Open(observer, settings.Advisor); err != nil {
		l.Teacher.Close()
		return nil, errors.Join(err, observer.Close())
	}
	l.Alerts = alert.NewSender(settings.AlertWebhook, settings.Observe.Logger)
	l.Advisor.FollowRegressions(l.Alerts.Regression)
	l.releaseMemory = limitMemory()
	if err := l.openSteering(); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

// Settle returns once all that was delivered is fitted and durable.
func (l *Learner) Settle(context.Context) error {
	l.Steering.Settle()
	return errors.Join(l.Observer.Settle(), l.Advisor.Save())
}

// Forget removes all that is known of a database or a table, and returns the
// number of observations that went.
func (l *Learner) Forget(selection observe.Selection) (int, error) {
	removed, err := l.Observer.Forget(selection)
	if err != nil {
		return 0, err
	}
	return removed, errors.Join(l.Steering.Forget(selection), l.Advisor.Forget(selection))
}

// Close saves and releases everything.
func (l *Learner) Close() error {
	defer l.releaseMemory()
	defer l.Alerts.Close()
	l.Teacher.Close()
	return errors.Join(l.Steering.Close(), l.Advisor.Close(), l.Observer.Close())
}
