package observe

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/capture"
	"github.com/pgfeedback/pgfeedback/internal/catalog"
	"github.com/pgfeedback/pgfeedback/internal/probe"
	"github.com/pgfeedback/pgfeedback/internal/skip"
	"github.com/pgfeedback/pgfeedback/internal/value"
	"github.com/pgfeedback/pgfeedback/parser"
)

// admit works out what an execution's count means, or why nobody can say.
func (d *delivery) admit(ctx context.Context, source *capture.Statement) (*candidate, skip.Reason) {
	session := source.Session
	sql, err := value.DecoderFor(session.ClientEncoding)(source.SQL)
	if err == nil {
		session, err = decodeNames(session)
	}
	if err != nil {
		return nil, skip.Encoding
	}
	normalized, shape, err := d.shapes.of(sql, parser.Options{BackslashQuotes: session.BackslashQuotes})
	if err != nil {
		return nil, parseReason(err)
	}
	if shape.Count.Meaning == parser.Nothing {
		return nil, skip.Reason(shape.Count.Why)
	}
	if slices.ContainsFunc(shape.Relations, func(name parser.Name) bool { return isTemporary(name, session) }) {
		return nil, skip.TemporaryTable
	}
	db := d.cluster.Database(session.Database)
	statement, err := probe.Resolve(ctx, db, shape, sessionOf(session), d.since(db))
	if err != nil {
		if d.noteOffline(db, err) {
			// What is cached still names the tables.
			statement, err = probe.Resolve(ctx, db, shape, sessionOf(session), catalog.CachedOnly)
		}
		if err != nil {
			return nil, d.catalogReason(db, err)
		}
	}
	if reason := cmp.Or(checkTables(statement, source), d.checkNames(statement, source), d.checkCalls(ctx, statement)); reason != "" {
		return nil, reason
	}
	statement.Start, statement.TransactionStart = source.Start, source.TransactionStart
	if statement.TransactionStart.IsZero() {
		statement.TransactionStart = source.Start
	}
	statement.Values = d.values(ctx, statement, source, normalized)
	rows, measure, reason := count(statement, source)
	if reason != "" {
		return nil, reason
	}
	c := &candidate{source: source, statement: statement}
	c.query = statement.Query(&c.evaluations, d.Mask())
	c.observation = Observation{
		Time: source.Start.UTC(), Database: db.Name, Shape: c.query.Shape, Query: shape.Text, Tables: statement.TableNames(),
		Rows: rows, Measure: measure, Duration: source.Duration, Weight: max(source.Weight, 1),
		Unexplained: skip.LearnerPanic,
		Replay: Replay{
			Session: statement.Session, Values: statement.Values, Params: normalized.Params,
			TransactionAge: source.Start.Sub(statement.TransactionStart),
		},
	}
	return c, ""
}

// decodeNames returns the session with the names that its client set in UTF-8.
func decodeNames(s *capture.Session) (*capture.Session, error) {
	if s.ClientEncoding == "UTF8" {
		return s, nil
	}
	var failure error
	decode := func(name string) string {
		name, err := value.DecoderFor(s.ClientEncoding)(name)
		failure = cmp.Or(failure, err)
		return name
	}
	decoded := *s
	decoded.Role, decoded.SearchPath, decoded.TempTables = decode(s.Role), decode(s.SearchPath), nil
	for _, name := range s.TempTables {
		decoded.TempTables = append(decoded.TempTables, decode(name))
	}
	return &decoded, failure
}

func sessionOf(s *capture.Session) probe.Session {
	return probe.Session{
		Scope:    catalog.Scope{User: s.User, Role: s.Role, SearchPath: s.SearchPath, SearchPathSet: s.SearchPathSet},
		TimeZone: s.TimeZone, DateStyle: s.DateStyle, IntervalStyle: s.IntervalStyle,
	}
}

func parseReason(err error) skip.Reason {
	switch {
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

func isTemporary(name parser.Name, session *capture.Session) bool {
	return name.Schema == "pg_temp" || name.Schema == "" && slices.Contains(session.TempTables, name.Name)
}

// noteOffline reports whether err is a lost connection, and remembers it.
func (d *delivery) noteOffline(db *catalog.Database, err error) bool {
	lost, ok := errors.AsType[*catalog.ConnectError](err)
	if ok && !errors.Is(err, context.Canceled) {
		d.offline[db] = true
		d.trouble.cannotConnect(lost, d.cluster.User())
	}
	return ok
}

func (d *delivery) catalogReason(db *catalog.Database, err error) skip.Reason {
	switch {
	case errors.Is(err, catalog.ErrNoTable):
		d.trouble.missingTable(db.Name, err)
		return skip.UnknownTable
	case d.noteOffline(db, err) || d.offline[db] || d.trouble.backingOff(db.Name):
		return skip.ObserverOffline
	case errors.Is(err, catalog.ErrNotCached):
		return skip.OverBudget
	default:
		d.trouble.catalogFailed(db.Name, err)
		return skip.CatalogFailed
	}
}
