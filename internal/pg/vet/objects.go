package vet

import (
	"cmp"
	"fmt"
	"slices"
)

// class is a kind of object in the catalog, or one use of a relation.
type class uint8

const (
	// relationClass is a relation as it is planned and read.
	relationClass class = iota
	functionClass
	operatorClass
	typeClass
	opclassClass
	// constraintsClass is a relation's CHECK constraints, which constraint exclusion evaluates.
	constraintsClass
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
	Trees     string   `json:"trees"`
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

type functionFacts struct {
	Language   string `json:"language"`
	Volatility string `json:"volatility"`
	Extension  string `json:"extension"`
	// Superuser says that a superuser owns it, so that no other role can replace it.
	Superuser bool `json:"superuser"`
	// Unary says that SQL can call it with one argument, as x.f does.
	Unary bool `json:"unary"`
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
	o.readTrees(o.Trees)
	o.refer(relationClass, o.Relations...)
	o.refer(functionClass, o.Functions...)
	o.refer(operatorClass, o.Operators...)
	o.refer(typeClass, o.Types...)
	o.refer(opclassClass, o.Opclasses...)
	switch c {
	case writeClass:
		o.refer(constraintsClass, o.OID)
		o.refer(writeClass, o.Relations...)
	case functionClass:
		o.refuse(o.functionRefusal())
	}
	slices.SortFunc(o.references, func(a, b reference) int { return cmp.Or(cmp.Compare(a.class, b.class), cmp.Compare(a.oid, b.oid)) })
	o.references = slices.Compact(o.references)
}

// functionRefusal is nil for a function that is known to be safe. Only a superuser can
// write one in C or name an internal one.
func (o *object) functionRefusal() error {
	var safe bool
	switch {
	case o.OID < firstUserOID && safeBuiltins[o.Name]:
		safe = true
	case o.OID < firstUserOID:
		return refuseBuiltin(o.Name)
	case o.Kind == "a":
		safe = true // its support functions decide
	case o.Language == "internal":
		// The server makes such constructors for any role's range type.
		safe = o.Volatility == "i"
	case o.Language == "c" && o.Extension != "":
		safe = o.Volatility == "i" || (o.Volatility == "s" && stableExtensions[o.Extension])
	case o.Language == "sql":
		safe = o.Extension == "citext" && o.Superuser && citextWrappers[o.Name]
	}
	if !safe {
		return fmt.Errorf("%w: function %s", ErrClientCode, o.Name)
	}
	return nil
}
