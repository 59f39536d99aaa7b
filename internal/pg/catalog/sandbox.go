package catalog

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/pgfeedback/pgfeedback/parser"
)

// sandboxMark is the comment by which a database's owner calls it disposable. Any owner may
// set a comment, and CREATE DATABASE … TEMPLATE does not copy it.
const sandboxMark = "pgfeedback sandbox"

// ErrNotASandbox refuses a sandbox that is what it should be a clone of. Every other
// refusal of a sandbox is a kind of it.
var ErrNotASandbox = errors.New("the sandbox is the upstream itself: name a disposable clone, such as a restored snapshot")

// refusedSandbox is a database that production depends on or, if it is markable, may depend on.
type refusedSandbox struct {
	database, reason string
	markable         bool
}

func (e *refusedSandbox) Is(target error) bool { return target == ErrNotASandbox }

func (e *refusedSandbox) Error() string {
	if !e.markable {
		return fmt.Sprintf("the sandbox's database %q is refused, since %s: name a disposable clone, such as a restored snapshot", e.database, e.reason)
	}
	return fmt.Sprintf("the sandbox's database %q is not shown to be disposable, since %s. If it is a clone that may be written to and locked, "+
		"have its owner run there: COMMENT ON DATABASE %s IS '%s'", e.database, e.reason, parser.QuoteIdentifier(e.database), sandboxMark)
}

// NoteClients records that clients use a database, which is then no sandbox.
func (c *Cluster) NoteClients(database string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.used) < MaxDatabases {
		c.used[database] = true
	}
}

func (c *Cluster) usedDatabases() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Sorted(maps.Keys(c.used))
}

// OpenSandbox prepares the connections to a disposable clone of the upstream. Its sessions
// take DDL on real tables, and writes, in transactions that are rolled back, but only in
// the databases that CloneOf returns.
func OpenSandbox(ctx context.Context, url string, upstream *Cluster) (*Cluster, error) {
	sandbox, err := Open(DefaultOptions(url))
	if err != nil {
		return nil, fmt.Errorf("the sandbox: %w", err)
	}
	sandbox.sandbox = true
	_, err = sandbox.CloneOf(ctx, upstream.Database(upstream.DefaultDatabase()))
	// A doubt or an outage may concern a database that no query is of.
	if refused, ok := errors.AsType[*refusedSandbox](err); errors.Is(err, ErrNotASandbox) && (!ok || !refused.markable) {
		sandbox.Close()
		return nil, err
	}
	return sandbox, nil
}

// CloneOf returns the sandbox's database that stands for one of the upstream's, once it is
// shown to be disposable. On the upstream's own server, or its primary, that is the one
// which the sandbox's URL names; on another, the one of the same name if there is one.
func (c *Cluster) CloneOf(ctx context.Context, original *Database) (*Database, error) {
	upstream := original.cluster
	names := []string{upstream.logins.Load().observer.RuntimeParams["application_name"], c.logins.Load().observer.RuntimeParams["application_name"]}
	// The upstream is read first: a standby is never ahead of what its primary says later.
	ours, err := original.standing(ctx, names)
	if err != nil {
		return nil, err
	}
	clone := c.Database(c.DefaultDatabase())
	theirs, err := clone.standing(ctx, names)
	if err == nil && kinshipOf(ours, theirs) == apart && clone.Name != original.Name {
		if clone, err = clone.namesake(ctx, original.Name); err == nil {
			theirs, err = clone.standing(ctx, names)
		}
	}
	if err != nil {
		return nil, err
	}
	err = upstream.refusal(ctx, ours, theirs)
	clone.disposable.Store(err == nil)
	if err != nil {
		return nil, err
	}
	return clone, nil
}

// namesake is the database of a name on the same server, or else d.
func (d *Database) namesake(ctx context.Context, name string) (*Database, error) {
	exists, err := Query[bool](ctx, d, `SELECT to_json(EXISTS (SELECT FROM pg_database WHERE datname = $1))`, name)
	if exists {
		return d.cluster.Database(name), nil
	}
	return d, err
}

// refusal judges a clone against all that the upstream's clients use.
func (c *Cluster) refusal(ctx context.Context, original, clone standing) error {
	production := []standing{original}
	for _, name := range append(c.usedDatabases(), c.DefaultDatabase()) {
		other := original
		other.Database = name
		if original.pooled {
			// The name may be an alias, even for a database of another server.
			if resolved, err := c.Database(name).standing(ctx, nil); err == nil {
				other = resolved
			} else if SQLState(err) == "" {
				return err
			}
		}
		production = append(production, other)
	}
	doubt := clone.dependents(kinshipOf(original, clone))
	for i, used := range production {
		switch kinship := kinshipOf(used, clone); {
		case slices.ContainsFunc(used.Subscribed, func(slot string) bool { return slices.Contains(clone.ActiveSlots, slot) }):
			return &refusedSandbox{database: clone.Database, reason: "the upstream subscribes to it"}
		case kinship == apart || used.Database != clone.Database:
		case kinship == same && (i == 0 || i == len(production)-1):
			return ErrNotASandbox
		case kinship == same:
			return &refusedSandbox{database: clone.Database, reason: "the upstream's clients use it"}
		case kinship == primary || used.Marked:
			// A mark that the standby has too came to it by replication.
			return &refusedSandbox{database: clone.Database, reason: "it is on the primary of which the upstream is a standby"}
		default:
			doubt = "it could be on the primary of which the upstream is a standby"
		}
	}
	switch {
	case clone.Standby:
		return &refusedSandbox{database: clone.Database, reason: "it is on a standby"}
	case doubt != "" && !clone.Marked:
		return &refusedSandbox{database: clone.Database, reason: doubt, markable: true}
	}
	return nil
}
