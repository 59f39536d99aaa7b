// Package hosts finds which of several upstream hosts matches
// target_session_attrs, so that the relay can send clients there. libpq finds out
// by logging in to each; a relayed client logs in only once, so the observer's
// role does it on the clients' behalf.
package hosts

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
)

const (
	// askTimeout is the least connect_timeout that libpq before 17 allows.
	askTimeout = 2 * time.Second
	// maintenanceDatabase is asked in preference to the URL's, which a client may want to drop.
	maintenanceDatabase = "postgres"
)

// ignoreOwnReadOnlySQL undoes a setting of the observer's role or URL, which says nothing of the clients.
const ignoreOwnReadOnlySQL = `SELECT pg_catalog.set_config(name, 'off', false) FROM pg_catalog.pg_settings
WHERE name OPERATOR(pg_catalog.=) 'default_transaction_read_only' AND source OPERATOR(pg_catalog.=) ANY ('{user,database user,client}')`

// Fit is how well a host matches; lower is better.
type Fit int

// The fits.
const (
	Matches Fit = iota
	// Fallback is a primary under prefer-standby.
	Fallback
	// Unknown is a host that is down, or refuses the observer.
	Unknown
	Mismatch
)

// Answer is what one host said.
type Answer struct {
	// Address is host:port, or the path of a Unix socket.
	Address string
	Fit     Fit
	// Err is why the Fit is not Matches.
	Err error
}

// host is one server of a connection string.
type host struct {
	address  string
	config   *pgconn.Config
	validate pgconn.ValidateConnectFunc
	// databases are tried in order, from the one that last let the observer in.
	databases *rotation
}

type rotation struct {
	names []string
	turn  atomic.Uint32
}

func (r *rotation) current() string { return r.names[r.turn.Load()%uint32(len(r.names))] }
func (r *rotation) advance()        { r.turn.Add(1) }

// split returns the hosts of a connection string, in its order.
func split(url string) ([]host, error) {
	parsed, err := catalog.ParseURL(url)
	if err != nil {
		return nil, err
	}
	var all []host
	for _, config := range catalog.SplitHosts(&parsed.Config) {
		_, address := pgconn.NetworkAddress(config.Host, config.Port)
		config.ValidateConnect = nil
		databases := &rotation{names: slices.Compact([]string{maintenanceDatabase, parsed.Database})}
		all = append(all, host{address: address, config: config, validate: parsed.ValidateConnect, databases: databases})
	}
	return all, nil
}

func (h host) ask(ctx context.Context) Answer {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	conn, err := h.connect(ctx)
	if err != nil {
		return Answer{h.address, Unknown, err}
	}
	defer func() { _ = conn.Close(ctx) }()
	if err := beginAsking(ctx, conn); err != nil {
		return Answer{h.address, Unknown, err}
	}
	defer func() { _ = conn.Exec(ctx, "ROLLBACK").Close() }()
	err = h.validate(ctx, conn)
	_, secondBest := errors.AsType[*pgconn.NotPreferredError](err)
	switch {
	case err == nil:
		return Answer{h.address, Matches, nil}
	case conn.IsClosed() || ctx.Err() != nil || catalog.SQLState(err) != "":
		return Answer{h.address, Unknown, err}
	case secondBest:
		return Answer{h.address, Fallback, err}
	}
	return Answer{h.address, Mismatch, err}
}

// beginAsking prepares for pgconn's question, whose function a database's owner could shadow by search_path.
func beginAsking(ctx context.Context, conn *pgconn.PgConn) error {
	// Servers before 14 do not report it.
	if conn.ParameterStatus("default_transaction_read_only") != "off" {
		if err := conn.Exec(ctx, ignoreOwnReadOnlySQL).Close(); err != nil {
			return err
		}
	}
	return conn.Exec(ctx, "BEGIN; SET LOCAL search_path = pg_catalog").Close()
}

func (h host) connect(ctx context.Context) (*pgconn.PgConn, error) {
	var failure *catalog.ConnectError
	for range h.databases.names {
		config := h.config.Copy()
		config.Database = h.databases.current()
		conn, err := pgconn.ConnectConfig(ctx, config)
		if err == nil {
			return conn, nil
		}
		failure = &catalog.ConnectError{Database: config.Database, Err: err}
		if catalog.SQLState(err) == "" {
			break // no server answered, so the database is not the cause
		}
		h.databases.advance()
	}
	return nil, failure
}

// askAll returns the hosts' answers in their order. It does not wait for those after a match.
func askAll(ctx context.Context, all []host) []Answer {
	replies := make([]chan Answer, len(all))
	for i, h := range all {
		replies[i] = make(chan Answer, 1)
		go func() { replies[i] <- h.ask(ctx) }()
	}
	var answers []Answer
	for _, reply := range replies {
		answer := <-reply
		answers = append(answers, answer)
		if answer.Fit == Matches {
			break
		}
	}
	return answers
}

// Survey asks every host whether it matches target_session_attrs. It returns
// nothing for a connection string that leaves no choice to make.
func Survey(ctx context.Context, url string) []Answer {
	all, err := split(url)
	if err != nil || !chooses(all) {
		return nil
	}
	var answers []Answer
	for _, h := range all {
		answers = append(answers, h.ask(ctx))
	}
	return answers
}

func chooses(all []host) bool { return len(all) > 1 && all[0].validate != nil }

// Chooses reports whether a connection string has several hosts and target_session_attrs.
func Chooses(url string) bool {
	all, _ := split(url)
	return chooses(all)
}

// UnguidedWarning says why Unguided matters.
const UnguidedWarning = "the upstream has several hosts and no target_session_attrs, so clients go to the first that is up, " +
	"even if it is a standby: add target_session_attrs=primary to follow a failover"

// Unguided reports whether a connection string has several hosts and no target_session_attrs.
func Unguided(url string) bool {
	all, _ := split(url)
	return len(all) > 1 && !chooses(all)
}

func (a Answer) String() string {
	if a.Err == nil {
		return a.Address + " matches target_session_attrs"
	}
	return fmt.Sprintf("%s: %v", a.Address, a.Err)
}
