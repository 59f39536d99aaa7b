package parser

// Literal is a value that Normalize took out of the text.
type Literal struct {
	Kind LiteralKind
	// Value is a number as written, sign included, or a string with its quoting
	// and escapes removed.
	Value string
	// Items are the members of a List.
	Items []Literal
}

// LiteralKind tells the forms of a literal apart, since the server types them differently.
type LiteralKind uint8

// The kinds of literal.
const (
	Number LiteralKind = iota
	String
	// Bits is a bit string; Value starts with 'b' or 'x'.
	Bits
	// List is a whole IN list of literals, so that its length makes no new shape.
	List
)

// Normalized is a statement with its literals turned into parameters.
type Normalized struct {
	// Text has no comments, single spaces, and $n for each literal. Literals that
	// are structure, such as ordinals, type modifiers and JSON keys, stay.
	Text string
	// Params is the highest $n of the original; Literals[i] is $(Params+1+i).
	Params   int
	Literals []Literal
	// Origins is nil unless Options.MergeLists found a list. Then the parameters are
	// numbered anew, Params is their number, and Origins[n-1] says what $n stands for.
	Origins []Origin
}

// Shape is what all executions of a normalized statement have in common.
type Shape struct {
	Text    string
	Command Command
	Count   Count
	// Calls are the functions in the select list, GROUP BY and ORDER BY, outside
	// subqueries, other than window functions and the built-in aggregates. Count
	// holds only if the catalog knows none as an aggregate or as set-returning.
	Calls []Name
	// AggregateNames are the references in the select list such as t.count. Where
	// t has no such column, the server calls count(t), and Count does not hold.
	AggregateNames []Column
	// InnerCalls may be aggregates too, and leave one row.
	InnerCalls []InnerCall

	// Relations are all the table names that the statement mentions, in
	// subqueries too, but not the names of its CTEs.
	Relations []Name
	// From are the relations that the top level reads directly. The top level of
	// SELECT count(*) FROM (query) is that query, if its rows are those that match.
	From []Source
	// Plain says that the top level is From, inner-joined and filtered by
	// Conjuncts, and nothing else: no outer join, derived table, CTE, function
	// in FROM, column alias list, NATURAL join or set operation.
	Plain bool
	// Conjuncts are the ANDed terms of WHERE and of the inner joins' conditions.
	Conjuncts []Conjunct
	// Groups are the keys of GROUP BY or DISTINCT.
	Groups []Expression
	// Limit and Offset are nil when absent. Under CountStar they limit the rows counted.
	Limit, Offset *Operand

	// Probe is a SELECT whose planned row count is the planner's estimate of what
	// Count measures: no LIMIT, OFFSET, ORDER BY, locking, DML or select list.
	Probe Template
	// ProbeUses is what planning Probe may call.
	ProbeUses Uses
	// Whole is the statement itself if it is a SELECT that neither writes nor
	// locks, else empty; WholeUses is what planning it may call.
	Whole     Template
	WholeUses Uses
	// ReadOnly does the statement's reading and nothing else: locking clauses are dropped,
	// and a write is the SELECT that finds its rows. What depends on the rows that an INSERT
	// or a MERGE returns is left out. It is empty if there is no such form.
	ReadOnly     Template
	ReadOnlyUses Uses
	// Original is the statement as it is, with its locks and writes.
	Original     Template
	OriginalUses Uses
	// Locks and Writes say what ReadOnly leaves out. Either rules out a parallel plan.
	Locks, Writes bool
}

// Command is the kind of a statement.
type Command uint8

// The commands that have a shape.
const (
	Select Command = iota
	Update
	Delete
	// Insert and Merge have one only if they take their rows from a table.
	Insert
	Merge
)

// Count says what the number that comes back from an execution measures.
type Count struct {
	Meaning Meaning
	// Column is the position, from 0, of count(*) in the result row. Where the
	// select list has a * before it, Meaning is Nothing.
	Column int
	// Distinct says that the groups are those of DISTINCT.
	Distinct bool
	// Why explains Nothing.
	Why Why
}

// Meaning is the relation between an execution's result and its predicates.
type Meaning uint8

// The meanings of a count.
const (
	// Nothing can be learned.
	Nothing Meaning = iota
	// RowCount means that the rows returned or changed are the rows that match.
	RowCount
	// CountStar means that a field of the only row is the number that match.
	CountStar
	// GroupCount means that the rows returned are the groups among those that match.
	GroupCount
)

// Why names the construct that makes a count meaningless.
type Why string

// The constructs from which nothing is learned.
const (
	NoTable       Why = "no_table"
	Aggregate     Why = "aggregate"
	Having        Why = "having"
	SetReturning  Why = "set_returning_function"
	DistinctOn    Why = "distinct_on"
	TableSample   Why = "tablesample"
	SkipLocked    Why = "skip_locked"
	GroupingSets  Why = "grouping_sets"
	ModifyingCTE  Why = "modifying_cte"
	CurrentOf     Why = "current_of"
	UnclearLimit  Why = "unclear_limit"
	UnclearSyntax Why = "unclear_syntax"
	// Write is an INSERT or a MERGE, whose count is not that of its query.
	Write Why = "write"
)

// Name is a possibly qualified name, folded and truncated as the server would.
type Name struct{ Schema, Name string }

// Source is a relation in FROM.
type Source struct {
	// Relation indexes Shape.Relations.
	Relation int
	// Alias is how the statement refers to it: the alias, or else the name.
	Alias string
	Only  bool
	// Nullable says that an outer join may extend it with NULLs.
	Nullable bool
}

// Column is a reference to a column of the top level.
type Column struct {
	// Source indexes Shape.From; it is Unqualified when only the catalog can tell.
	Source int
	Name   string
}

// Unqualified is the Source of a column written without its table.
const Unqualified = -1

// Conjunct is one ANDed term. At most one of Predicate and Join is set.
type Conjunct struct {
	SQL Template
	// Columns are the column references in it, outside subqueries.
	Columns []Column
	// Subquery says that the term holds one.
	Subquery bool
	// Predicate is set when the term compares a bare column with constants.
	Predicate *Predicate
	// Join is set when the term equates two bare columns.
	Join *Join
	// Expressions are the operands of comparisons in the term that compute on
	// columns, such as lower(name): what statistics could be made for.
	Expressions []Expression

	uncast *uncastTerm
}

// Join is an equality of two columns.
type Join struct{ Left, Right Column }

// Expression is a computation on columns, or a bare column.
type Expression struct {
	// SQL refers to columns as the statement does; Bare leaves their tables out.
	SQL, Bare Template
	Columns   []Column
	// IsColumn says that the expression is Columns[0] and nothing more.
	IsColumn bool
	// Alias is set if GROUP BY names the expression by it. A table's column of
	// that name takes precedence.
	Alias string
}

// Predicate compares a column with constants, the column on the left.
type Predicate struct {
	Column   Column
	Op       Op
	Operands []Operand
}

// Op is the comparison of a Predicate.
type Op string

// The comparisons. A bare boolean column, its negation and IS TRUE or IS FALSE
// are Equal to a constant.
const (
	Equal        Op = "="
	NotEqual     Op = "<>"
	Less         Op = "<"
	LessEqual    Op = "<="
	Greater      Op = ">"
	GreaterEqual Op = ">="
	Between      Op = "between"
	// In and NotIn have an operand an item, or one for a List literal.
	In    Op = "in"
	NotIn Op = "not in"
	// Any is "= ANY" and NotAll is "<> ALL"; their operand is an array.
	Any       Op = "= any"
	NotAll    Op = "<> all"
	IsNull    Op = "is null"
	IsNotNull Op = "is not null"
	// Like has the default escape; only the value tells if it is a prefix.
	Like Op = "like"
)

// Operand is an expression without columns, aggregates or subqueries.
type Operand struct {
	SQL Template
	// Param is n if the operand is $n, bare or under the one cast in Cast; else 0.
	Param int
	// Cast is the type's internal name ("int4", "timestamptz", "text[]"), without
	// pg_catalog. A cast with a type modifier leaves Param 0.
	Cast Name
	// Keyword is "true", "false" or "null" if the operand is just that.
	Keyword string
}

// Uses lists the names through which planning a statement could run code.
type Uses struct {
	Functions []Name
	// Operators include those that syntax implies, such as = for IN and CASE.
	Operators []Name
	Types     []Name
	// Fields are the last parts of qualified column references and field
	// selections, any of which may be a function call in disguise.
	Fields []string
	// Session says that the statement reads session state, such as current_user.
	Session bool
}
