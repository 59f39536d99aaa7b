package remedy

import (
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5/pgtype"
	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

// Expression is a computation on the columns of one table.
type Expression struct {
	// SQL has the constants that Text shows as $n. Deparsed is the server's spelling.
	SQL, Text, Deparsed string
	// SearchPath is set if SQL needs one.
	SearchPath string
	// From is the statement that has it, which must pass vetting before SQL is run.
	From *probe.Statement
}

// Risk is whether some row can make an expression raise an error. A query computes it only
// for the rows that pass its other conditions; ANALYZE and an index do so for any.
type Risk uint8

// The risks, from the least.
const (
	NeverFails Risk = iota
	// FailsOnOverflow takes a value at the edge of its type.
	FailsOnOverflow
	// FailsOnSomeData is a cast from text, a division, or a function that we do not know.
	FailsOnSomeData
)

// These give a result for every argument. Whatever is not listed may fail.
var (
	totalFunctions = []string{
		"lower", "upper", "initcap", "casefold", "btrim", "ltrim", "rtrim", "length", "char_length", "octet_length", "left", "right", "reverse",
		"md5", "ascii", "replace", "translate", "strpos", "position", "starts_with", "concat", "concat_ws", "array_to_string", "cardinality",
		"array_length", "date", "date_trunc", "date_part", "extract", "timezone", "to_char", "floor", "ceil", "round", "trunc", "sign", "host", "family",
		"jsonb_typeof", "jsonb_extract_path", "jsonb_extract_path_text", "to_tsvector", "setweight", "num_nulls", "num_nonnulls",
	}
	// partFunctions fail for no text, if their other arguments are constants that the query ran with.
	partFunctions  = []string{"substr", "substring", "split_part", "mod", "regexp_replace", "lpad", "rpad"}
	totalOperators = []string{"=", "<>", "<", "<=", ">", ">=", "->", "->>", "#>", "#>>", "||", "@>", "<@", "&&", "?", "?|", "?&", "&", "|", "BETWEEN"}
	// partOperators fail for no left side, if the right is a constant.
	partOperators = []string{"/", "%", "~", "~*", "!~", "!~*", "~~", "~~*", "!~~", "!~~*"}
	arithmetic    = []string{"+", "-", "*", "abs"}
	textTypes     = []string{"text", "varchar", "bpchar", "citext"}
)

// Risk judges the expression by its parse tree.
func (e Expression) Risk(table *facts.Table) (risk Risk) {
	tree, err := pg.Parse("SELECT " + e.SQL)
	if err != nil || len(tree.Stmts) != 1 {
		return FailsOnSomeData
	}
	parsetree.Walk(tree.Stmts[0].Stmt, func(m proto.Message) bool {
		switch m := m.(type) {
		case *pg.FuncCall:
			risk = max(risk, callRisk(parsetree.LastName(m.Funcname), m.Args, totalFunctions, partFunctions))
		case *pg.A_Expr:
			risk = max(risk, callRisk(parsetree.LastName(m.Name), []*pg.Node{m.Lexpr, m.Rexpr}, totalOperators, partOperators))
		case *pg.TypeCast:
			risk = max(risk, castRisk(m, table))
		case *pg.JsonFuncExpr, *pg.XmlExpr:
			risk = FailsOnSomeData
		}
		return true
	})
	return risk
}

func readsRow(node *pg.Node) (reads bool) {
	if node == nil {
		return false
	}
	parsetree.Walk(node, func(m proto.Message) bool {
		_, column := m.(*pg.ColumnRef)
		reads = reads || column
		return !reads
	})
	return reads
}

func callRisk(name string, args []*pg.Node, total, part []string) Risk {
	switch {
	case !slices.ContainsFunc(args, readsRow), slices.Contains(total, name):
		return NeverFails
	case slices.Contains(part, name) && !slices.ContainsFunc(args[1:], readsRow):
		return NeverFails
	case slices.Contains(arithmetic, name):
		return FailsOnOverflow
	}
	return FailsOnSomeData
}

func castRisk(cast *pg.TypeCast, table *facts.Table) Risk {
	to := parsetree.LastName(cast.TypeName.Names)
	if !readsRow(cast.Arg) || slices.Contains(textTypes, to) {
		return NeverFails
	}
	ref := cast.Arg.GetColumnRef()
	if ref == nil || table.Column(parsetree.LastName(ref.Fields)) == nil {
		return FailsOnSomeData
	}
	switch from := table.Column(parsetree.LastName(ref.Fields)).Type; {
	case from.Class().IsTime() && slices.Contains([]string{"date", "time", "timestamp", "timestamptz"}, to):
		return NeverFails
	case !slices.Contains([]uint32{pgtype.Int2OID, pgtype.Int4OID, pgtype.Int8OID, pgtype.Float4OID, pgtype.Float8OID, pgtype.NumericOID}, from.Base):
		return FailsOnSomeData
	case (to == "numeric" && len(cast.TypeName.Typmods) == 0) || to == "float8":
		return NeverFails
	}
	return FailsOnOverflow
}

func longKeyWarning(key string) string {
	return "A value of " + key + " longer than about 2,700 bytes does not fit the index: its INSERT or UPDATE fails."
}

// failureWarnings say what a row that is written later could break.
func failureWarnings(table *facts.Table, expressions []Expression, what string) (warnings []string) {
	for _, e := range expressions {
		warnings = append(warnings, when(e.Risk(table) > NeverFails, fmt.Sprintf("If %s raises an error for a later row, %s fails.", e.Text, what))...)
	}
	return warnings
}

// stable are common functions that no index may call, since they depend on settings.
var stable = []string{"to_char", "to_date", "to_number", "concat", "concat_ws", "format", "array_to_string", "to_json", "to_jsonb", "unaccent"}

// mayBeMutable looks for what makes an expression depend on TimeZone, DateStyle or the locale.
func (e Expression) mayBeMutable(table *facts.Table) bool {
	var zoned, timed, casts, namesZone bool
	scanner := sqlscan.New(e.SQL, sqlscan.Options{})
	for token := scanner.Next(); token.Kind != sqlscan.EOF; token = scanner.Next() {
		if token.IsAny(stable...) {
			return true
		}
		if column := table.Column(scanner.Value(token)); token.IsName() && column != nil {
			zoned = zoned || column.Type.Base == pgtype.TimestamptzOID
			timed = timed || column.Type.Class().IsTime()
		}
		namesZone = namesZone || (token.Is("at") && scanner.Peek().Is("time")) || (token.Is("timezone") && scanner.Peek().IsMark("("))
		if token.IsMark("::") {
			target := scanner.Peek()
			// A time is spelled, and text is read as one, by DateStyle.
			casts = casts || (timed && target.IsAny("text", "varchar", "timestamptz")) || (!timed && target.IsAny("date", "timestamp", "timestamptz"))
		}
	}
	return casts || (zoned && !namesZone)
}
