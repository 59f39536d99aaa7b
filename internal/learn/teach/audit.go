package teach

import (
	"fmt"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/learn/store"
	"github.com/pgfeedback/pgfeedback/observe"
)

const (
	eventPrefix  = "e"
	lastEventKey = "n"
	maxEvents    = 10_000
)

func eventKey(number uint64) string { return fmt.Sprintf("%s%016x", eventPrefix, number) }

// audit logs an event and keeps it in the store. The caller has the turn.
func (t *Teacher) audit(database string, update Update, continuous bool) {
	t.logger.Info("teach", "outcome", update.Outcome, "database", database, "table", update.Table, "column", update.Column,
		"continuous", continuous, "reason", update.Reason)
	event, s := Event{Time: time.Now().UTC(), Database: database, Continuous: continuous, Update: update}, t.observer.Store()
	last, err := store.GetJSON[uint64](s, store.WrittenStatistics, lastEventKey)
	if err == nil {
		err = s.Write(func(batch *store.Batch) error {
			if err := store.PutJSON(batch, store.WrittenStatistics, lastEventKey, last+1); err != nil {
				return err
			}
			if last >= maxEvents {
				if err := batch.Delete(store.WrittenStatistics, eventKey(last+1-maxEvents)); err != nil {
					return err
				}
			}
			return store.PutJSON(batch, store.WrittenStatistics, eventKey(last+1), event)
		})
	}
	if err == nil {
		err = s.Sync()
	}
	if err != nil {
		t.logger.Error("an entry of the audit log could not be stored", "error", err)
	}
}

// Log returns the audit log's events for a selection, oldest first.
func (t *Teacher) Log(selection observe.Selection) ([]Event, error) {
	events := []Event{}
	err := t.observer.Store().Scan(store.WrittenStatistics, eventPrefix, "", func(entry store.Entry) error {
		event, err := decode[Event](entry)
		if err == nil && selection.Covers(event.Database, event.Table) {
			events = append(events, event)
		}
		return err
	})
	return events, err
}
