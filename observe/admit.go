package observe

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"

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
	if reason := cmp.Or(checkTables(statement, source), d.checkCalls(ctx, statement)); reason != "" {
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

// checkTables finds the cases in which the client's table is not the observer's.
func checkTables(statement *probe.Statement, source *capture.Statement) skip.Reason {
	for _, table := range statement.Tables {
		switch {
		case table.System():
			return skip.SystemTable
		case table.Temporary:
			return skip.TemporaryTable
		case table.RowSecurity:
			return skip.RowSecurity
		case table.Rules && statement.Shape.Command != parser.Select:
			return skip.Rewritten
		}
	}
	// The server names the tables that the result came from; a function may have
	// changed the path or made a temporary table behind our back.
	for _, oid := range source.SourceTables {
		if !slices.ContainsFunc(statement.Tables, func(t *catalog.Table) bool { return t.OID == oid }) {
			return skip.UnknownSession
		}
	}
	return ""
}

// checkCalls finds users' aggregates and set-returning functions, which the
// parser cannot tell from others.
func (d *delivery) checkCalls(ctx context.Context, statement *probe.Statement) skip.Reason {
	for _, name := range statement.Shape.Calls {
		function, err := statement.DB.Function(ctx, name.Name, d.since(statement.DB))
		switch {
		case err != nil:
			return d.catalogReason(statement.DB, err)
		case function.SetReturning:
			return skip.Reason(parser.SetReturning)
		case function.Aggregate && statement.Shape.Count.Meaning == parser.RowCount:
			return skip.Reason(parser.Aggregate)
		}
	}
	return ""
}

// count reads the result's size, undoing LIMIT and OFFSET where that is exact.
func count(statement *probe.Statement, source *capture.Statement) (int64, Measure, skip.Reason) {
	shape := statement.Shape
	if shape.Count.Meaning == parser.CountStar {
		if source.Rows != 1 || shape.Count.Column >= len(source.FirstRow) {
			return 0, "", skip.UnclearCount
		}
		field := source.FirstRow[shape.Count.Column]
		rows, ok := value.Integer(field.Value, field.Binary)
		if !ok || rows < 0 {
			return 0, "", skip.UnclearCount
		}
		return rows, Exact, ""
	}
	limit, limitOK := wholeOperand(statement, shape.Limit, -1)
	offset, offsetOK := wholeOperand(statement, shape.Offset, 0)
	rows, cut := source.Rows+offset, source.Unfinished || limit >= 0 && source.Rows >= limit
	switch {
	case !limitOK || !offsetOK:
		return 0, "", skip.Reason(parser.UnclearLimit)
	case source.Rows == 0 && offset > 0:
		return 0, "", skip.EmptyOffset
	case source.Rows == 0 && cut:
		return 0, "", skip.UnclearCount
	case cut || mayBeSpared(statement):
		return rows, AtLeast, ""
	case shape.Count.Meaning == parser.GroupCount:
		return rows, Groups, ""
	default:
		return rows, Exact, ""
	}
}

// mayBeSpared reports an UPDATE or DELETE from whose count a trigger can keep rows.
func mayBeSpared(statement *probe.Statement) bool {
	return slices.ContainsFunc(statement.Tables, func(t *catalog.Table) bool {
		return statement.Shape.Command == parser.Update && t.BeforeUpdate || statement.Shape.Command == parser.Delete && t.BeforeDelete
	})
}

// wholeOperand reads a LIMIT or OFFSET; NULL is the same as none.
func wholeOperand(statement *probe.Statement, operand *parser.Operand, none int64) (int64, bool) {
	if operand == nil || operand.Keyword == "null" {
		return none, true
	}
	v := statement.Value(operand.Param)
	if v.Form == value.Null {
		return none, true
	}
	n, err := strconv.ParseInt(strings.TrimSpace(v.Text), 10, 64)
	return n, err == nil && n >= 0
}
