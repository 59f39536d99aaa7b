package teach

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/catalog"
	"github.com/pgfeedback/pgfeedback/internal/model"
	"github.com/pgfeedback/pgfeedback/internal/value"
)

// exactDigits is how many decimal digits the model's numbers are sure to keep.
const exactDigits = 15

// spellSQL has the column's type read each text and write it again, as pg_stats
// will; what the type does not accept comes back as NULL.
const spellSQL = `SELECT json_agg(CASE WHEN pg_input_is_valid(v, format_type(atttypid, atttypmod)) THEN format('%%s', v::%[4]s) END ORDER BY n)
FROM pg_attribute, unnest(%[3]s::text[]) WITH ORDINALITY u(v, n) WHERE attrelid = %[1]d AND attname = %[2]s`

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

func newSpeller(ctx context.Context, db *catalog.Database, table *catalog.Table, column *catalog.Column, trials []*trial) (*speller, error) {
	s := &speller{db: db, table: table, column: column, long: map[float64]string{}}
	var err error
	s.typeSQL, err = read[string](ctx, db, fmt.Sprintf("SELECT to_json(format_type(atttypid, atttypmod)) FROM pg_attribute WHERE attrelid = %d AND attname = %s",
		table.OID, literal(column.Name)))
	if column.Stats != nil {
		for _, text := range column.Stats.Common {
			s.remember(value.Value{Text: text})
		}
	}
	for _, c := range trials {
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
	if class := s.column.Type.Class(); err != nil || len(text) <= exactDigits || class != value.Whole && class != value.Decimal {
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
	if err := vetTable(ctx, s.db, s.table); err != nil {
		return nil, err
	}
	normal, err := read[[]*string](ctx, s.db, fmt.Sprintf(spellSQL, s.table.OID, literal(s.column.Name), arrayLiteral(texts), s.typeSQL))
	if err == nil && len(normal) != len(texts) {
		err = fmt.Errorf("column %s was dropped or renamed meanwhile", s.column.Name)
	}
	return normal, withoutValues(err)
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
	r := &row{Stats: catalog.Stats{NullFraction: stats.NullFraction, Distinct: stats.Distinct, Bounds: clamp(normal[len(frequencies):])}}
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

// vetTable fails if planning a query on the table, or reading a value of one of
// its types, could run a client's code.
func vetTable(ctx context.Context, db *catalog.Database, table *catalog.Table) error {
	hazards, err := db.Hazards(ctx, time.Now())
	if err == nil && slices.Contains(hazards.Relations, table.OID) {
		return declined("an index, a type or a statistics object of the table calls a user's function, which must not run with pgfeedback's rights")
	}
	return err
}
