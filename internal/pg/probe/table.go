package probe

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"math"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
)

// Mask is the key under which text values are hashed before the model sees
// them. Nil leaves all but very long ones as they are.
type Mask []byte

// maxText is the longest value that the model keeps as it is. ANALYZE keeps none longer either.
const maxText = 1024

func (m Mask) apply(text string) string {
	if m == nil && len(text) <= maxText {
		return text
	}
	mac := hmac.New(sha256.New, m)
	mac.Write([]byte(text))
	return "#" + hex.EncodeToString(mac.Sum(nil)[:8])
}

func (m Mask) hide(column *catalog.Column, values []model.Value) {
	if class := column.Type.Class(); class.Kind() == model.Categorical && class != value.Boolean {
		for i := range values {
			values[i].Text = m.apply(values[i].Text)
		}
	}
}

// StatsSource picks the statistics that the model may take as evidence.
type StatsSource func(*catalog.Table, *catalog.Column) *catalog.Stats

// ModelTable states a table in the model's terms.
func ModelTable(table *catalog.Table, source StatsSource, mask Mask) model.Table {
	converted := model.Table{
		ID: model.TableID(table.OID), PlannerRows: table.PlannerRows,
		LiveRows: table.LiveRows, Modified: table.Modified, Analyzed: table.Analyzed,
	}
	for i := range table.Columns {
		column := &table.Columns[i]
		converted.Columns = append(converted.Columns, model.Column{
			Name: column.Name, Kind: column.Type.Class().Kind(), Type: column.Type.OID,
			Unique: column.Unique, NotNull: column.NotNull, Stats: modelStats(column, source(table, column), mask),
		})
	}
	return converted
}

// modelStats drops the values that have no place on the axis, such as NaN.
func modelStats(column *catalog.Column, stats *catalog.Stats, mask Mask) *model.Stats {
	if stats == nil {
		return nil
	}
	class := column.Type.Class()
	place := func(text string) (model.Value, bool) {
		v, ok := class.Place(text, class, time.UTC)
		return v, ok && !math.IsInf(v.Num, 0)
	}
	converted := &model.Stats{NullFraction: stats.NullFraction, Distinct: stats.Distinct}
	for i, text := range stats.Common[:min(len(stats.Common), len(stats.Frequencies))] {
		if v, ok := place(text); ok {
			converted.Common, converted.Frequencies = append(converted.Common, v), append(converted.Frequencies, stats.Frequencies[i])
		}
	}
	mask.hide(column, converted.Common)
	for _, text := range stats.Bounds {
		if v, ok := place(text); ok {
			converted.Bounds = append(converted.Bounds, v)
		}
	}
	return converted
}
