package observe

import (
	"cmp"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/learn/store"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
)

// maxKnownTables bounds the tables of one database; the longest unused goes.
const maxKnownTables = 10_000

// databaseModel is one database's model with the names of its tables. In the store its
// keys are the database's name, a zero byte, and then "m" with the model's own
// key or "t" with a table's name.
type databaseModel struct {
	*model.Model
	models   *models
	database string

	mu     sync.Mutex
	byName map[string]*knownTable
	byOID  map[uint32]*knownTable
	// unsaved holds the names whose record changed or went since the last save.
	unsaved map[string]bool
}

// knownTable lets what was learned be shown without the database.
type knownTable struct {
	OID     uint32        `json:"oid"`
	Name    string        `json:"name"`
	Columns []knownColumn `json:"columns"`

	// told is when the snapshot that the model has was read.
	told time.Time
}

type knownColumn struct {
	Name  string      `json:"name"`
	Class value.Class `json:"class"`
}

func newDatabaseModel(m *models, database string) *databaseModel {
	return &databaseModel{
		Model: model.New(m.opts), models: m, database: database,
		byName: map[string]*knownTable{}, byOID: map[uint32]*knownTable{}, unsaved: map[string]bool{},
	}
}

func (l *databaseModel) modelPrefix() string { return l.database + "\x00m" }
func (l *databaseModel) tablePrefix() string { return l.database + "\x00t" }

// load goes on past an entry that cannot be read, and returns the first such error.
func (l *databaseModel) load() (first error) {
	err := l.models.store.Scan(store.Models, l.database+"\x00", "", func(entry store.Entry) error {
		encoded, err := entry.Value()
		if key, isModel := strings.CutPrefix(entry.Key(), l.modelPrefix()); err == nil && isModel {
			err = l.Load(key, encoded)
		} else if err == nil {
			var table knownTable
			if err = json.Unmarshal(encoded, &table); err == nil {
				l.byName[table.Name], l.byOID[table.OID] = &table, &table
			}
		}
		first = cmp.Or(first, err)
		return nil
	})
	return cmp.Or(err, first)
}

func (l *databaseModel) save(batch *store.Batch) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	var errs []error
	for name := range l.unsaved {
		if table := l.byName[name]; table != nil {
			errs = append(errs, store.PutJSON(batch, store.Models, l.tablePrefix()+name, table))
		} else {
			errs = append(errs, batch.Delete(store.Models, l.tablePrefix()+name))
		}
	}
	clear(l.unsaved)
	return errors.Join(append(errs, l.Save(
		func(key string, encoded []byte) error {
			_, err := batch.Put(store.Models, l.modelPrefix()+key, encoded)
			return err
		},
		func(key string) error { return batch.Delete(store.Models, l.modelPrefix()+key) },
	))...)
}

func (l *databaseModel) knows(oid uint32) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.byOID[oid] != nil
}

// know tells the model of each snapshot that is newer than the one it has.
func (l *databaseModel) know(tables ...*catalog.Table) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, table := range tables {
		if known := l.byOID[table.OID]; known == nil || table.Read.After(known.told) {
			l.record(table)
			l.SetTable(probe.ModelTable(table, l.stats, l.models.mask))
		}
	}
}

func (l *databaseModel) stats(table *catalog.Table, column *catalog.Column) *catalog.Stats {
	if filter := l.models.filter.Load(); filter != nil {
		return (*filter)(l.database, table, column)
	}
	return column.Stats
}

func (l *databaseModel) record(table *catalog.Table) {
	now := &knownTable{OID: table.OID, Name: table.String(), told: table.Read}
	for _, column := range table.Columns {
		now.Columns = append(now.Columns, knownColumn{Name: column.Name, Class: column.Type.Class()})
	}
	if namesake := l.byName[now.Name]; namesake != nil && namesake.OID != now.OID {
		l.drop(namesake)
	}
	before := l.byOID[now.OID]
	switch {
	case before == nil && len(l.byOID) >= maxKnownTables:
		l.drop(slices.MinFunc(slices.Collect(maps.Values(l.byOID)), func(a, b *knownTable) int { return a.told.Compare(b.told) }))
	case before != nil && before.Name != now.Name:
		delete(l.byName, before.Name)
		l.unsaved[before.Name] = true
	}
	if before == nil || before.Name != now.Name || !slices.Equal(before.Columns, now.Columns) {
		l.unsaved[now.Name] = true
	}
	l.byName[now.Name], l.byOID[now.OID] = now, now
}

func (l *databaseModel) drop(table *knownTable) {
	delete(l.byName, table.Name)
	delete(l.byOID, table.OID)
	l.unsaved[table.Name] = true
	l.Forget(model.TableID(table.OID))
}

// LearnedColumn is a column that has had feedback.
type LearnedColumn struct {
	model.ColumnSummary
	Database string
	// TableName is schema.table.
	TableName string
	Class     value.Class
}

// Columns lists the learned columns of all databases.
func (o *Observer) Columns() ([]LearnedColumn, error) {
	databases, err := o.models.databases()
	var columns []LearnedColumn
	for _, database := range databases {
		columns = append(columns, o.models.of(database).columns()...)
	}
	return columns, err
}

func (l *databaseModel) columns() []LearnedColumn {
	l.mu.Lock()
	defer l.mu.Unlock()
	var columns []LearnedColumn
	for _, summary := range l.Columns() {
		table := l.byOID[uint32(summary.Table)]
		if table == nil {
			continue
		}
		if i := slices.IndexFunc(table.Columns, func(c knownColumn) bool { return c.Name == summary.Column }); i >= 0 {
			columns = append(columns, LearnedColumn{ColumnSummary: summary, Database: l.database, TableName: table.Name, Class: table.Columns[i].Class})
		}
	}
	return columns
}
