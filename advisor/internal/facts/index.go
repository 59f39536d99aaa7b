package facts

import "slices"

// Index is a valid index of a member.
type Index struct {
	Name string `json:"name"`
	// Definition is its CREATE INDEX, and Tail the part of that from USING on.
	Definition string   `json:"definition"`
	Tail       string   `json:"tail"`
	Method     string   `json:"method"`
	Keys       []Key    `json:"keys"`
	Include    []string `json:"include"`
	Predicate  string   `json:"predicate"`
	// Bytes is 0 for that of a partitioned table.
	Bytes   float64 `json:"bytes"`
	Unique  bool    `json:"unique"`
	Primary bool    `json:"primary"`
	// Needed says that a constraint, the replica identity or CLUSTER depends on it.
	Needed bool `json:"needed"`
	// Attached says that it is a partition of the parent's index.
	Attached bool `json:"attached"`
}

// Key is a key of an index: the name of a column, or else the SQL of an expression.
type Key struct {
	Column     string `json:"column"`
	Expression string `json:"expression"`
	Descending bool   `json:"descending"`
	NullsFirst bool   `json:"nulls_first"`
	// Class and Collation are names without a schema, and empty for the default.
	Class     string `json:"class"`
	Collation string `json:"collation"`
}

// The extensions that bring operator classes for GIN.
const (
	Trigrams = "pg_trgm"
	BtreeGIN = "btree_gin"
)

// Extension is one that CREATE EXTENSION would find.
type Extension struct {
	Name string `json:"name"`
	// Schema is empty unless it is installed in the database.
	Schema string `json:"schema"`
}

// Extension looks Trigrams or BtreeGIN up. It reports false if that is not even available.
func (s Server) Extension(name string) (Extension, bool) {
	i := slices.IndexFunc(s.Extensions, func(e Extension) bool { return e.Name == name })
	if i < 0 {
		return Extension{}, false
	}
	return s.Extensions[i], true
}
