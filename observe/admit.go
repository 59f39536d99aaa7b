package observe

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/parser"
)

// admit turns an execution into a candidate. With a reason, its count means nothing: the candidate
// is then Uncounted, or nil if the execution cannot be tied to a user's tables.
func (d *delivery) admit(ctx context.Context, source *capture.Statement) (*candidate, skip.Reason) {
	text := d.read(source)
	if text.reason != "" {
		return nil, text.reason
	}
	shape, reason := text.shape, uncountable(text.shape, source)
	if len(shape.Relations) == 0 || takesData(shape) {
		return nil, reason
	}
	statement, unresolved := d.resolve(ctx, text, reason == "")
	if unresolved == "" {
		unresolved = cmp.Or(checkTables(statement, source), d.checkNames(statement, source))
	}
	if unresolved != "" {
		return nil, cmp.Or(reason, unresolved)
	}
	settings := settingsFor(statement, text.session)
	statement.Params = text.Params
	statement.Settings = probeSettings(settings)
	statement.Start = source.Start
	statement.TransactionStart = cmp.Or(source.TransactionStart, source.Start)
	statement.Values = d.values(ctx, statement, source, text.Normalized)
	c := &candidate{source: source, statement: statement, observation: Observation{
		Time: source.Start.UTC(), Database: statement.DB.Name, Query: shape.Text, Tables: statement.TableNames(),
		Duration: source.Duration, Cancelled: source.Cancelled, Weight: max(source.Weight, 1), Application: text.session.Application,
		Replay: Replay{
			Session: statement.Session, Values: statement.Values, Params: text.Params,
			TransactionAge: source.Start.Sub(statement.TransactionStart), Settings: settings,
		},
	}}
	o := &c.observation
	if reason == "" {
		o.Rows, o.Measure, reason = d.count(ctx, statement, source)
	}
	if reason != "" {
		o.Shape, o.Rows, o.Measure, o.Unexplained = statement.ShapeID(), max(source.Rows, 0), Uncounted, reason
		return c, reason
	}
	c.query = statement.Query(&c.evaluations, d.Mask())
	o.Shape, o.Unexplained = c.query.Shape, skip.LearnerPanic
	return c, ""
}

// parsedText is an execution's SQL and session, or the reason why they cannot be read.
type parsedText struct {
	parser.Normalized
	shape   *parser.Shape
	session *capture.Session
	reason  skip.Reason
}

// read parses an execution, once in a delivery.
func (d *delivery) read(source *capture.Statement) *parsedText {
	key := textKey{source.Session, source.SQL}
	if text := d.texts[key]; text != nil {
		return text
	}
	text := &parsedText{reason: skip.Encoding}
	sql, err := value.DecoderFor(source.Session.ClientEncoding)(source.SQL)
	if err == nil {
		text.session, err = decodeSession(source.Session)
	}
	if err == nil {
		opts := parser.Options{BackslashQuotes: text.session.BackslashQuotes, MergeLists: true, HideKeys: d.opts.HideValues}
		text.Normalized, text.shape, err = d.shapes.of(sql, opts)
		text.reason = parseReason(err)
	}
	d.texts[key] = text
	return text
}

type textKey struct {
	session *capture.Session
	sql     string
}

// uncountable returns what rules out a count before the catalog is asked.
func uncountable(shape *parser.Shape, source *capture.Statement) skip.Reason {
	switch {
	case source.Cancelled:
		return skip.Failed
	case source.Skipped:
		return skip.Write
	default:
		return skip.Reason(shape.Count.Why)
	}
}

// takesData reports a statement that only writes what the client sent.
func takesData(shape *parser.Shape) bool {
	return shape.Writes && shape.ReadOnly.Empty() && shape.Count.Why != parser.CurrentOf
}

// resolve finds a statement's tables. A missing one is worth a word only if a count is lost by it.
func (d *delivery) resolve(ctx context.Context, text *parsedText, counts bool) (*probe.Statement, skip.Reason) {
	if slices.ContainsFunc(text.shape.Relations, func(name parser.Name) bool { return isTemporary(name, text.session) }) {
		return nil, skip.TemporaryTable
	}
	db, session := d.cluster.Database(text.session.Database), sessionOf(text.session)
	statement, err := probe.Resolve(ctx, db, text.shape, session, d.since(db))
	if d.noteOffline(db, err) {
		// What is cached still names the tables.
		statement, err = probe.Resolve(ctx, db, text.shape, session, catalog.CachedOnly)
	}
	switch {
	case err == nil:
		return statement, ""
	case !counts && errors.Is(err, catalog.ErrNoTable):
		return nil, skip.UnknownTable
	default:
		return nil, d.catalogReason(db, err)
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
func (d *delivery) noteOffline(db *catalog.Database, err error) bool {
	lost, ok := errors.AsType[*catalog.ConnectError](err)
	if !ok || errors.Is(err, context.Canceled) {
		return ok
	}
	d.offline[db] = true
	if lost.NoDatabase() {
		// A client was just there, so it has been dropped.
		d.trouble.forget(db.Name)
		d.backlog.remove(func(t *turn) bool { return t.observation.Database == db.Name })
	} else {
		d.trouble.cannotConnect(lost, d.cluster.User())
	}
	return true
}

func (d *delivery) isOffline(db *catalog.Database) bool {
	return d.offline[db] || (!d.batch.Awaited && d.trouble.backingOff(db.Name, d.cluster.Loaded()))
}

func (d *delivery) catalogReason(db *catalog.Database, err error) skip.Reason {
	switch {
	case errors.Is(err, catalog.ErrNoTable):
		d.trouble.missingTable(db.Name, err)
		return skip.UnknownTable
	case d.noteOffline(db, err) || d.offline[db] || d.trouble.backingOff(db.Name, d.cluster.Loaded()):
		return skip.ObserverOffline
	case errors.Is(err, catalog.ErrNotCached):
		return skip.OverBudget
	default:
		d.trouble.catalogFailed(db.Name, err)
		return skip.CatalogFailed
	}
}
