package vet

import (
	"fmt"
	"regexp"
)

type functionFacts struct {
	Language   string `json:"language"`
	Volatility string `json:"volatility"`
	Extension  string `json:"extension"`
	// Superuser says that a superuser owns it, so that no other role can replace it.
	Superuser bool `json:"superuser"`
	// Unary says that SQL can call it with one argument, as x.f does.
	Unary bool `json:"unary"`
	// Support says that it takes the server's own state, as an aggregate's parts do, so no SQL can call it.
	Support bool `json:"support"`
	// TakesText says that an argument could be a query, or name a relation or a function.
	TakesText bool `json:"takes_text"`
	// Body is the text of an extension's function, or of one that the planner would inline.
	Body string `json:"body"`
}

// queryFreeExtensions are those whose C functions are known to run no SQL of the
// caller's. Others' may: crosstab, of tablefunc, runs the query that it is given.
var queryFreeExtensions = words("btree_gin btree_gist citext cube fuzzystrmatch hstore intarray isn ltree pg_trgm pgcrypto postgis unaccent vector")

// dynamicSQL finds where a procedural language runs a query that it has put together.
var dynamicSQL = regexp.MustCompile(`(?i)\b(execute|spi_\w+|(query|table|schema|database)_to_xml\w*)\b`)

// hasEffects reports a volatile function. Extensions often leave their aggregates' parts and
// their window functions so, since the planner does not ask.
func (o *object) hasEffects() bool { return o.Volatility == "v" && !o.Support && o.Kind != "w" }

// functionRefusal is nil for a function that is known to run no code of a client's. Only a superuser can
// write one in C or name an internal one. Any role that installs a trusted extension can
// add its own functions to it, so a member counts only if a superuser owns it.
func (o *object) functionRefusal() error {
	var safe bool
	switch {
	case o.OID < firstUserOID && safeBuiltins[o.Name]:
		safe = true
	case o.OID < firstUserOID:
		return refuseBuiltin(o.Name)
	case o.Kind == "a":
		safe = true // its support functions decide
	case o.Extension != "" && o.Support:
		safe = o.Superuser
	case o.Language == "internal" && o.Volatility == "i":
		safe = true // the server makes such constructors for any role's range type
	case o.Language == "c" && o.Volatility == "i":
		safe = o.Extension != "" || o.Superuser
	case o.Language == "c" || o.Language == "internal":
		safe = o.Extension != "" && (queryFreeExtensions[o.Extension] || !o.TakesText)
	default:
		safe = o.Extension != "" && o.Superuser && (!o.TakesText || !dynamicSQL.MatchString(o.Body))
	}
	if !safe {
		return fmt.Errorf("%w: function %s", ErrClientCode, o.Name)
	}
	return nil
}
