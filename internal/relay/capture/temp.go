package capture

import (
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

func (t *tap) createsInTemp(table tableName) bool {
	if table.schema != "" {
		return strings.HasPrefix(table.schema, "pg_temp")
	}
	return strings.HasPrefix(strings.TrimLeft(t.now.values[searchPath].text, `" `), "pg_temp")
}

func (t *tap) isTemp(table tableName) bool {
	if table.schema != "" {
		return strings.HasPrefix(table.schema, "pg_temp")
	}
	return t.now.hasTemp(table.name)
}

// mentionsTemp finds the views that are temporary without saying so.
func (t *tap) mentionsTemp(in sqlscan.Scanner) bool {
	for previous, token := (sqlscan.Token{}), in.Next(); token.Kind != sqlscan.EOF; previous, token = token, in.Next() {
		if token.IsName() && !previous.IsMark(".") && (token.Is("pg_temp") || t.now.hasTemp(in.Value(token))) {
			return true
		}
	}
	return false
}

func (s *state) hasTemp(name string) bool { return slices.Contains(s.session.TempTables, name) }

// addTemp notes a temporary table. One that is dropped on commit is like SET LOCAL.
func (t *tap) addTemp(name string, dropOnCommit bool) {
	if name == "" || t.now.hasTemp(name) {
		return
	}
	lasting := t.lasting
	if !dropOnCommit {
		lasting = t.withTemps(lasting, "", name)
	}
	t.enter(t.withTemps(t.now, "", name), lasting)
}

func (t *tap) dropTemp(name string) {
	t.enter(t.withTemps(t.now, name, ""), t.withTemps(t.lasting, name, ""))
}

func (t *tap) renameTemp(name, renamed string) {
	dropOnCommit := t.now.hasTemp(name) && !t.lasting.hasTemp(name)
	t.dropTemp(name)
	t.addTemp(renamed, dropOnCommit)
}

// withTemps returns a state with one name fewer or one more.
func (t *tap) withTemps(s *state, dropped, added string) *state {
	if s.values[tempTables].unknown {
		return s
	}
	var names strings.Builder
	for _, name := range append(slices.Clip(s.session.TempTables), added) {
		if name != dropped && name != "" {
			names.WriteString(name + "\x00")
		}
	}
	if names.Len() == 0 {
		return t.with(s, tempTables, value{})
	}
	return t.with(s, tempTables, valueOf(names.String()))
}
