package observe

import (
	"cmp"
	"context"

	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/parser"
)

// admit turns a relayed statement into a candidate. With a reason, its count means nothing: the
// candidate is then Uncounted, or nil if the statement cannot be tied to a user's tables.
func (d *delivery) admit(ctx context.Context, source *capture.Statement) (*candidate, skip.Reason) {
	text := d.read(source.Session, source.SQL)
	if text.reason != "" {
		return nil, text.reason
	}
	reason := uncountable(text.shape, source)
	if len(text.shape.Relations) == 0 || takesData(text.shape) {
		return nil, reason
	}
	statement, unresolved := d.resolve(ctx, text, reason == "")
	if unresolved == "" {
		unresolved = cmp.Or(checkSourceTables(statement, source), d.checkNames(statement, source))
	}
	if unresolved != "" {
		return nil, cmp.Or(reason, unresolved)
	}
	c := d.bind(ctx, execution{
		session: source.Session, sql: source.SQL, params: source.Params,
		start: source.Start, transactionStart: source.TransactionStart, duration: source.Duration, weight: source.Weight,
	}, text, statement)
	c.source, c.observation.Cancelled, c.observation.Steered = source, source.Cancelled, source.Rule != ""
	var rows int64
	var measure Measure
	if reason == "" {
		rows, measure, reason = d.count(ctx, statement, source)
	}
	if reason != "" {
		c.observation.Rows, c.observation.Unexplained = max(source.Rows, 0), reason
		return c, reason
	}
	c.setCount(rows, measure, d.Mask())
	c.observation.Unexplained = skip.LearnerPanic
	return c, ""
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
