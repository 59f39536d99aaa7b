package observe

import (
	"context"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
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
	db := d.cluster.Database(change.Session.Database)
	table := d.changedTable(ctx, change, d.since(db))
	if table == nil || table.System() || table.Temporary {
		return nil
	}
	return &tableChange{database: db.Name, table: table, kind: change.Kind, rows: float64(change.Rows)}
}

// changedTable returns nil if the change names no table that can be found.
func (d *delivery) changedTable(ctx context.Context, change *capture.Change, since time.Time) *catalog.Table {
	decode := value.DecoderFor(change.Session.ClientEncoding)
	schema, schemaErr := decode(change.Schema)
	name, nameErr := decode(change.Table)
	if name == "" || schemaErr != nil || nameErr != nil || (schema == "" && slices.Contains(change.Session.TempTables, change.Table)) {
		return nil
	}
	db := d.cluster.Database(change.Session.Database)
	path, err := db.Path(ctx, sessionOf(change.Session).Scope, since)
	var table *catalog.Table
	if err == nil {
		table, err = db.Resolve(ctx, path, parser.Name{Schema: schema, Name: name}, since)
	}
	d.noteOffline(db, err)
	return table
}

// apply tells the model of the change, if it knows the table at all.
func (c *tableChange) apply(databaseModel *databaseModel) {
	if !databaseModel.knows(c.table.OID) {
		return
	}
	id := model.TableID(c.table.OID)
	switch c.kind {
	case capture.Inserted:
		databaseModel.Wrote(id, c.rows, 0, 0)
	case capture.Updated:
		databaseModel.Wrote(id, 0, c.rows, 0)
	case capture.Deleted:
		databaseModel.Wrote(id, 0, 0, c.rows)
	case capture.Emptied:
		databaseModel.Emptied(id)
	default:
		databaseModel.know(c.table)
	}
}
