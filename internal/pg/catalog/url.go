package catalog

import (
	"cmp"
	"context"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgfeedback/pgfeedback/internal/pg/conninfo"
)

var otherCredentials = conninfo.Only("give the observer a password or a certificate")

// loginKeywords concern only our own connections: the relay's clients log in for themselves.
var loginKeywords = []conninfo.Keyword{
	{Name: "replication", Apply: conninfo.Only("the observer needs an ordinary connection", "0", "false", "off", "no")},
	{Name: "oauth_issuer", Apply: otherCredentials}, {Name: "oauth_client_id", Apply: otherCredentials},
	{Name: "scram_client_key", Apply: otherCredentials}, {Name: "scram_server_key", Apply: otherCredentials},
	{Name: "oauth_client_secret"}, {Name: "oauth_scope"}, {Name: "oauth_ca_file"},
	{Name: "load_balance_hosts", Variable: "PGLOADBALANCEHOSTS", Apply: conninfo.Only("hosts are tried in order, and the observer follows the primary", "disable")},
	{Name: "fallback_application_name", Apply: func(config *conninfo.Config, name string) error {
		config.RuntimeParams["application_name"] = cmp.Or(config.RuntimeParams["application_name"], name)
		return nil
	}},
}

// SplitHosts returns a configuration for each host, in their order. A host that is
// listed twice counts once.
func SplitHosts(config *pgconn.Config) []*pgconn.Config {
	var each []*pgconn.Config
	for _, attempt := range conninfo.Attempts(config) {
		i := slices.IndexFunc(each, func(c *pgconn.Config) bool { return c.Host == attempt.Host && c.Port == attempt.Port })
		if i >= 0 {
			each[i].Fallbacks = append(each[i].Fallbacks, attempt) // with or without TLS
			continue
		}
		one := config.Copy()
		one.Host = attempt.Host
		one.Port = attempt.Port
		one.TLSConfig = attempt.TLSConfig
		one.Fallbacks = nil
		each = append(each, one)
	}
	return each
}

// ParseURL reads a connection string for a connection of our own. Its error never repeats the string.
func ParseURL(url string) (*pgx.ConnConfig, error) {
	config, err := conninfo.Parse(url)
	if err != nil {
		return nil, err
	}
	if err := config.Honour(loginKeywords); err != nil {
		return nil, err
	}
	config.ConnectTimeout = cmp.Or(config.ConnectTimeout, connectTimeout)
	config.Dialer.Timeout = config.ConnectTimeout
	config.DialFunc = config.Dialer.DialContext
	config.RuntimeParams["application_name"] = cmp.Or(config.RuntimeParams["application_name"], ApplicationName)
	if config.ValidateConnect != nil {
		config.ValidateConnect = onSystemPath(config.ValidateConnect)
	}
	config.RuntimeParams["client_encoding"] = "UTF8"
	config.DefaultQueryExecMode = pgx.QueryExecModeExec
	return config.ConnConfig, nil
}

// onSystemPath guards a check of target_session_attrs. The driver calls pg_is_in_recovery
// by its bare name, which a database's owner could give to a function of its own.
func onSystemPath(validate pgconn.ValidateConnectFunc) pgconn.ValidateConnectFunc {
	return func(ctx context.Context, conn *pgconn.PgConn) error {
		if err := conn.Exec(ctx, "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL search_path = pg_catalog, pg_temp").Close(); err != nil {
			return err
		}
		verdict := validate(ctx, conn)
		return cmp.Or(verdict, conn.Exec(ctx, rollback).Close())
	}
}
