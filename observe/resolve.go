package observe

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/tags"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
	"github.com/pgfeedback/pgfeedback/parser"
)

// execution is what the relay and a log both tell of a run of a statement. What its rows
// count is left to each of them.
type execution struct {
	session                 *capture.Session
	sql                     string
	params                  []capture.Param
	start, transactionStart time.Time
	duration                time.Duration
	weight                  uint32
}

// resolver ties the executions of one batch to the catalog. It does not need Observer.mu.
type resolver struct {
	*Observer
	started time.Time
	// awaited says that somebody waits for the batch, so the budget does not hold it back.
	awaited bool
	// catalogSince is how recent the catalog must be while there is budget.
	catalogSince time.Time
	// offline holds the databases that could not be reached during this batch, and dropped those that are gone.
	offline map[*catalog.Database]bool
	dropped map[string]bool
	texts   map[textKey]*parsedText
}

func (o *Observer) newResolver(awaited bool) resolver {
	now := time.Now()
	return resolver{
		Observer: o, started: now, awaited: awaited, catalogSince: now,
		offline: map[*catalog.Database]bool{}, dropped: map[string]bool{}, texts: map[textKey]*parsedText{},
	}
}

// observation has all that needs no catalog, and no count.
func (e execution) observation(text *parsedText, values []value.Value) Observation {
	return Observation{
		Time: e.start.UTC(), Database: text.session.Database, Query: text.shape.Text, Measure: Uncounted,
		Duration: e.duration, Weight: max(e.weight, 1), Application: text.session.Application, Tags: text.tags,
		Replay: Replay{
			Session: sessionOf(text.session), Values: values, Params: text.Params,
			TransactionAge: e.start.Sub(cmp.Or(e.transactionStart, e.start)),
		},
	}
}

// bind gives a resolved statement the values and settings of an execution.
func (r *resolver) bind(ctx context.Context, e execution, text *parsedText, statement *probe.Statement) *candidate {
	settings := settingsFor(statement, text.session)
	statement.Params = text.Params
	statement.Settings = probeSettings(settings)
	statement.Start = e.start
	statement.TransactionStart = cmp.Or(e.transactionStart, e.start)
	statement.Values = r.values(ctx, statement, e, text.Normalized)
	o := e.observation(text, statement.Values)
	o.Database, o.Tables, o.Shape = statement.DB.Name, statement.TableNames(), statement.ShapeID()
	o.Replay.Settings = settings
	return &candidate{statement: statement, observation: o}
}

// setCount makes the candidate one that the model can learn from.
func (c *candidate) setCount(rows int64, measure Measure, mask probe.Mask) {
	c.query = c.statement.Query(&c.evaluations, mask)
	c.observation.Rows, c.observation.Measure, c.observation.Shape = rows, measure, c.query.Shape
}

// parsedText is an execution's SQL and session, or the reason why they cannot be read.
type parsedText struct {
	parser.Normalized
	shape   *parser.Shape
	session *capture.Session
	tags    string
	reason  skip.Reason
}

// read parses an execution, once in a batch.
func (r *resolver) read(session *capture.Session, sql string) *parsedText {
	key := textKey{session, sql}
	if text := r.texts[key]; text != nil {
		return text
	}
	text := &parsedText{reason: skip.Encoding}
	sql, err := value.DecoderFor(session.ClientEncoding)(sql)
	if err == nil {
		text.session, err = decodeSession(session)
	}
	if err == nil {
		opts := parser.Options{BackslashQuotes: text.session.BackslashQuotes, MergeLists: true, HideKeys: r.opts.HideValues}
		text.Normalized, text.shape, err = r.shapes.of(sql, opts)
		text.reason = parseReason(err)
		text.tags = r.Storable(Observation{Tags: string(tags.Of(sql, sqlscan.Options{BackslashQuotes: opts.BackslashQuotes}))}).Tags
	}
	r.texts[key] = text
	return text
}

type textKey struct {
	session *capture.Session
	sql     string
}

// takesData reports a statement that only writes what the client sent.
func takesData(shape *parser.Shape) bool {
	return shape.Writes && shape.ReadOnly.Empty() && shape.Count.Why != parser.CurrentOf
}

// resolve finds a statement's tables. A missing one is worth a word only if a count is lost by it.
func (r *resolver) resolve(ctx context.Context, text *parsedText, counts bool) (*probe.Statement, skip.Reason) {
	if slices.ContainsFunc(text.shape.Relations, func(name parser.Name) bool { return isTemporary(name, text.session) }) {
		return nil, skip.TemporaryTable
	}
	db, session := r.cluster.Database(text.session.Database), sessionOf(text.session)
	statement, err := probe.Resolve(ctx, db, text.shape, session, r.since(db))
	if r.noteOffline(db, err) {
		// What is cached still names the tables.
		statement, err = probe.Resolve(ctx, db, text.shape, session, catalog.CachedOnly)
	}
	switch {
	case err == nil:
		return statement, checkTables(statement)
	case !counts && errors.Is(err, catalog.ErrNoTable):
		return nil, skip.UnknownTable
	default:
		return nil, r.catalogReason(db, err)
	}
}

func parseReason(err error) skip.Reason {
	switch {
	case err == nil:
		return ""
	case errors.Is(err, parser.ErrTooDeep):
		return skip.TooDeep
	case errors.Is(err, parser.ErrTooLarge):
		return skip.TooLarge
	case errors.Is(err, parser.ErrNotCounted):
		return skip.Write
	default:
		return skip.Unparsed
	}
}

// noteOffline reports whether err is a lost connection, and remembers it.
func (r *resolver) noteOffline(db *catalog.Database, err error) bool {
	lost, ok := errors.AsType[*catalog.ConnectError](err)
	if !ok || errors.Is(err, context.Canceled) {
		return ok
	}
	r.offline[db] = true
	if lost.NoDatabase() {
		// A client was just there, so it has been dropped.
		r.trouble.forget(db.Name)
		r.dropped[db.Name] = true
	} else {
		r.trouble.cannotConnect(lost, r.cluster.User())
	}
	return true
}

func (r *resolver) isOffline(db *catalog.Database) bool {
	return r.offline[db] || (!r.awaited && r.trouble.backingOff(db.Name, r.cluster.Loaded()))
}

func (r *resolver) catalogReason(db *catalog.Database, err error) skip.Reason {
	switch {
	case errors.Is(err, catalog.ErrNoTable):
		r.trouble.missingTable(db.Name, err)
		return skip.UnknownTable
	case r.noteOffline(db, err) || r.offline[db] || r.trouble.backingOff(db.Name, r.cluster.Loaded()):
		return skip.ObserverOffline
	case errors.Is(err, catalog.ErrNotCached):
		return skip.OverBudget
	default:
		r.trouble.catalogFailed(db.Name, err)
		return skip.CatalogFailed
	}
}
