package catalog

import (
	"context"
	"errors"
	"fmt"
)

// ErrNotASandbox refuses a sandbox that is what it should be a clone of.
var ErrNotASandbox = errors.New("the sandbox is the upstream itself: name a disposable clone, such as a restored snapshot")

// OpenSandbox prepares the connections to a disposable clone of the upstream. Its sessions
// take DDL on real tables, and writes, in transactions that are rolled back. It may be
// another database of the same server.
func OpenSandbox(ctx context.Context, url string, upstream *Cluster) (*Cluster, error) {
	sandbox, err := Open(DefaultOptions(url))
	if err != nil {
		return nil, fmt.Errorf("the sandbox: %w", err)
	}
	sandbox.sandbox = true
	if sandbox.DefaultDatabase() != upstream.DefaultDatabase() {
		return sandbox, nil // CloneOf decides
	}
	if _, err := sandbox.CloneOf(ctx, upstream.Database(upstream.DefaultDatabase())); err != nil {
		sandbox.Close()
		return nil, err
	}
	return sandbox, nil
}

// CloneOf returns the sandbox's database that stands for one of the upstream's. On the
// upstream's own server that is the one which the sandbox's URL names; on another, the one
// of the same name if there is one. No other database of a sandbox takes changes.
func (c *Cluster) CloneOf(ctx context.Context, original *Database) (*Database, error) {
	clone := c.Database(c.DefaultDatabase())
	same, err := sameServer(ctx, original, clone)
	switch {
	case err != nil:
		return nil, err
	case same && (clone.Name == original.Name || clone.Name == original.cluster.DefaultDatabase()):
		return nil, ErrNotASandbox
	case !same:
		exists, err := Query[bool](ctx, clone, `SELECT to_json(EXISTS (SELECT FROM pg_database WHERE datname = $1))`, original.Name)
		if err != nil {
			return nil, err
		}
		if exists {
			clone = c.Database(original.Name)
		}
	}
	clone.disposable.Store(true)
	return clone, nil
}
