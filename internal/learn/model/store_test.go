package model_test

import (
	"errors"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/testutil/workload"
)

type entries map[string][]byte

func save(t testing.TB, m *model.Model, into entries) entries {
	t.Helper()
	err := m.Save(func(key string, value []byte) error { into[key] = value; return nil }, func(key string) error { delete(into, key); return nil })
	if err != nil {
		t.Fatal(err)
	}
	return into
}

func reload(t testing.TB, from entries) *model.Model {
	t.Helper()
	m := model.New(model.DefaultOptions())
	for key, value := range from {
		if err := m.Load(key, value); err != nil {
			t.Fatal(err)
		}
	}
	return m
}

// everything has a query for each kind of unit.
var everything = workload.Mix(
	workload.On("orders", workload.Fitting, "total", "tenant", "total tax", "status created"),
	workload.Joining(map[string]string{"customers": "points", "orders": "total"}, workload.Anywhere, 2, "orders.customer_id=customers.id"),
	workload.Grouped(workload.On("orders", workload.Fitting, "created"), "customer_id"),
)

func TestALoadedModelAnswersAsTheSavedOneDid(t *testing.T) {
	h, stored := start(t, shop()), entries{}
	for range 4 {
		h.train(everything, 60)
		h.Wrote(h.db.ID("orders"), 50, 5, 0)
		save(t, h.Model, stored)
	}
	h.Refit(0)
	loaded := reload(t, stored)
	for _, f := range h.draw(everything, 150) {
		was, is := h.estimate(f.Query), loaded.Estimate(f.Query, h.plan(f.Query))
		if was.Source != is.Source || was.Support != is.Support || model.QError(float64(was.Rows), float64(is.Rows)) > 1.001 {
			t.Errorf("%s: was %+v, is %+v", h.db.SQL(f.Query), was, is)
		}
	}
	if !slices.Equal(h.Columns(), loaded.Columns()) {
		t.Errorf("columns were %+v, are %+v", h.Columns(), loaded.Columns())
	}
	for id := range h.db {
		h.Forget(model.TableID(id))
	}
	if h.Refit(0); len(save(t, h.Model, stored)) > 0 || h.Bytes() != 0 {
		t.Errorf("after forgetting every table, %d bytes and the entries %v are left", h.Bytes(), slices.Collect(maps.Keys(stored)))
	}
}

func TestSaveWritesOnlyWhatChangedAndRetriesWhatFailed(t *testing.T) {
	h := trained(t)
	stored := save(t, h.Model, entries{})
	if again := save(t, h.Model, entries{}); len(again) > 0 {
		t.Errorf("%d entries were written twice", len(again))
	}
	h.train(rangesOnX, 1)
	full := errors.New("disk full")
	if err := h.Save(func(string, []byte) error { return full }, nil); !errors.Is(err, full) {
		t.Fatalf("got %v", err)
	}
	changed := save(t, h.Model, entries{})
	if maps.Copy(stored, changed); len(changed) != 2 || reload(t, stored).Columns()[0].Support != 301 {
		t.Errorf("wrote %d entries, and loaded %+v", len(changed), reload(t, stored).Columns())
	}
}

func TestAnEntryOfANewerFormatIsRefusedAndKept(t *testing.T) {
	m, stored := model.New(model.DefaultOptions()), entries{"t/1": {2, 0}}
	if err := m.Load("t/1", stored["t/1"]); err == nil || !strings.Contains(err.Error(), "upgrade") || len(save(t, m, stored)) != 1 {
		t.Errorf("got %v, and left %v", err, stored)
	}
}

// FuzzLoad damages or leaves out one entry of a whole model.
func FuzzLoad(f *testing.F) {
	h := start(f, workload.Database{diagonal()})
	queries := []model.Query{where(), where(in("x", 3, 4)), selfJoin(in("y", 70), between("id", 0, 5000)), {Opaque: true}}
	for _, drawn := range h.draw(workload.Mix(rangesOnX, boxes, workload.Grouped(rangesOnX, "y")), 9) {
		queries = append(queries, drawn.Query)
	}
	var observations []model.Feedback
	for _, q := range queries {
		observations = append(observations, model.Feedback{Query: q, Rows: 70, Planner: 3, At: h.now})
		h.Learn(observations[len(observations)-1])
	}
	stored := save(f, h.Model, entries{})
	keys := slices.Sorted(maps.Keys(stored))
	for i, key := range keys {
		f.Add(uint8(i), stored[key])
		f.Add(uint8(i), stored[key][:len(stored[key])/2])
	}
	f.Fuzz(func(t *testing.T, which uint8, value []byte) {
		m, damaged := model.New(model.DefaultOptions()), maps.Clone(stored)
		damaged[keys[int(which)%len(keys)]] = value
		for key, value := range damaged {
			_ = m.Load(key, value)
		}
		for _, feedback := range observations {
			feedback.Rows++
			if got := m.Learn(feedback); !(got.Rows >= 0 && got.Rows <= 1e18) {
				t.Fatalf("got %+v", got)
			}
		}
		m.Refit(0)
		m.Picture(0, "x")
		save(t, m, damaged)
	})
}
