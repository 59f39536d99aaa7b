package teach

import (
	"context"
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
)

// exactDigits is how many decimal digits the model's numbers are sure to keep.
const exactDigits = 15

// spellSQL has the column's type read each text and write it again, as pg_stats
// will; what the type does not accept comes back as NULL.
const spellSQL = `SELECT json_agg(CASE WHEN pg_input_is_valid(v, %[2]s) THEN format('%%s', v::%[3]s) END ORDER BY n)
FROM unnest(%[1]s::text[]) WITH ORDINALITY u(v, n)`

const columnTypeSQL = `SELECT to_json(format_type(atttypid, atttypmod)) FROM pg_attribute WHERE attrelid = $1 AND attname = $2`

// speller turns the model's values into a column's own text form.
type speller struct {
	db     *catalog.Database
	table  *catalog.Table
	column *catalog.Column
	// typeSQL is the column's type with its modifier, which rounds and pads.
	typeSQL string
	// long has the full text of numbers with more digits than the model keeps; it is
	// empty where several share a number.
	long map[float64]string
}

func newSpeller(ctx context.Context, db *catalog.Database, table *catalog.Table, column *catalog.Column, bound []*boundExecution) (*speller, error) {
	s := &speller{db: db, table: table, column: column, long: map[float64]string{}}
	var err error
	s.typeSQL, err = catalog.Query[string](ctx, db, columnTypeSQL, table.OID, column.Name)
	if err == nil && s.typeSQL == "" {
		err = fmt.Errorf("column %s was dropped or renamed meanwhile", column.Name)
	}
	if column.Stats != nil {
		for _, text := range column.Stats.Common {
			s.remember(value.Value{Text: text})
		}
	}
	for _, c := range bound {
		s.remember(value.Value{Items: c.Replay.Values})
	}
	return s, err
}

func (s *speller) remember(v value.Value) {
	if strings.HasPrefix(v.Text, "{") {
		v.Items, _ = value.ArrayItems(v.Text)
	}
	for _, item := range v.Items {
		s.remember(item)
	}
	text := strings.TrimSpace(v.Text)
	number, err := strconv.ParseFloat(text, 64)
	if class := s.column.Type.Class(); err != nil || len(text) <= exactDigits || (class != value.Whole && class != value.Decimal) {
		return
	}
	if other, ok := s.long[number]; ok && other != text {
		text = ""
	}
	s.long[number] = text
}

// common spells a value that must be exactly right, and fails if it may not be.
func (s *speller) common(v model.Value) (string, bool) {
	class := s.column.Type.Class()
	if text := s.long[v.Num]; text != "" {
		return text, true
	}
	return class.Format(v), class != value.Whole || math.Abs(v.Num) < 1<<53
}

func (s *speller) normalize(ctx context.Context, texts []string) ([]*string, error) {
	if len(texts) == 0 {
		return nil, nil
	}
	sql := fmt.Sprintf(spellSQL, arrayLiteral(texts), literal(s.typeSQL), s.typeSQL)
	results, err := s.db.Do(ctx, vet.ValidateInput(nameOf(s.table), sql))
	if err != nil {
		return nil, err
	}
	if results[0].Err != nil {
		return nil, withoutValues(results[0].Err)
	}
	var normal []*string
	err = json.Unmarshal(results[0].Value, &normal)
	return normal, err
}

// row spells statistics. Values that the column cannot hold are left out.
func (s *speller) row(ctx context.Context, stats *model.Stats) (*row, error) {
	var texts []string
	var frequencies []float64
	for i, v := range stats.Common {
		if text, ok := s.common(v); ok {
			texts, frequencies = append(texts, text), append(frequencies, stats.Frequencies[i])
		}
	}
	for _, v := range stats.Bounds {
		texts = append(texts, s.column.Type.Class().Format(v))
	}
	normal, err := s.normalize(ctx, texts)
	if err != nil {
		return nil, err
	}
	r := &row{NullFraction: stats.NullFraction, Distinct: stats.Distinct, Bounds: clamp(normal[len(frequencies):])}
	for i, text := range normal[:len(frequencies)] {
		if text != nil && !slices.Contains(r.Common, *text) {
			r.Common, r.Frequencies = append(r.Common, *text), append(r.Frequencies, frequencies[i])
		}
	}
	return r, nil
}

// clamp replaces each bound that the type refused by its neighbour, which keeps
// the buckets' shares.
func clamp(bounds []*string) []string {
	first := slices.IndexFunc(bounds, func(bound *string) bool { return bound != nil })
	if first < 0 {
		return nil
	}
	clamped, last := make([]string, len(bounds)), *bounds[first]
	for i, bound := range bounds {
		if bound != nil {
			last = *bound
		}
		clamped[i] = last
	}
	return clamped
}
