package probe

import (
	"encoding/json"
	"fmt"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/parser"
)

// maxEvaluations bounds what one execution may ask of the server. One that needs
// more stays opaque.
const maxEvaluations = 64

// Evaluations hold the constants that only the server can work out, such as
// now() - interval '7 days'. Query notes what it lacks; the caller does Evaluate,
// calls Settle and asks again.
type Evaluations struct {
	// Pending are SELECTs.
	Pending []string
	results []catalog.Result
}

// Evaluate returns a statement for each of the evaluations that are pending.
func (s *Statement) Evaluate(evaluations *Evaluations) []vet.Statement {
	statements := make([]vet.Statement, len(evaluations.Pending))
	for i, sql := range evaluations.Pending {
		if err := s.comparable(); err != nil {
			statements[i] = vet.Refused(err)
		} else {
			statements[i] = vet.Evaluate(s.Client(), sql)
		}
	}
	return statements
}

// Settle takes the results of Pending.
func (e *Evaluations) Settle(results []catalog.Result) { e.results = results }

// lookup returns the JSON that sql yields, or notes that it is needed.
func (e *Evaluations) lookup(sql string) ([]byte, bool) {
	for i, pending := range e.Pending {
		if pending == sql {
			if i >= len(e.results) || e.results[i].Err != nil {
				return nil, false
			}
			return e.results[i].Value, true
		}
	}
	if len(e.Pending) < maxEvaluations {
		e.Pending = append(e.Pending, sql)
	}
	return nil, false
}

// constants are the values of an operand on a column's axis.
type constants struct {
	values  []model.Value
	hasNull bool
}

// constantsOf places an operand, which is one value, a list or an array.
func (s *Statement) constantsOf(operand parser.Operand, isArray bool, column *catalog.Column, evaluations *Evaluations) (constants, bool) {
	class := column.Type.Class()
	if items, as, ok := s.plainItems(operand, isArray, class); ok {
		if placed, ok := s.place(items, class, as); ok {
			return placed, true
		}
	}
	encoded, ok := evaluations.lookup(s.evaluationSQL(operand, isArray, column))
	var texts []*string
	if !ok || (encoded != nil && json.Unmarshal(encoded, &texts) != nil) {
		return constants{}, false
	}
	items := make([]value.Value, len(texts))
	for i, text := range texts {
		if items[i].Form = value.Null; text != nil {
			items[i] = value.Value{Text: *text}
		}
	}
	placed, ok := s.place(items, class, evaluatedClass(class))
	placed.hasNull = placed.hasNull || encoded == nil
	return placed, ok
}

// plainItems returns the values of an operand that is a keyword or a $n, and the
// class of their type.
func (s *Statement) plainItems(operand parser.Operand, isArray bool, column value.Class) ([]value.Value, value.Class, bool) {
	switch {
	case operand.Keyword == "null":
		return []value.Value{{Form: value.Null}}, column, true
	case operand.Keyword != "":
		return []value.Value{{Text: operand.Keyword}}, value.Boolean, true
	case operand.Param == 0:
		return nil, 0, false
	}
	v := s.Value(operand.Param)
	as := classOfValue(v, column)
	if operand.Cast.Name != "" {
		cast, builtin := value.BuiltinNamed(operand.Cast)
		castAs := elementClass(cast)
		if !builtin && column == value.Enum {
			castAs = value.Enum
		}
		// A cast between classes is a conversion, which is the server's to do.
		if v.OID != 0 && castAs != as && (as != value.Whole || castAs != value.Decimal) {
			return nil, 0, false
		}
		as = castAs
	}
	switch {
	case v.Form == value.List:
		return v.Items, as, true
	case isArray && v.Form == value.Quoted:
		items, err := value.ArrayItems(v.Text)
		return items, as, err == nil
	default:
		return []value.Value{v}, as, true
	}
}

// classOfValue gives an untyped value the column's class, as the server does.
func classOfValue(v value.Value, column value.Class) value.Class {
	if t, builtin := value.Builtin(v.OID); builtin {
		return elementClass(t)
	}
	if column == value.Whole {
		return value.Decimal
	}
	return column
}

func elementClass(t value.Type) value.Class {
	if t.Element != nil {
		return t.Element.Class()
	}
	return t.Class()
}

func (s *Statement) place(items []value.Value, class, as value.Class) (constants, bool) {
	placed := constants{values: make([]model.Value, 0, len(items))}
	var zone *time.Location
	if class.IsTime() {
		zone = zoneNamed(s.Session.TimeZone)
	}
	for _, item := range items {
		if item.Form == value.Null {
			placed.hasNull = true
			continue
		}
		v, ok := class.Place(item.Text, as, zone)
		if !ok || item.Form == value.Unknown || item.Form == value.Bits {
			return constants{}, false
		}
		placed.values = append(placed.values, v)
	}
	return placed, true
}

// evaluatedClass is wide enough for whatever a column of the class is compared with.
func evaluatedClass(class value.Class) value.Class {
	switch class {
	case value.Whole:
		return value.Decimal
	case value.Date:
		return value.Timestamp
	default:
		return class
	}
}

// evaluationSQL yields a JSON array of strings. The typed NULL types an untyped
// operand like the column; JSON spells times in ISO form under any DateStyle.
func (s *Statement) evaluationSQL(operand parser.Operand, isArray bool, column *catalog.Column) string {
	columnType := column.Type.SQL
	if base, builtin := value.Builtin(column.Type.Base); builtin {
		columnType = base.SQL
	}
	wide := "pg_catalog.text"
	switch evaluatedClass(column.Type.Class()) {
	case value.Decimal:
		wide = "pg_catalog.float8"
	case value.Timestamp:
		wide = "pg_catalog.timestamp"
	case value.Timestamptz:
		wide = "pg_catalog.timestamptz"
	}
	items := operand.SQL.Render(s.Binding())
	array := fmt.Sprintf("COALESCE(%s, NULL::%s[])::%s[]", items, columnType, wide)
	if !isArray {
		array = fmt.Sprintf("((ARRAY[NULL::%s, %s])[2:])::%s[]", columnType, items, wide)
	}
	if column.Type.Class().IsTime() {
		return "SELECT pg_catalog.array_to_json(" + array + ")"
	}
	return "SELECT pg_catalog.array_to_json((" + array + ")::pg_catalog.text[])"
}

var zones, _ = lru.New[string, *time.Location](256)

// zoneNamed returns nil for a zone that Go does not know, such as a POSIX rule.
func zoneNamed(name string) *time.Location {
	zone, ok := zones.Get(name)
	if !ok {
		zone, _ = time.LoadLocation(name)
		zones.Add(name, zone)
	}
	return zone
}
