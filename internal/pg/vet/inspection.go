package vet

import (
	"fmt"
	"slices"

	"github.com/pgfeedback/pgfeedback/parser"
)

// inspection judges one statement by the objects that it reaches.
//
// Which overload the server will choose is not worked out: all that a name may mean must
// be safe. If an unsafe one can be put out of reach by leaving only pg_catalog on the
// search path, and the statement needs no other schema, it is planned so.
type inspection struct {
	Statement
	graph *graph
	conn  Connection
	// own says that the statement runs as its own role.
	own bool

	// safe holds the objects that have passed, with all that they lead to.
	safe map[reference]bool
	// relations are all that the statement reaches.
	relations []*object
	needsPath bool
	// onPath is a refusal that holds only under the client's search path.
	onPath error
	// writes and constraints are followed after a second reading of the catalog.
	writes, constraints []reference
	// inlined has the bodies that the planner parses for indexes, with their functions' names.
	inlined map[*inspection]string
}

// typeNames has a table's row type for the types of its columns.
func (in *inspection) typeNames() []parser.Name {
	if in.valuesOf != nil {
		return append(slices.Clone(in.text.types), *in.valuesOf)
	}
	return in.text.types
}

func (in *inspection) relationSchemas() []string {
	return append(slices.Clone(in.client.schemas()), tempSchema)
}

func (in *inspection) fieldNames() (names []parser.Name) {
	for _, field := range distinct(slices.Clone(in.text.fields)) {
		names = append(names, parser.Name{Name: field})
	}
	return names
}

// unnamed are the objects that a statement reaches without naming them.
func (in *inspection) unnamed() []reference {
	var holder object
	holder.refer(castsClass, allCasts)
	if in.prepared != nil {
		holder.refer(typeClass, in.prepared.Types...)
	}
	return holder.references
}

// inspect returns the reason for a refusal, and requests what is left to follow.
func (in *inspection) inspect(more *request) error {
	if err := in.inspectNames(); err != nil || in.own {
		return err
	}
	in.planSecondReading()
	in.graph.want(more, slices.Concat(in.writes, in.constraints)...)
	return in.askInlined(more)
}

func (in *inspection) inspectNames() error {
	in.safe = map[reference]bool{}
	in.needsPath = in.text.searches
	if in.text.identity && !in.own {
		return fmt.Errorf("%w: it %w", ErrSessionState, ErrIdentity)
	}
	for _, step := range []func() error{in.inspectRelations, in.inspectTypes, in.inspectFunctions, in.inspectFields, in.inspectOperators} {
		if err := step(); err != nil {
			return err
		}
	}
	return in.refusalOnPath()
}

func (in *inspection) refusalOnPath() error {
	shadowsBuiltins := in.client.schemas()[0] != systemSchema
	if shadowsBuiltins || in.needsPath || in.own {
		return in.onPath
	}
	return nil
}

// planSecondReading notes the writes, and the constraints if inheritance relies on them.
func (in *inspection) planSecondReading() {
	if in.effect != Plans {
		for c, names := range map[class][]parser.Name{writeClass: in.text.written, keysClass: in.text.targets} {
			for _, name := range names {
				for _, relation := range in.graph.find(relationClass, name, in.relationSchemas()) {
					in.writes = append(in.writes, reference{c, relation.OID})
				}
			}
		}
	}
	inherits := slices.ContainsFunc(in.relations, func(r *object) bool { return r.Kind == "r" && len(r.Relations) > 0 })
	if inherits {
		for _, relation := range in.relations {
			in.constraints = append(in.constraints, reference{constraintsClass, relation.OID})
		}
	}
}

// follow returns the first refusal among some objects and all that they lead to.
func (in *inspection) follow(roots ...reference) error {
	seen := map[reference]bool{}
	var relations []*object
	for pending := slices.Clone(roots); len(pending) > 0; pending = pending[1:] {
		ref := pending[0]
		if seen[ref] || in.safe[ref] {
			continue
		}
		seen[ref] = true
		o := in.graph.objects[ref]
		if o == nil {
			return fmt.Errorf("%w: an object that it uses was dropped while it was checked", ErrClientCode)
		}
		if err := in.judge(ref.class, o); err != nil {
			return err
		}
		if ref.class == relationClass {
			relations = append(relations, o)
		}
		pending = append(pending, o.references...)
	}
	for ref := range seen {
		in.safe[ref] = true
	}
	in.relations = append(in.relations, relations...)
	return nil
}

func (in *inspection) judge(c class, o *object) error {
	builtin := c == functionClass && o.OID < firstUserOID
	switch {
	case c == relationClass && o.Kind == "f":
		return fmt.Errorf("%w: %s is a foreign table", ErrSessionState, o.Name)
	case builtin && in.replays() && DrawsAtRandom(o.Name):
		return fmt.Errorf("%w: %s", ErrVolatile, o.Name)
	case builtin && (safeBuiltins[o.Name] || in.permits(o.Name)):
		return nil
	case c == functionClass && (in.own || o.refusal == nil) && o.hasEffects() && (in.effect != Plans || in.evaluates):
		return fmt.Errorf("%w: %s", ErrVolatile, o.Name)
	case in.own:
		return nil
	case isOthersTemporary(o.Schema):
		// Every role may make such objects, and could change them after this check.
		return fmt.Errorf("%w: %s is a temporary object of another session", ErrClientCode, o.Name)
	case c == relationClass && !slices.Contains([]string{"r", "p", "m", "v", "S", "i", "I"}, o.Kind):
		return fmt.Errorf("%w: %s is a kind of relation that is not known to be safe", ErrClientCode, o.Name)
	case o.identity && c != writeClass:
		return fmt.Errorf("%w: the definition of %s %w", ErrSessionState, o.Name, ErrIdentity)
	}
	return o.refusal
}

// permits reports a built-in function with an effect that this statement is meant to have.
func (in *inspection) permits(function string) bool {
	return in.permitted[function] || (in.conn.Sandbox && in.effect == Tries && function == "nextval")
}

// replays reports a client's statement that is run again on the real database.
func (in *inspection) replays() bool { return in.effect == Reads && in.explain != "" }

// unknown refuses a name that means nothing now, and so could mean anything when it is used.
func unknown(kind string, name parser.Name) error {
	return fmt.Errorf("%w: %s %s", ErrUnknownName, kind, name.Name)
}

// defines reports a name that the statement itself gives to a relation.
func (t *text) defines(name parser.Name) bool {
	if name.Schema == "" && slices.Contains(t.ctes, name.Name) {
		return true
	}
	temporary := parser.Name{Schema: tempSchema, Name: name.Name}
	return t.utility && (slices.Contains(t.targets, name) || (name.Schema == "" && slices.Contains(t.targets, temporary)))
}

func (in *inspection) inspectRelations() error {
	// direct are the relations that are read with the privileges of the current user.
	var direct []*object
	for _, name := range in.text.relations {
		found := in.graph.find(relationClass, name, in.relationSchemas())
		if len(found) == 0 && !in.text.defines(name) {
			return unknown("relation", name)
		}
		for _, relation := range found {
			in.needsPath = in.needsPath || (name.Schema == "" && relation.Schema != systemSchema)
			if err := in.follow(reference{relationClass, relation.OID}); err != nil {
				return err
			}
			direct = append(direct, relation)
		}
	}
	if in.own || in.text.utility || in.valuesOf != nil {
		return nil
	}
	for _, view := range in.relations {
		for _, ref := range view.references {
			if view.Invoker && ref.class == relationClass {
				direct = append(direct, in.graph.objects[ref])
			}
		}
	}
	for _, relation := range direct {
		if !relation.Readable {
			return fmt.Errorf("%w: %s.%s", ErrUnreadable, relation.Schema, relation.Name)
		}
		theirs, ours := relation.Policies[in.client.Role], relation.OwnPolicies
		if (theirs == nil) != (ours == nil) || !slices.Equal(theirs, ours) {
			return fmt.Errorf("%w: %w of %s.%s", ErrSessionState, ErrOtherRows, relation.Schema, relation.Name)
		}
	}
	return nil
}

func (in *inspection) inspectTypes() error {
	for _, name := range in.typeNames() {
		found := in.graph.find(typeClass, name, in.client.schemas())
		if len(found) == 0 {
			return unknown("type", name)
		}
		if !in.own && slices.ContainsFunc(found[1:], func(t *object) bool { return t.Schema == systemSchema }) {
			return fmt.Errorf("%w: its search path hides the built-in type %s", ErrSessionState, name.Name)
		}
		for _, t := range found {
			in.needsPath = in.needsPath || (name.Schema == "" && t.Schema != systemSchema)
			if err := in.follow(reference{typeClass, t.OID}); err != nil {
				return err
			}
		}
	}
	return in.follow(in.unnamed()...)
}

// callable returns what a call may mean: a function, or a cast to a type that is not composite.
func (in *inspection) callable(name parser.Name) (refs []reference) {
	for _, function := range in.graph.find(functionClass, name, in.client.schemas()) {
		refs = append(refs, reference{functionClass, function.OID})
	}
	for _, t := range in.graph.find(typeClass, name, in.client.schemas()) {
		if t.Kind != "c" {
			refs = append(refs, reference{typeClass, t.OID})
		}
	}
	return refs
}

// overload judges one meaning of a name. hasBuiltin says that the name still means
// something with only pg_catalog on the path.
func (in *inspection) overload(ref reference, name parser.Name, hasBuiltin bool) error {
	err := in.follow(ref)
	onPath := name.Schema == "" && in.graph.objects[ref].Schema != systemSchema
	switch {
	case err == nil:
		in.needsPath = in.needsPath || onPath
	case onPath && hasBuiltin:
		in.onPath = err
		return nil
	}
	return err
}

func (in *inspection) inspectFunctions() error {
	for _, name := range in.text.functions {
		listed := safeBuiltins[name.Name] && (name.Schema == "" || name.Schema == systemSchema)
		meanings := in.callable(name)
		if !listed && len(meanings) == 0 {
			return unknown("function", name)
		}
		if listed && in.replays() && DrawsAtRandom(name.Name) {
			return fmt.Errorf("%w: %s", ErrVolatile, name.Name)
		}
		for _, ref := range meanings {
			if err := in.overload(ref, name, listed); err != nil {
				return err
			}
		}
	}
	return nil
}

// inspectFields covers t.f, which is the call f(t) unless t has such a column.
func (in *inspection) inspectFields() error {
	for _, name := range in.fieldNames() {
		isColumn := slices.ContainsFunc(in.relations, func(r *object) bool { return slices.Contains(r.Columns, name.Name) })
		for _, ref := range in.callable(name) {
			if (ref.class == functionClass && !in.graph.objects[ref].Unary) || (in.own && isColumn) {
				continue
			}
			needed := in.needsPath
			if err := in.overload(ref, name, isColumn); err != nil {
				return err
			}
			if isColumn {
				in.needsPath = needed
			}
		}
	}
	return nil
}

// comparisons are the operators that nearly every query has. Refusing them for one
// overload, such as integer = text, would leave a whole database without estimates.
var comparisons = words("= <> < <= > >= ~~ !~~ ~~* !~~* || + - * /")

func (in *inspection) inspectOperators() error {
	seen := map[parser.Name]bool{}
	for _, name := range in.text.operators {
		if seen[name] {
			continue
		}
		seen[name] = true
		found := in.graph.find(operatorClass, name, in.client.schemas())
		if len(found) == 0 && name.Schema != "" && name.Schema != systemSchema {
			return unknown("operator", name)
		}
		for _, operator := range found {
			if err := in.overload(reference{operatorClass, operator.OID}, name, comparisons[name.Name]); err != nil {
				return err
			}
		}
	}
	return nil
}
