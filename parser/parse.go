package parser

import (
	"fmt"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

// Parse returns the shape of a statement, normalizing it first if it has
// literals. A shape whose count means Nothing has no Probe.
func Parse(normalizedText string) (*Shape, error) {
	normalized, err := Normalize(normalizedText, Options{})
	if err != nil {
		return nil, err
	}
	tree, err := parseTree(normalized.Text)
	if err != nil {
		return nil, err
	}
	b := builder{deparser: deparser{version: tree.Version}, shape: &Shape{Text: normalized.Text}}
	if normalized.Text == normalizedText {
		b.shape.Text = normalizedText // share the caller's copy
	}
	if err := b.build(tree.Stmts[0].Stmt); err != nil {
		return nil, err
	}
	return b.shape, nil
}

func parseTree(text string) (*pg.ParseResult, error) {
	// Utility statements are turned away first: without their literals they do not parse.
	in := sqlscan.New(text, sqlscan.Options{})
	if first := in.Next(); !first.IsMark("(") && !first.IsAny("select", "with", "table", "values", "update", "delete", "insert", "merge") {
		return nil, ErrNotCounted
	}
	for token := in.Next(); token.Kind != sqlscan.EOF; token = in.Next() {
		if token.IsMark(";") {
			return nil, ErrNotCounted
		}
	}
	if err := checkBounds(text); err != nil {
		return nil, err
	}
	tree, err := pg.Parse(text)
	if err != nil {
		tree, err = pg.Parse(withConstantMarks(text))
	}
	if err != nil {
		return nil, fmt.Errorf("parse statement: %w", err)
	}
	return tree, nil
}

// builder fills a Shape from a statement's tree.
type builder struct {
	deparser
	shape *Shape
	// aliases maps the names in FROM to indexes into shape.From, or to opaque.
	aliases map[string]int
	// merged maps a column of JOIN … USING to the source that stands for it.
	merged map[string]int
	// terms are the conditions found so far.
	terms []*pg.Node
}

func (b *builder) build(statement *pg.Node) error {
	if selectsInto(statement) {
		return ErrNotCounted
	}
	r := rewrite(statement)
	b.shape.Relations = r.relations
	b.shape.Locks = r.locks
	b.shape.Writes = r.writes
	if !r.usesCursor {
		b.buildWhole(statement)
	}
	if r.locks {
		dropLocks(statement)
	}
	var probe *pg.SelectStmt
	switch s := statement.Node.(type) {
	case *pg.Node_SelectStmt:
		probe = b.buildSelect(s.SelectStmt)
	case *pg.Node_UpdateStmt:
		u := s.UpdateStmt
		probe = b.buildWrite(Update, u.WithClause, u.Relation, u.FromClause, u.WhereClause)
	case *pg.Node_DeleteStmt:
		d := s.DeleteStmt
		probe = b.buildWrite(Delete, d.WithClause, d.Relation, d.UsingClause, d.WhereClause)
	case *pg.Node_InsertStmt:
		return b.buildCopying(Insert, hasRelation(s.InsertStmt.WithClause) || hasRelation(s.InsertStmt.SelectStmt))
	case *pg.Node_MergeStmt:
		return b.buildCopying(Merge, hasRelation(s.MergeStmt.WithClause) || hasRelation(s.MergeStmt.SourceRelation))
	default:
		return ErrNotCounted
	}
	switch {
	case r.why != "":
		b.learnNothing(r.why)
	case !hasRelation(probe):
		b.learnNothing(NoTable)
	case b.shape.Count.Meaning != Nothing:
		b.shape.Probe, b.shape.ProbeUses = b.statement(probe), usesOf(probe)
	}
	return b.err
}

func selectsInto(statement *pg.Node) bool {
	query := statement.GetSelectStmt()
	for query.GetLarg() != nil {
		query = query.Larg
	}
	return query.GetIntoClause() != nil
}

// buildWhole fills the forms of the whole statement.
func (b *builder) buildWhole(statement *pg.Node) {
	s := b.shape
	s.Original = templateOf(b.sql(statement))
	s.OriginalUses = usesOf(statement)
	if !s.Locks && !s.Writes {
		s.Whole, s.WholeUses = s.Original, s.OriginalUses
		s.ReadOnly, s.ReadOnlyUses = s.Original, s.OriginalUses
	} else if query := readOnly(proto.CloneOf(statement)); query != nil {
		s.ReadOnly, s.ReadOnlyUses = b.statement(query), usesOf(query)
	}
}

// buildCopying describes INSERT and MERGE. Rows that come from the client are data, and no query.
func (b *builder) buildCopying(command Command, readsTable bool) error {
	if !readsTable || b.shape.ReadOnly.Empty() {
		return ErrNotCounted
	}
	b.shape.Command = command
	b.learnNothing(Write)
	return b.err
}

func (b *builder) learnNothing(why Why) { b.shape.Count = Count{Meaning: Nothing, Why: why} }

func (b *builder) buildSelect(query *pg.SelectStmt) (probe *pg.SelectStmt) {
	b.shape.Count, b.shape.Calls = countOf(query)
	limited := b.shape.Count.Meaning != CountStar
	if inner := countedQuery(query); inner != nil && !limited {
		query, limited = inner, true
	}
	b.shape.Plain = query.WithClause == nil && len(query.FromClause) > 0
	b.readTopLevel(query.FromClause, query.WhereClause)
	b.shape.AggregateNames = b.aggregateNames(query.TargetList)
	if limited {
		b.findInnerCalls(query)
	}
	if limited {
		b.shape.Limit, b.shape.Offset = b.limit(query.LimitCount), b.limit(query.LimitOffset)
	}
	if query.Larg != nil || query.ValuesLists != nil {
		query.SortClause, query.LimitCount, query.LimitOffset = nil, nil, nil
		query.LimitOption = pg.LimitOption_LIMIT_OPTION_DEFAULT
		return query
	}
	probe = selectOf(integerNode(1), query.FromClause, query.WhereClause)
	probe.WithClause = query.WithClause
	if b.shape.Count.Meaning == GroupCount {
		b.group(query, probe)
	}
	return probe
}

func (b *builder) limit(node *pg.Node) *Operand {
	if node == nil || node.GetAConst().GetIsnull() {
		return nil
	}
	if !isConstant(node) {
		b.learnNothing(UnclearLimit)
		return nil
	}
	return new(b.operandOf(node))
}

// buildWrite describes UPDATE and DELETE. They count a target row once, however
// many rows of the other tables match it.
func (b *builder) buildWrite(command Command, with *pg.WithClause, table *pg.RangeVar, others []*pg.Node, where *pg.Node) (probe *pg.SelectStmt) {
	b.shape.Command, b.shape.Count = command, Count{Meaning: RowCount}
	b.shape.Plain = with == nil && len(others) == 0
	target := tableNode(table)
	if where.GetCurrentOfExpr() != nil {
		where = nil
	}
	b.readTopLevel(append([]*pg.Node{target}, others...), where)
	if len(others) > 0 {
		where = &pg.Node{Node: &pg.Node_SubLink{SubLink: &pg.SubLink{
			SubLinkType: pg.SubLinkType_EXISTS_SUBLINK,
			Subselect:   selectNode(selectOf(integerNode(1), others, where)),
		}}}
	}
	probe = selectOf(integerNode(1), []*pg.Node{target}, where)
	probe.WithClause = with
	return probe
}
