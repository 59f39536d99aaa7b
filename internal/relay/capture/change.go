package capture

import (
	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

type tableName struct{ schema, name string }

// readTable reads [IF [NOT] EXISTS] [ONLY] [[database.]schema.]name [*].
func (t *tap) readTable(in *sqlscan.Scanner) (table tableName) {
	_ = in.Accept("if", "exists") || in.Accept("if", "not", "exists")
	parenthesized := in.Accept("only") && in.AcceptMark("(")
	for more := true; more && in.Peek().IsName(); more = in.AcceptMark(".") {
		table = tableName{schema: table.name, name: t.name(in.Next())}
	}
	_ = (parenthesized && in.AcceptMark(")")) || in.AcceptMark("*")
	return table
}

// record notes a change, to be published if the transaction commits. Nobody
// else sees a temporary table, so its changes are none.
func (t *tap) record(kind ChangeKind, table tableName, rows int64) {
	if !t.isTemp(table) {
		t.addPending(Change{Session: t.now.session, Kind: kind, Schema: table.schema, Table: table.name, Rows: rows, Statements: 1})
	}
}

// recordWrite notes the INSERT, UPDATE, DELETE or MERGE at the start of text.
func (t *tap) recordWrite(v verb, text string, rows int64) {
	in := t.scan(text)
	if in.Next(); v != updateVerb {
		in.Next() // INTO or FROM
	}
	table, kind := t.readTable(&in), Updated
	switch {
	case v == insertVerb:
		kind = Inserted
	case v == deleteVerb:
		kind = Deleted
	case table.name == "pg_settings":
		t.applyCall([]string{t.selectedSetting(text), "", "false"}, nil, false)
		return
	}
	t.record(kind, table, rows)
}

// recordCTEs notes the writes in a WITH clause. Their row counts are never told.
func (t *tap) recordCTEs(text string) {
	in := t.scan(text)
	var previous, earlier sqlscan.Token
	var buffer sqlscan.KeywordBuffer
	depth := 0
	for token := in.Next(); token.Kind != sqlscan.EOF; earlier, previous, token = previous, token, in.Next() {
		switch v := verbOf(token.Keyword(&buffer)); {
		case token.IsMark("("):
			depth++
		case token.IsMark(")"):
			depth--
		case v > selectVerb && depth > 0 && startsCTE(earlier, previous):
			t.recordWrite(v, text[token.Start:], 0)
		}
	}
}

// define follows DDL and maintenance; in is past the first word.
func (t *tap) define(first string, in *sqlscan.Scanner) {
	switch first {
	case "create":
		t.create(in)
	case "drop":
		t.drop(in)
	case "alter":
		t.alter(in)
	case "truncate":
		in.Accept("table")
		t.recordEach(Emptied, in)
	case "refresh":
		in.Accept("materialized", "view")
		in.Accept("concurrently")
		t.recordEach(Emptied, in)
	case "analyze", "analyse", "vacuum":
		items(in)
		for in.Peek().IsAny("full", "freeze", "verbose", "analyze", "analyse") {
			in.Next()
		}
		t.recordEach(Analyzed, in)
	case "do":
		for token := in.Next(); token.Kind != sqlscan.EOF; token = in.Next() {
			if token.Kind == sqlscan.String {
				t.followBlock(in.Value(token))
			}
		}
		fallthrough
	case "call":
		t.spoilCursors()
		fallthrough
	case "grant", "revoke", "import", "reassign":
		t.record(Redefined, tableName{}, 0)
	}
}

// recordEach reads a list of tables, each perhaps with columns.
func (t *tap) recordEach(kind ChangeKind, in *sqlscan.Scanner) {
	for more := true; more; more = in.AcceptMark(",") {
		t.record(kind, t.readTable(in), 0)
		items(in)
	}
}

func acceptRelationKind(in *sqlscan.Scanner) bool {
	return in.Accept("table") || in.Accept("view") || in.Accept("materialized", "view") || in.Accept("foreign", "table")
}

// readCreated reads what follows CREATE, up to the table that it concerns.
func (t *tap) readCreated(in *sqlscan.Scanner) (table tableName, temporary, isView bool) {
	in.Accept("or", "replace")
	for in.Peek().IsAny("global", "local", "temp", "temporary", "unlogged", "recursive", "unique") {
		temporary = in.Next().IsAny("temp", "temporary") || temporary
	}
	switch isView = in.Peek().Is("view"); {
	case acceptRelationKind(in) || (temporary && in.Accept("sequence")):
		table = t.readTable(in)
		return table, temporary || t.createsInTemp(table), isView
	case in.Peek().IsAny("index", "policy", "trigger"):
		skipTo(in, "on")
	case in.Accept("statistics"):
		skipTo(in, "from")
	case in.Accept("aggregate") || in.Accept("function"):
		// Until the commit, the observer cannot tell what a call of it does to a count.
		t.addPrivate(t.readTable(in).name)
		return tableName{}, false, false
	default:
		return tableName{}, false, false
	}
	return t.readTable(in), false, false
}

func (t *tap) create(in *sqlscan.Scanner) {
	table, temporary, isView := t.readCreated(in)
	if !temporary && (!isView || !t.mentionsTemp(*in)) {
		t.record(Redefined, table, 0)
		return
	}
	t.addTemp(table.name, skipTo(in, "commit", "as").Is("commit") && in.Accept("drop"))
}

// selectInto follows SELECT … INTO [TEMP] [TABLE] name; in is past INTO.
func (t *tap) selectInto(in *sqlscan.Scanner) {
	temporary := false
	for in.Peek().IsAny("global", "local", "temp", "temporary", "unlogged", "table") {
		temporary = in.Next().IsAny("temp", "temporary") || temporary
	}
	if table := t.readTable(in); temporary || t.createsInTemp(table) {
		t.addTemp(table.name, false)
	} else {
		t.record(Redefined, table, 0)
	}
}

// kindOfOther classifies the DROP or ALTER of what is not a relation.
func kindOfOther(object sqlscan.Token) ChangeKind {
	if object.IsAny("schema", "owned") {
		return Emptied
	}
	return Redefined
}

func (t *tap) drop(in *sqlscan.Scanner) {
	kind := Emptied
	if in.Peek().Is("view") {
		kind = Redefined
	}
	if !acceptRelationKind(in) {
		t.record(kindOfOther(in.Peek()), tableName{}, 0)
		return
	}
	for more := true; more; more = in.AcceptMark(",") {
		table := t.readTable(in)
		if t.record(kind, table, 0); t.isTemp(table) {
			t.dropTemp(table.name)
		}
	}
}

func (t *tap) alter(in *sqlscan.Scanner) {
	if !acceptRelationKind(in) || in.Accept("all", "in") {
		t.record(kindOfOther(in.Peek()), tableName{}, 0)
		return
	}
	table := t.readTable(in)
	if t.record(Redefined, table, 0); !in.Accept("rename", "to") {
		return
	}
	if renamed := t.name(in.Next()); t.isTemp(table) {
		t.renameTemp(table.name, renamed)
	} else {
		// Earlier counts under the new name were another table's.
		t.record(Emptied, tableName{table.schema, renamed}, 0)
	}
}
