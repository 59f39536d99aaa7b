package catalog

import (
	"context"
	"testing"
	"time"
)

// overdue is a context in the moment between its deadline and the firing of its timer.
type overdue struct{ context.Context }

func (overdue) Deadline() (time.Time, bool) { return time.Unix(1, 0), true }

func TestADialThatRunsOutOfTimeReturnsWithItsContextDone(t *testing.T) {
	s := newSite(t)
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if _, err := s.db.Do(overdue{ctx}, explain("SELECT 1")); err == nil || ctx.Err() == nil {
		t.Errorf("got %v while the context's error is %v: the caller would blame the server", err, ctx.Err())
	}
}
