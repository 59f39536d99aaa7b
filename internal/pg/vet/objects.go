package vet

import (
	"cmp"
	"slices"
)

// class is a kind of object in the catalog, or one use of a relation.
type class uint8

const (
	// relationClass is a relation as it is planned and read.
	relationClass class = iota
	functionClass
	// uncalledClass is a function that an index applies to a column. Reading the table never calls it.
	uncalledClass
	operatorClass
	typeClass
	opclassClass
	// constraintsClass is a relation's CHECK constraints, which constraint exclusion evaluates.
	constraintsClass
	// keysClass is the expressions of a relation's indexes and statistics, as a change to it evaluates them.
	keysClass
	// writeClass is all else that writing to a relation runs.
	writeClass
	// castsClass has one object, allCasts: the casts that were added between built-in types.
	castsClass
	classes
)

const allCasts = 1

type reference struct {
	class class
	oid   uint32
}

// object is a row of one of the lookups, which share these fields.
type object struct {
	OID    uint32 `json:"oid"`
	Schema string `json:"schema"`
	Name   string `json:"name"`
	// Kind is relkind, prokind or typtype.
	Kind string `json:"kind"`

	// These are what it leads to. Trees are values of pg_node_tree.
	Trees string `json:"trees"`
	// Keys are the trees of a relation's index and statistics expressions.
	Keys      string   `json:"keys"`
	Relations []uint32 `json:"relations"`
	Functions []uint32 `json:"functions"`
	Operators []uint32 `json:"operators"`
	Types     []uint32 `json:"types"`
	Opclasses []uint32 `json:"opclasses"`

	relationFacts
	functionFacts

	references []reference
	// identity says that its trees ask for current_user or its kin.
	identity bool
	refusal  error
}

type relationFacts struct {
	Columns  []string `json:"columns"`
	Readable bool     `json:"readable"`
	// Invoker marks a security_invoker view, whose relations are read as the current user.
	Invoker bool `json:"invoker"`
	// Policies lists, for each client's role, the policies that apply to it; OwnPolicies
	// does for ours. A list is nil where row security does not apply at all.
	Policies    map[string][]uint32 `json:"policies"`
	OwnPolicies []uint32            `json:"own_policies"`
}

func (o *object) refuse(err error) {
	if o.refusal == nil {
		o.refusal = err
	}
}

// refer notes a reference. Built-in types, operators and operator classes lead only to
// functions that are listed, or that take their arguments from the server itself.
func (o *object) refer(c class, oids ...uint32) {
	for _, oid := range oids {
		builtin := oid < firstUserOID && (c == typeClass || c == operatorClass || c == opclassClass)
		if oid != 0 && !builtin {
			o.references = append(o.references, reference{c, oid})
		}
	}
}

// link fills in the references of an object that was just read.
func (o *object) link(c class) {
	o.readTrees(o.Trees, functionClass)
	o.readTrees(o.Keys, uncalledClass)
	o.refer(relationClass, o.Relations...)
	o.refer(functionClass, o.Functions...)
	o.refer(operatorClass, o.Operators...)
	o.refer(typeClass, o.Types...)
	o.refer(opclassClass, o.Opclasses...)
	switch c {
	case keysClass:
		o.refer(keysClass, o.Relations...)
	case writeClass:
		o.refer(keysClass, o.OID)
		o.refer(constraintsClass, o.OID)
		o.refer(writeClass, o.Relations...)
	case functionClass:
		o.refuse(o.functionRefusal())
	}
	slices.SortFunc(o.references, func(a, b reference) int { return cmp.Or(cmp.Compare(a.class, b.class), cmp.Compare(a.oid, b.oid)) })
	o.references = slices.Compact(o.references)
}
