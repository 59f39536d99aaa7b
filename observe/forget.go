package observe

import (
	"errors"
	"slices"
	"strings"
)

// Selection names a database, or one table of it.
type Selection struct {
	Database string
	// Table is schema.table, or a bare name for that table in any schema. Empty
	// selects the whole database.
	Table string
}

// Covers reports whether the selection takes in something on the given tables.
// An empty Database is any database.
func (s Selection) Covers(database string, tables ...string) bool {
	return (s.Database == "" || s.Database == database) && (s.Table == "" || slices.ContainsFunc(tables, func(table string) bool {
		_, bare, _ := strings.Cut(table, ".")
		return table == s.Table || bare == s.Table
	}))
}

// Forget removes the observations and all that was learned of a database or a
// table, and returns the number of observations removed.
func (o *Observer) Forget(selection Selection) (int, error) {
	if selection.Database == "" {
		return 0, errors.New("name the database to forget")
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.backlog.remove(func(t *turn) bool { return selection.Covers(t.observation.Database, t.observation.Tables...) })
	removed, err := o.window.remove(func(observation Observation) bool {
		return selection.Covers(observation.Database, observation.Tables...)
	})
	if err != nil {
		return 0, err
	}
	if selection.Table == "" {
		o.trouble.forget(selection.Database)
		return removed, errors.Join(o.models.forget(selection.Database), o.save())
	}
	l := o.models.of(selection.Database)
	l.mu.Lock()
	for _, table := range l.byOID {
		if selection.Covers(selection.Database, table.Name) {
			l.drop(table)
		}
	}
	l.mu.Unlock()
	return removed, o.save()
}
