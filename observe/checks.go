package observe

import (
	"context"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/parser"
)

// checkTables finds the cases in which the client's table is not the observer's.
func checkTables(statement *probe.Statement) skip.Reason {
	for _, table := range statement.Tables {
		switch {
		case table.System():
			return skip.SystemTable
		case table.Temporary:
			return skip.TemporaryTable
		}
	}
	return ""
}

// checkSourceTables goes by the tables that the server says the result came from: a function
// may have changed the path or made a temporary table behind our back.
func checkSourceTables(statement *probe.Statement, source *capture.Statement) skip.Reason {
	for _, oid := range source.SourceTables {
		if !slices.ContainsFunc(statement.Tables, func(t *catalog.Table) bool { return t.OID == oid }) {
			return skip.UnknownSession
		}
	}
	return ""
}

// checkRewriting finds the policies and rules that make the server run another statement.
func checkRewriting(statement *probe.Statement) skip.Reason {
	switch {
	case slices.ContainsFunc(statement.Tables, func(t *catalog.Table) bool { return t.RowSecurity }):
		return skip.RowSecurity
	case statement.Shape.Command != parser.Select && statement.Source(0).Rules:
		return skip.Rewritten
	default:
		return ""
	}
}

// checkCalls finds users' aggregates and set-returning functions, which the
// parser cannot tell from others.
func (r *resolver) checkCalls(ctx context.Context, statement *probe.Statement, returned int64) skip.Reason {
	shape := statement.Shape
	ungrouped := shape.Count.Meaning == parser.RowCount || shape.Count.Distinct
	for _, ref := range shape.AggregateNames {
		if _, column := statement.Column(ref); column == nil {
			return skip.Reason(parser.Aggregate)
		}
	}
	for _, name := range shape.Calls {
		function, err := statement.DB.Function(ctx, name.Name, r.since(statement.DB))
		switch {
		case err != nil:
			return r.catalogReason(statement.DB, err)
		case !function.Exists && returned == 1 && ungrouped:
			// It may be an aggregate that has been dropped since.
			return skip.UnclearCount
		case function.SetReturning:
			return skip.Reason(parser.SetReturning)
		case function.Aggregate && ungrouped:
			return skip.Reason(parser.Aggregate)
		}
	}
	// An aggregate of the top level leaves one row at most.
	if (ungrouped && returned <= 1) || shape.Count.Meaning == parser.CountStar {
		return r.checkInnerCalls(ctx, statement)
	}
	return ""
}

// checkInnerCalls finds the aggregates in subqueries that belong to the top level.
func (r *resolver) checkInnerCalls(ctx context.Context, statement *probe.Statement) skip.Reason {
	for _, call := range statement.Shape.InnerCalls {
		isInner := func(column string) bool {
			return slices.ContainsFunc(call.Relations, func(i int) bool { return statement.Tables[i].Column(column) != nil })
		}
		if slices.ContainsFunc(call.Columns, isInner) {
			continue
		}
		function, err := statement.DB.Function(ctx, call.Name.Name, r.since(statement.DB))
		if err != nil {
			return r.catalogReason(statement.DB, err)
		}
		if function.Aggregate {
			return skip.Reason(parser.Aggregate)
		}
	}
	return ""
}

// tableName is a table's name without its schema; empty, it stands for any.
type tableName struct{ database, name string }

// definedName returns the name whose meaning an event may have changed, if any.
func definedName(event capture.Event) (tableName, bool) {
	change := event.Change
	if change == nil || (change.Kind != capture.Emptied && (change.Kind != capture.Redefined || change.Table == "")) {
		return tableName{}, false
	}
	name, _ := value.DecoderFor(change.Session.ClientEncoding)(change.Table)
	return tableName{change.Session.Database, name}, true
}

// checkNames finds the names that DDL later in the batch may have pointed at
// another schema's table, unless the server said which table it read.
func (d *delivery) checkNames(statement *probe.Statement, source *capture.Statement) skip.Reason {
	if len(d.definedLater) == 0 {
		return ""
	}
	// One of the schemas is pg_catalog; one that was dropped is only in the setting.
	if len(statement.Path.Schemas) <= 2 && !strings.Contains(strings.TrimPrefix(statement.Session.SearchPath, `"$user",`), ",") {
		return ""
	}
	for i, name := range statement.Shape.Relations {
		defined := d.definedLater[tableName{statement.DB.Name, name.Name}] + d.definedLater[tableName{statement.DB.Name, ""}]
		if name.Schema == "" && defined > 0 && !slices.Contains(source.SourceTables, statement.Tables[i].OID) {
			return skip.NameChanged
		}
	}
	return ""
}
