package vet

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/pgfeedback/pgfeedback/parser"
)

// maxObjects bounds what one Check reads. A table with 10,000 partitions fits.
const maxObjects = 50_000

var errTooMany = fmt.Errorf("%w: it reaches more than %d objects", ErrClientCode, maxObjects)

// Lookup is one of this package's queries of the catalog. Each of its parameters is an array.
type Lookup struct {
	SQL    string
	Arrays [][]string
}

// Catalog runs lookups in one round trip, with only pg_catalog on the search path, and
// returns the value that each yields.
type Catalog func(context.Context, []Lookup) ([][]byte, error)

type qualified struct {
	class class
	name  parser.Name
}

// graph is the part of the catalog that some statements reach. Nothing of it is kept
// for the next Check, since a client can change it at any moment.
type graph struct {
	catalog Catalog
	major   int
	// roles and schemas are those of all the clients.
	roles, schemas []string
	// objects has nil for one that was asked for and is gone.
	objects map[reference]*object
	named   map[qualified][]*object
}

// request is what one round trip asks for.
type request struct {
	oids  [classes][]string
	names [classes]map[parser.Name]bool
}

func (r *request) name(c class, name parser.Name, schemas []string) {
	if r.names[c] == nil {
		r.names[c] = map[parser.Name]bool{}
	}
	for _, candidate := range candidates(name, schemas) {
		r.names[c][candidate] = true
	}
}

// candidates are the qualified names that a name may mean.
func candidates(name parser.Name, schemas []string) []parser.Name {
	if name.Schema != "" {
		return []parser.Name{name}
	}
	names := make([]parser.Name, len(schemas))
	for i, schema := range schemas {
		names[i] = parser.Name{Schema: schema, Name: name.Name}
	}
	return names
}

// find returns the objects that a name may mean.
func (g *graph) find(c class, name parser.Name, schemas []string) (found []*object) {
	for _, candidate := range candidates(name, schemas) {
		found = append(found, g.named[qualified{c, candidate}]...)
	}
	return found
}

func (g *graph) want(r *request, references ...reference) {
	for _, ref := range references {
		if _, asked := g.objects[ref]; !asked {
			g.objects[ref] = nil
			r.oids[ref.class] = append(r.oids[ref.class], strconv.FormatUint(uint64(ref.oid), 10))
		}
	}
}

// load reads what is requested and all that it leads to, a round trip for each step.
func (g *graph) load(ctx context.Context, r *request) error {
	for len(g.objects) <= maxObjects {
		asked, lookups := g.lookups(r)
		if len(asked) == 0 {
			return nil
		}
		values, err := g.catalog(ctx, lookups)
		if err != nil {
			return err
		}
		var references []reference
		for i, c := range asked {
			var objects []*object
			if values[i] != nil {
				if err := json.Unmarshal(values[i], &objects); err != nil {
					return fmt.Errorf("read the catalog: %w", err)
				}
			}
			for _, o := range objects {
				o.link(c)
				g.objects[reference{c, o.OID}] = o
				key := qualified{c, parser.Name{Schema: o.Schema, Name: o.Name}}
				if r.names[c][key.name] && !slices.ContainsFunc(g.named[key], func(known *object) bool { return known.OID == o.OID }) {
					g.named[key] = append(g.named[key], o)
				}
				references = append(references, o.references...)
			}
		}
		r = &request{}
		g.want(r, references...)
	}
	return errTooMany
}

func (g *graph) lookups(r *request) (asked []class, lookups []Lookup) {
	for c := range classes {
		if len(r.oids[c]) == 0 && len(r.names[c]) == 0 {
			continue
		}
		var names, schemas, unlisted []string
		for name := range maps.Keys(r.names[c]) {
			names = append(names, name.Name)
			schemas = append(schemas, name.Schema)
			if !safeBuiltins[name.Name] {
				unlisted = append(unlisted, name.Name)
			}
		}
		arrays := [][]string{r.oids[c]}
		switch c {
		case relationClass:
			arrays = append(arrays, names, schemas, g.roles)
		case functionClass:
			arrays = append(arrays, distinct(names), distinct(schemas), distinct(unlisted), g.schemas)
		case operatorClass, typeClass:
			arrays = append(arrays, distinct(names), distinct(schemas))
		}
		asked = append(asked, c)
		lookups = append(lookups, Lookup{SQL: lookupSQL(c, g.major), Arrays: arrays})
	}
	return asked, lookups
}

func distinct(names []string) []string {
	slices.Sort(names)
	return slices.Compact(names)
}
