package observe

import (
	"context"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/capture"
	"github.com/pgfeedback/pgfeedback/internal/catalog"
	"github.com/pgfeedback/pgfeedback/internal/model"
	"github.com/pgfeedback/pgfeedback/internal/value"
	"github.com/pgfeedback/pgfeedback/parser"
)

// tableChange is a capture.Change with its table resolved.
type tableChange struct {
	database string
	table    *catalog.Table
	kind     capture.ChangeKind
	rows     float64
}

// resolveChange returns nil for a change to no table that can be learned. A lost
// change does little harm, as the table's counters tell of it later.
func (d *delivery) resolveChange(ctx context.Context, change *capture.Change) *tableChange {
	decode := value.DecoderFor(change.Session.ClientEncoding)
	schema, schemaErr := decode(change.Schema)
	name, nameErr := decode(change.Table)
	if name == "" || schemaErr != nil || nameErr != nil || schema == "" && slices.Contains(change.Session.TempTables, change.Table) {
		return nil
	}
	db := d.cluster.Database(change.Session.Database)
	since := d.since(db)
	path, err := db.Path(ctx, sessionOf(change.Session).Scope, since)
	var table *catalog.Table
	if err == nil {
		table, err = db.Resolve(ctx, path, parser.Name{Schema: schema, Name: name}, since)
	}
	if err != nil {
		d.noteOffline(db, err)
		return nil
	}
	if table.System() || table.Temporary {
		return nil
	}
	return &tableChange{database: db.Name, table: table, kind: change.Kind, rows: float64(change.Rows)}
}

// apply tells the model of the change, if it knows the table at all.
func (c *tableChange) apply(learner *learner) {
	if !learner.knows(c.table.OID) {
		return
	}
	id := model.TableID(c.table.OID)
	switch c.kind {
	case capture.Inserted:
		learner.Wrote(id, c.rows, 0, 0)
	case capture.Updated:
		learner.Wrote(id, 0, c.rows, 0)
	case capture.Deleted:
		learner.Wrote(id, 0, 0, c.rows)
	case capture.Emptied:
		learner.Emptied(id)
	default:
		learner.know(c.table)
	}
}
