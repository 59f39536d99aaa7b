package catalog

import (
	"context"
	"errors"
	"slices"
	"time"
)

// evictInterval is how often Evict looks whether the backends have gone.
const evictInterval = 2 * time.Millisecond

// evictSQL counts the backends that it signals. A role needs no privilege to end its own.
// Only our application_name is proof that one is not the application's.
const evictSQL = `SELECT to_json(count(pg_terminate_backend(pid))) FROM pg_stat_activity
WHERE datname = $1 AND application_name = $2 AND usename = session_user AND pid <> pg_backend_pid()`

// Evict is Leave for the connections of another process, which does not respond. It has
// the server end them, and returns once they are gone.
func Evict(ctx context.Context, opts Options, database string) error {
	c, err := Open(opts)
	if err != nil {
		return err
	}
	defer c.Close()
	errs := []error{c.evict(ctx, "", database)}
	for role := range c.logins.Load().roles {
		errs = append(errs, c.evict(ctx, role, database))
	}
	return errors.Join(errs...)
}

func (c *Cluster) evict(ctx context.Context, login, database string) error {
	l, err := c.dialBeside(ctx, login, database)
	if err != nil {
		return err
	}
	defer l.close()
	for {
		// pg_stat_activity stands still within a transaction.
		l.begin(beginReadOnly, limits{statement: c.opts.Timeout, lock: lockTimeout})
		results, err := l.perform(ctx, []step{ownStep(evictSQL, database, ApplicationName)}, rollback)
		left := 0
		if err == nil {
			err = results[0].decode(&left)
		}
		if err != nil || left == 0 {
			return err
		}
		time.Sleep(evictInterval)
	}
}

// dialBeside enters the database itself last: it may be full, or closed for its removal.
func (c *Cluster) dialBeside(ctx context.Context, login, database string) (l *link, err error) {
	others := slices.DeleteFunc([]string{"postgres", c.DefaultDatabase()}, func(name string) bool { return name == database })
	for _, name := range append(slices.Compact(others), database) {
		l, err = c.dial(ctx, c.logins.Load().of(login), name)
		if SQLState(err) == "" {
			break
		}
	}
	return l, err
}
