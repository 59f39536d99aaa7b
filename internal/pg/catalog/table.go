package catalog

import (
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/parser"
)

// RelationKind is pg_class.relkind.
type RelationKind string

// The kinds of relation that can be observed.
const (
	Ordinary     RelationKind = "r"
	Partitioned  RelationKind = "p"
	View         RelationKind = "v"
	Materialized RelationKind = "m"
	Foreign      RelationKind = "f"
)

// firstUserOID is FirstNormalObjectId: all below it was made by initdb.
const firstUserOID = 16384

// Table is a relation as the catalog described it at one moment.
type Table struct {
	OID    uint32       `json:"oid"`
	Schema string       `json:"schema"`
	Name   string       `json:"name"`
	Kind   RelationKind `json:"kind"`
	// Temporary is true of any session's temporary table.
	Temporary bool `json:"temporary"`
	// Readable says that the observer may select from it.
	Readable bool `json:"readable"`
	// Children says that it has partitions or inheritors; the numbers below cover them.
	Children bool `json:"children"`
	// Rules says that statements on it may be rewritten.
	Rules bool `json:"rules"`

	// RowSecurity and Remote hold for it or anything that it reads: row security is enabled,
	// a foreign table takes part.
	RowSecurity bool `json:"row_security"`
	Remote      bool `json:"remote"`
	// ReadsSession says that a view among them reads a setting or the current user.
	ReadsSession bool `json:"reads_session"`
	// These say that a trigger may spare rows that match.
	BeforeInsert bool `json:"before_insert"`
	BeforeUpdate bool `json:"before_update"`
	BeforeDelete bool `json:"before_delete"`

	// Tuples is reltuples, 0 if unknown; PlannerRows scales it to the present size.
	Tuples      float64 `json:"tuples"`
	PlannerRows float64 `json:"planner_rows"`
	Pages       float64 `json:"pages"`
	LiveRows    float64 `json:"live_rows"`
	Modified    float64 `json:"modified"`
	// Analyzed is the relation's own last ANALYZE, manual or automatic.
	Analyzed time.Time `json:"analyzed"`
	// Version changes with the relation's definition.
	Version string `json:"version"`

	Columns []Column `json:"-"`
	// Read is when this snapshot was taken.
	Read time.Time `json:"-"`

	// columnsRead is when Columns were last found to be current, and fingerprint tells their statistics from others.
	columnsRead time.Time
	fingerprint string
}

// Column is a column of a Table.
type Column struct {
	Name    string     `json:"name"`
	Type    value.Type `json:"type"`
	NotNull bool       `json:"not_null"`
	// Number is attnum.
	Number int `json:"number"`
	// Unique says that a unique index covers this column alone.
	Unique bool `json:"unique"`
	// Target is the column's own statistics target, or -1.
	Target int `json:"target"`
	// Options are the attribute options, such as n_distinct=-0.5.
	Options []string `json:"options"`
	// Virtual is the expression of a virtual generated column, which has no statistics of its own.
	Virtual string `json:"virtual"`
	Stats   *Stats `json:"stats"`
}

// String is the name that reports show: schema.table, unquoted.
func (t *Table) String() string { return t.Schema + "." + t.Name }

// SQL is the quoted, qualified name.
func (t *Table) SQL() string {
	return parser.QuoteIdentifier(t.Schema) + "." + parser.QuoteIdentifier(t.Name)
}

// System reports a relation that came with the server, such as pg_class.
func (t *Table) System() bool { return t.OID < firstUserOID }

// Stored reports whether the relation has rows and statistics of its own.
func (t *Table) Stored() bool {
	return t.Kind == Ordinary || t.Kind == Partitioned || t.Kind == Materialized
}

// Column returns the named column, or nil.
func (t *Table) Column(name string) *Column {
	if i := slices.IndexFunc(t.Columns, func(c Column) bool { return c.Name == name }); i >= 0 {
		return &t.Columns[i]
	}
	return nil
}
