package vet

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/parser"
)

// Connection describes where statements are about to run.
type Connection struct {
	Catalog Catalog
	// Major is the server's major version.
	Major int
	// Login is set if the connection is an application role's own. That role's statements
	// may then run its code, since they gain nothing by it.
	Login string
	// Sandbox says that the server is a disposable clone, where nothing is committed.
	Sandbox bool
}

// Cleared is a statement that may be sent now, or the reason why not.
type Cleared struct {
	Err error
	// Explain goes before SQL, or before the EXECUTE of a prepared statement; it may be empty.
	Explain string
	// SQL has parameters for its literals, with these Values. Types are those of the
	// client's own parameters, if Prepared is set, and then those of the Values.
	SQL    string
	Values []string
	Types  []uint32
	// Source is SQL with its literals in place.
	Source   string
	Prepared *Prepared
	// Settings are to be applied in order. JIT says that jit is to be the server's default before them.
	Settings []Setting
	JIT      bool
}

// Check follows the names in some statements through the catalog as it is now. Its error
// is the Catalog's.
func Check(ctx context.Context, conn Connection, statements []Statement) ([]Cleared, error) {
	g := &graph{catalog: conn.Catalog, major: conn.Major, objects: map[reference]*object{}, named: map[qualified][]*object{}}
	inspections := make([]*inspection, len(statements))
	first := &request{}
	for i, s := range statements {
		own := conn.Login != "" && slices.Contains(s.Logins(), conn.Login)
		inspections[i] = &inspection{Statement: s, graph: g, conn: conn, own: own}
		inspections[i].err = s.allowed(conn)
		if inspections[i].err == nil {
			inspections[i].ask(first)
			g.roles = append(g.roles, s.client.Role)
			g.schemas = append(g.schemas, s.client.schemas()...)
		}
	}
	g.roles, g.schemas = distinct(g.roles), distinct(g.schemas)
	if err := g.load(ctx, first); err != nil {
		return refuseAll(statements, err)
	}
	second := &request{}
	for _, in := range inspections {
		if in.err == nil {
			in.err = in.inspect(second)
		}
	}
	if err := g.load(ctx, second); err != nil {
		return refuseAll(statements, err)
	}
	cleared := make([]Cleared, len(statements))
	for i, in := range inspections {
		cleared[i] = in.clear()
	}
	return cleared, nil
}

func refuseAll(statements []Statement, err error) ([]Cleared, error) {
	if errors.Is(err, errTooMany) {
		return slices.Repeat([]Cleared{{Err: err}}, len(statements)), nil
	}
	return nil, err
}

// allowed checks what needs no catalog.
func (s Statement) allowed(conn Connection) error {
	switch {
	case s.Err() != nil:
		return s.Err()
	case s.effect == Tries && !conn.Sandbox:
		return fmt.Errorf("%w: it writes or locks rows, which needs a sandbox", ErrNotAllowed)
	case s.effect >= Changes && !s.text.onlyTemporary() && (!conn.Sandbox || s.effect == Vacuums):
		return fmt.Errorf("%w: it changes something outside pg_temp", ErrNotAllowed)
	}
	return nil
}

// ask requests everything that the statement names.
func (in *inspection) ask(r *request) {
	schemas := in.client.schemas()
	for _, name := range in.text.relations {
		r.name(relationClass, name, in.relationSchemas())
	}
	for _, name := range in.text.operators {
		r.name(operatorClass, name, schemas)
	}
	for _, name := range in.typeNames() {
		r.name(typeClass, name, schemas)
	}
	for _, name := range slices.Concat(in.text.functions, in.fieldNames()) {
		r.name(functionClass, name, schemas)
		r.name(typeClass, name, schemas)
	}
	in.graph.want(r, in.unnamed()...)
}

func (in *inspection) clear() Cleared {
	if in.err == nil {
		in.err = in.inspectInlined()
	}
	if in.err == nil {
		in.err = in.follow(in.writes...)
	}
	if in.err != nil {
		return Cleared{Err: in.err}
	}
	b := in.text.bound
	c := Cleared{Explain: in.explain, SQL: b.sql, Values: b.values, Types: b.types, Source: in.text.source, Prepared: in.prepared, JIT: in.jit}
	if in.prepared != nil {
		c.Types = slices.Concat(in.prepared.Types, b.types)
	}
	c.Settings = in.settings()
	return c
}

func (in *inspection) settings() (settings []Setting) {
	for _, setting := range in.client.Settings {
		if Applies(setting.Name) {
			settings = append(settings, setting)
		}
	}
	if !in.jit {
		settings = append(settings, Setting{"jit", "off"})
	}
	if !in.own && (len(in.constraints) == 0 || in.follow(in.constraints...) != nil) {
		// Partitions are pruned regardless.
		settings = append(settings, Setting{"constraint_exclusion", "off"})
	}
	if in.own && in.client.Role != "" && in.client.Role != in.conn.Login {
		settings = append(settings, Setting{"role", in.client.Role})
	}
	return append(settings, Setting{"search_path", in.searchPath()})
}

// searchPath has pg_catalog first for any role but the client's own, since some built-in
// functions are written in SQL and look their operators up in it.
func (in *inspection) searchPath() string {
	var path []string
	if !in.own {
		path = append(path, systemSchema)
	}
	for _, schema := range in.client.schemas() {
		if in.own || (in.needsPath && schema != systemSchema) {
			path = append(path, parser.QuoteIdentifier(schema))
		}
	}
	return strings.Join(append(path, tempSchema), ", ")
}
