package probe

import (
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/parser"
)

// ShapeID identifies a normalized statement on particular tables of a database.
// It is stored, and findings are named after it.
func (s *Statement) ShapeID() uint64 {
	var hash xxhash.Digest
	hash.Reset()
	hashTexts(&hash, s.DB.Name, s.Shape.Text)
	for _, table := range s.Tables {
		hashTexts(&hash, table.Schema, table.Name)
	}
	return hash.Sum64()
}

func hashTexts(hash *xxhash.Digest, texts ...string) {
	for _, text := range texts {
		_, _ = hash.WriteString(text)
		_, _ = hash.WriteString("\x00")
	}
}

func hashValues(hash *xxhash.Digest, values []value.Value, mask Mask) {
	for _, v := range values {
		hashTexts(hash, mask.apply(v.Text))
		hashValues(hash, v.Items, mask)
	}
}

// Query states the execution in the model's terms. While evaluations has
// Pending work that is not settled, the answer is Opaque.
func (s *Statement) Query(evaluations *Evaluations, mask Mask) model.Query {
	var hash xxhash.Digest
	hash.Reset()
	hashValues(&hash, s.Values, mask)
	query := model.Query{Shape: s.ShapeID(), Constants: hash.Sum64()}
	if s.Shape.Plain && s.describe(&query, evaluations, mask) {
		return query
	}
	query = model.Query{Shape: query.Shape, Constants: query.Constants, Opaque: true}
	for _, table := range s.Tables {
		query.Relations = append(query.Relations, model.Relation{Table: model.TableID(table.OID)})
	}
	return query
}

// describe fills in a plain statement's parts and reports whether they are all of it.
func (s *Statement) describe(query *model.Query, evaluations *Evaluations, mask Mask) bool {
	query.Relations = make([]model.Relation, len(s.Shape.From))
	for i, source := range s.Shape.From {
		table := s.Source(i)
		if !table.Stored() || (source.Only && table.Children) {
			return false
		}
		query.Relations[i].Table = model.TableID(table.OID)
	}
	if slices.ContainsFunc(s.Shape.Conjuncts, func(c parser.Conjunct) bool { return c.Predicate == nil && c.Join == nil }) {
		return false
	}
	return s.describeJoins(query) && s.describeGroups(query) && s.describeFilters(query, evaluations, mask)
}

func (s *Statement) columnRef(ref parser.Column) (model.ColumnRef, bool) {
	source, column := s.Column(ref)
	return model.ColumnRef{Relation: source, Column: ref.Name}, column != nil
}

func (s *Statement) describeJoins(query *model.Query) bool {
	for _, conjunct := range s.Shape.Conjuncts {
		if conjunct.Join == nil {
			continue
		}
		left, leftOK := s.columnRef(conjunct.Join.Left)
		right, rightOK := s.columnRef(conjunct.Join.Right)
		if !leftOK || !rightOK || left.Relation == right.Relation {
			return false
		}
		query.Joins = append(query.Joins, model.Join{Left: left, Right: right})
	}
	return true
}

func (s *Statement) describeGroups(query *model.Query) bool {
	if !s.Grouped() {
		return true
	}
	for _, group := range s.Shape.Groups {
		if !group.IsColumn || (group.Alias != group.Columns[0].Name && s.hasColumn(group.Alias)) {
			return false
		}
		ref, ok := s.columnRef(group.Columns[0])
		if !ok {
			return false
		}
		if !slices.Contains(query.Groups, ref) {
			query.Groups = append(query.Groups, ref)
		}
	}
	return len(query.Groups) > 0
}

func (s *Statement) describeFilters(query *model.Query, evaluations *Evaluations, mask Mask) bool {
	var conditions []condition
	complete := true
	for _, conjunct := range s.Shape.Conjuncts {
		if conjunct.Predicate == nil {
			continue
		}
		source, column := s.Column(conjunct.Predicate.Column)
		if column == nil {
			return false
		}
		i := slices.IndexFunc(conditions, func(c condition) bool { return c.source == source && c.column == column })
		if i < 0 {
			i, conditions = len(conditions), append(conditions, condition{source: source, column: column})
		}
		// Going on after a failure gathers all the evaluations in one pass.
		complete = conditions[i].add(s, conjunct.Predicate, evaluations) && complete
	}
	for _, c := range conditions {
		filter, ok := c.filter()
		complete = complete && ok
		mask.hide(c.column, filter.Values)
		query.Relations[c.source].Filters = append(query.Relations[c.source].Filters, filter)
	}
	return complete
}

// UniqueLookup reports a statement that asks one table for one value of a unique
// column, which the planner cannot misestimate.
func (s *Statement) UniqueLookup(query model.Query) bool {
	if query.Opaque || len(query.Relations) != 1 || (s.Source(0).Children && s.Source(0).Kind != catalog.Partitioned) {
		return false
	}
	return slices.ContainsFunc(query.Relations[0].Filters, func(f model.Filter) bool {
		return f.Op == model.In && len(f.Values) == 1 && s.Source(0).Column(f.Column).Unique
	})
}
