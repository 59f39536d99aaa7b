package observe

import (
	"context"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/parser"
)

// This file decides when the catalog is read, so that reading it leaves budget for EXPLAINs.

const (
	// refreshFraction is the part of the budget that may go to reading tables again, and
	// refreshSaving how long it accumulates.
	refreshFraction = 0.25
	refreshSaving   = 30 * time.Second
	// What is cached is read again after catalogLifetime if that part allows it, and else after maxCatalogAge.
	catalogLifetime = 10 * time.Second
	maxCatalogAge   = 5 * time.Minute
	// starvedCatalogAge holds while new queries wait: an EXPLAIN gets its tables read again anyway.
	starvedCatalogAge = 15 * time.Minute
	// worthReading is the time from which an execution gets its tables read whatever the budget
	// says: that takes about 1% of what it took itself.
	worthReading = 100 * time.Millisecond
)

// catalogAge is how old the cached catalog may be for this batch.
func (d *delivery) catalogAge() time.Duration {
	switch {
	case d.awaited:
		return 0
	case d.resting && d.waiting.Load() > 0:
		return starvedCatalogAge
	case d.started.Before(d.nextRefresh):
		return maxCatalogAge
	case d.sampled || d.cluster.Budget.Level() <= levelFreshCatalog:
		return catalogLifetime
	default:
		return 0
	}
}

// since is how recent the catalog must be for this batch.
func (r *resolver) since(db *catalog.Database) time.Time {
	if r.isOffline(db) || (!r.awaited && r.cluster.Budget.Level() < 0) {
		return catalog.CachedOnly
	}
	return r.catalogSince
}

// lateSince is the same for an earlier batch's execution, whose tables may have changed since.
func (d *delivery) lateSince() time.Time {
	return d.started.Add(-min(d.started.Sub(d.catalogSince), catalogLifetime))
}

// readCatalog brings the tables of a batch into the cache, many to a query.
func (d *delivery) readCatalog(ctx context.Context) {
	for _, event := range d.batch.Events {
		if event.Change != nil && event.Change.Kind >= capture.Emptied && !d.rereadAlone(ctx, event.Change) {
			d.cluster.Database(event.Change.Session.Database).Invalidate()
		}
	}
	inDebt := !d.awaited && d.cluster.Budget.Level() < 0
	wanted := wantedTables{}
	seen := map[*parsedText]bool{}
	for _, event := range d.batch.Events {
		if event.Statement == nil || (inDebt && event.Statement.Duration < worthReading) {
			continue
		}
		if text := d.read(event.Statement.Session, event.Statement.SQL); text.reason == "" && !seen[text] {
			seen[text] = true
			wanted.add(text.session.Database, sessionOf(text.session).Scope, text.shape)
		}
	}
	before := d.cluster.Budget.Spent()
	d.load(ctx, wanted, d.catalogSince)
	d.chargeRefresh(d.cluster.Budget.Spent() - before)
}

// rereadAlone reads the table of a TRUNCATE or an ANALYZE again, and reports whether its name
// means what it did, so that the rest of the cache may stay.
func (d *delivery) rereadAlone(ctx context.Context, change *capture.Change) bool {
	if change.Kind == capture.Redefined || d.isOffline(d.cluster.Database(change.Session.Database)) {
		return false
	}
	before := d.changedTable(ctx, change, catalog.CachedOnly)
	if before == nil || before.Children {
		return false
	}
	after := d.changedTable(ctx, change, d.started)
	return after != nil && after.OID == before.OID
}

func (d *delivery) chargeRefresh(spent time.Duration) {
	if saved := d.started.Add(-refreshSaving); d.nextRefresh.Before(saved) {
		d.nextRefresh = saved
	}
	earnedIn := min(spent.Seconds()/(refreshFraction*d.opts.Budget), maxCatalogAge.Seconds())
	d.nextRefresh = d.nextRefresh.Add(time.Duration(earnedIn * float64(time.Second)))
	if latest := d.started.Add(maxCatalogAge); d.nextRefresh.After(latest) {
		d.nextRefresh = latest
	}
}

// readTablesOf does the same for the turns that earlier batches left.
func (d *delivery) readTablesOf(ctx context.Context, turns []*turn) {
	wanted := wantedTables{}
	for _, t := range turns {
		if t.statement != nil || d.mustWait(t) {
			continue
		}
		if shape, err := d.shapes.get(t.observation.Query); err == nil {
			wanted.add(t.observation.Database, t.observation.Replay.Session.Scope, shape)
		}
	}
	d.load(ctx, wanted, d.lateSince())
}

// wantedTables holds names by the sessions in which they mean the same.
type wantedTables map[namespace][]parser.Name

type namespace struct {
	database string
	scope    catalog.Scope
}

func (w wantedTables) add(database string, scope catalog.Scope, shape *parser.Shape) {
	if len(shape.Relations) > 0 {
		key := namespace{database, scope}
		w[key] = append(w[key], shape.Relations...)
	}
}

// load leaves other errors than a lost connection to the statements that they concern.
func (r *resolver) load(ctx context.Context, wanted wantedTables, since time.Time) {
	for key, names := range wanted {
		db := r.cluster.Database(key.database)
		if r.isOffline(db) {
			continue
		}
		path, err := db.Path(ctx, key.scope, since)
		if err == nil {
			err = db.Load(ctx, path, names, since)
		}
		r.noteOffline(db, err)
	}
}
