package observe

import (
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/learn/store"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
)

const (
	// maxLoadedModels bounds the databases whose model is in memory; the others'
	// wait in the store.
	maxLoadedModels = 64
	maskKey         = "mask"
)

// StatsFilter may replace a column's row of pg_stats before the model sees it.
//
// Deprecated: it serves the rest of pgfeedback, and its types are internal.
type StatsFilter func(database string, table *catalog.Table, column *catalog.Column) *catalog.Stats

// models holds a learner for each database.
type models struct {
	store   *store.Store
	opts    model.Options
	trouble *trouble
	mask    probe.Mask
	filter  atomic.Pointer[StatsFilter]

	mu     sync.Mutex
	loaded *simplelru.LRU[string, *databaseModel]
}

func openModels(s *store.Store, opts Options, trouble *trouble) (*models, error) {
	m := &models{store: s, opts: opts.Model, trouble: trouble}
	m.loaded, _ = simplelru.NewLRU[string, *databaseModel](maxLoadedModels, nil)
	if !opts.HideValues {
		return m, nil
	}
	var err error
	if m.mask, err = store.GetJSON[probe.Mask](s, store.Meta, maskKey); err != nil || m.mask != nil {
		return m, err
	}
	m.mask = probe.Mask(rand.Text())
	return m, s.Write(func(batch *store.Batch) error { return store.PutJSON(batch, store.Meta, maskKey, m.mask) })
}

// of returns a database's learner, from the store if it is not in memory.
func (m *models) of(database string) *databaseModel {
	m.mu.Lock()
	defer m.mu.Unlock()
	if l, ok := m.loaded.Get(database); ok {
		return l
	}
	if m.loaded.Len() == maxLoadedModels {
		_, oldest, _ := m.loaded.RemoveOldest()
		m.trouble.storeResult(m.store.Write(oldest.save))
	}
	l := newDatabaseModel(m, database)
	if err := l.load(); err != nil {
		m.trouble.unreadableModel(database, err)
	}
	m.loaded.Add(database, l)
	return l
}

func (m *models) all() []*databaseModel {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.loaded.Values()
}

// refit shares limit between the databases; 0 is no limit.
func (m *models) refit(limit time.Duration) {
	models := m.all()
	for _, l := range models {
		l.Refit(limit / time.Duration(len(models)))
	}
}

func (m *models) save() error {
	return m.store.Write(func(batch *store.Batch) error {
		var errs []error
		for _, l := range m.all() {
			errs = append(errs, l.save(batch))
		}
		return errors.Join(errs...)
	})
}

// databases lists those that have a model, loaded or not.
func (m *models) databases() ([]string, error) {
	var names []string
	for _, l := range m.all() {
		names = append(names, l.database)
	}
	for from, found := "", true; found; {
		found = false
		err := m.store.Scan(store.Models, "", from, func(entry store.Entry) error {
			name, _, _ := strings.Cut(entry.Key(), "\x00")
			names, from, found = append(names, name), name+"\x01", true
			return store.ErrStop
		})
		if err != nil {
			return nil, fmt.Errorf("list models: %w", err)
		}
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}

func (m *models) forget(database string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.loaded.Remove(database)
	return m.store.DeletePrefix(store.Models, database+"\x00")
}

// Model returns a database's model, after telling it of the given tables.
//
// Deprecated: it serves the rest of pgfeedback, and its types are internal.
func (o *Observer) Model(database string, tables ...*catalog.Table) *model.Model {
	l := o.models.of(database)
	l.know(tables...)
	return l.Model
}

// FilterStats sets what stands between pg_stats and the model.
//
// Deprecated: it serves the rest of pgfeedback, and its types are internal.
func (o *Observer) FilterStats(filter StatsFilter) { o.models.filter.Store(&filter) }
