package catalog

import (
	"context"
	"errors"
	"fmt"

	"github.com/pgfeedback/pgfeedback/parser"
)

// The reasons for which a Session makes no temporary copies.
var (
	ErrStandby       = errors.New("the server is a standby, where no temporary sample can be made")
	ErrPooled        = errors.New("the observer reaches the server through a pooler, where a temporary sample would not stay with its session")
	ErrEventTriggers = errors.New("the database has event triggers, which making a temporary sample would fire")
)

// copyingSQL looks for event triggers that fire on what a copy needs.
const copyingSQL = `SELECT json_build_object('standby', pg_is_in_recovery(), 'temp', has_database_privilege(current_database(), 'TEMP'),
	'triggers', EXISTS (SELECT FROM pg_event_trigger WHERE evtenabled IN ('O', 'A') AND evtevent <> 'login' AND (evttags IS NULL
		OR evttags && '{CREATE TABLE,CREATE TABLE AS,ALTER TABLE,DROP TABLE,CREATE INDEX,ALTER INDEX,DROP INDEX,CREATE VIEW,DROP VIEW,CREATE STATISTICS,ALTER STATISTICS,DROP STATISTICS}')))`

// copySettings last for the session. Temporary tables are cached in its own memory, which
// is taken only as it is used; without synchronized scans a copy keeps its table's order.
var copySettings = []setting{set("temp_buffers", "128MB"), set("synchronize_seqscans", "off")}

// CanCopy says why the session cannot make temporary tables, or is nil. In a sandbox it
// says why it cannot run DDL.
func (s *Session) CanCopy(ctx context.Context) error {
	state, err := Query[struct{ Standby, Temp, Triggers bool }](ctx, s, copyingSQL)
	switch {
	case err != nil:
		return err
	case state.Standby:
		return ErrStandby
	case state.Triggers && !s.db.cluster.sandbox:
		return ErrEventTriggers
	case s.db.cluster.sandbox || s.mayChange:
		s.mayChange = true
		return nil
	case !state.Temp:
		return fmt.Errorf("the observer may not make a temporary sample: GRANT TEMPORARY ON DATABASE %s TO %s",
			parser.QuoteIdentifier(s.db.Name), parser.QuoteIdentifier(s.User()))
	case !s.link.direct:
		return ErrPooled
	}
	return s.use(ctx, func(ctx context.Context) error {
		// A rollback would take these back, and temp_buffers cannot change once it is used.
		if !s.open() {
			if _, err := s.link.exchange(ctx, settingsMessage(copySettings, false)); err != nil {
				return err
			}
		}
		s.mayChange = true
		return nil
	})
}
