package catalog

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// libpqKeyword is one of libpq's own keywords that pgx would send to the server as a
// setting. See https://www.postgresql.org/docs/current/libpq-connect.html#LIBPQ-PARAMKEYWORDS.
type libpqKeyword struct {
	name, variable string
	// apply is nil for a keyword that makes no difference here.
	apply func(config *pgx.ConnConfig, value string) error
}

var libpqKeywords = []libpqKeyword{
	{"hostaddr", "PGHOSTADDR", unsupported("put the address in host")},
	{"gssencmode", "PGGSSENCMODE", only("GSSAPI encryption is not supported: use TLS", "disable", "prefer")},
	{"requiressl", "PGREQUIRESSL", only("write sslmode=require", "0")},
	{"requirepeer", "PGREQUIREPEER", unsupported("leave it out, and protect the socket's directory")},
	{"replication", "", only("the observer needs an ordinary connection", "0", "false", "off", "no")},
	{"sslcrl", "PGSSLCRL", unsupported("revocation lists are not read")},
	{"sslcrldir", "PGSSLCRLDIR", unsupported("revocation lists are not read")},
	{"oauth_issuer", "", unsupported("give the observer a password or a certificate")},
	{"oauth_client_id", "", unsupported("give the observer a password or a certificate")},
	{"scram_client_key", "", unsupported("give the observer a password or a certificate")},
	{"scram_server_key", "", unsupported("give the observer a password or a certificate")},
	{"load_balance_hosts", "PGLOADBALANCEHOSTS", only("hosts are tried in order, and the observer follows the primary", "disable")},
	{"ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION", tlsVersion(func(c *tls.Config, version uint16) { c.MinVersion = version })},
	{"ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION", tlsVersion(func(c *tls.Config, version uint16) { c.MaxVersion = version })},
	{"fallback_application_name", "", func(config *pgx.ConnConfig, name string) error {
		config.RuntimeParams["application_name"] = cmp.Or(config.RuntimeParams["application_name"], name)
		return nil
	}},
	// No server since PostgreSQL 14 compresses, and every exchange has a deadline of its own.
	{"sslcompression", "", nil}, {"tcp_user_timeout", "", nil},
	{"gsslib", "", nil}, {"gssdelegation", "", nil}, {"sslkeylogfile", "", nil},
	{"oauth_client_secret", "", nil}, {"oauth_scope", "", nil}, {"oauth_ca_file", "", nil},
}

func unsupported(remedy string) func(*pgx.ConnConfig, string) error { return only(remedy) }

func only(remedy string, accepted ...string) func(*pgx.ConnConfig, string) error {
	return func(_ *pgx.ConnConfig, value string) error {
		if slices.Contains(accepted, value) {
			return nil
		}
		return errors.New(remedy)
	}
}

func tlsVersion(set func(*tls.Config, uint16)) func(*pgx.ConnConfig, string) error {
	versions := map[string]uint16{"tlsv1": tls.VersionTLS10, "tlsv1.1": tls.VersionTLS11, "tlsv1.2": tls.VersionTLS12, "tlsv1.3": tls.VersionTLS13}
	return func(config *pgx.ConnConfig, name string) error {
		version, known := versions[strings.ToLower(name)]
		if !known {
			return errors.New("write TLSv1, TLSv1.1, TLSv1.2 or TLSv1.3")
		}
		for _, attempt := range attempts(&config.Config) {
			if attempt.TLSConfig != nil {
				set(attempt.TLSConfig, version)
			}
		}
		return nil
	}
}

// attempts lists each host with each way of using TLS, in the order in which they are tried.
func attempts(config *pgconn.Config) []*pgconn.FallbackConfig {
	return append([]*pgconn.FallbackConfig{{Host: config.Host, Port: config.Port, TLSConfig: config.TLSConfig}}, config.Fallbacks...)
}

// SplitHosts returns a configuration for each host, in their order. A host that is
// listed twice counts once.
func SplitHosts(config *pgconn.Config) []*pgconn.Config {
	var each []*pgconn.Config
	for _, attempt := range attempts(config) {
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

// ParseURL reads a connection string as libpq does, or says which keyword it cannot
// honour. Its error never repeats the string.
func ParseURL(url string) (*pgx.ConnConfig, error) {
	config, err := pgx.ParseConfig(url)
	if err != nil {
		return nil, errors.New("not a valid connection string, or a file that it names cannot be read: " +
			"write postgres://user:password@host:5432/database, with special characters percent-encoded, or host=… user=…")
	}
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = connectTimeout
	}
	for _, keyword := range libpqKeywords {
		value := cmp.Or(config.RuntimeParams[keyword.name], os.Getenv(keyword.variable))
		delete(config.RuntimeParams, keyword.name)
		if value == "" || keyword.apply == nil {
			continue
		}
		if err := keyword.apply(config, value); err != nil {
			return nil, fmt.Errorf("the connection string's %s cannot be honoured: %w", keyword.name, err)
		}
	}
	if err := applyKeepalives(config); err != nil {
		return nil, err
	}
	if config.RuntimeParams["application_name"] == "" {
		config.RuntimeParams["application_name"] = ApplicationName
	}
	if config.ValidateConnect != nil {
		config.ValidateConnect = onSystemPath(config.ValidateConnect)
	}
	config.RuntimeParams["client_encoding"] = "UTF8"
	config.DefaultQueryExecMode = pgx.QueryExecModeExec
	return config, nil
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

func applyKeepalives(config *pgx.ConnConfig) error {
	numbers := map[string]int{"keepalives": 1}
	given := false
	for _, keyword := range []string{"keepalives", "keepalives_idle", "keepalives_interval", "keepalives_count"} {
		value := config.RuntimeParams[keyword]
		delete(config.RuntimeParams, keyword)
		if value == "" {
			continue
		}
		number, err := strconv.Atoi(value)
		if err != nil {
			return fmt.Errorf("the connection string's %s must be a whole number", keyword)
		}
		numbers[keyword] = number
		given = true
	}
	if !given {
		return nil
	}
	dialer := &net.Dialer{Timeout: config.ConnectTimeout, KeepAlive: -1, KeepAliveConfig: net.KeepAliveConfig{
		Enable:   numbers["keepalives"] != 0,
		Idle:     time.Duration(numbers["keepalives_idle"]) * time.Second,
		Interval: time.Duration(numbers["keepalives_interval"]) * time.Second,
		Count:    numbers["keepalives_count"],
	}}
	config.DialFunc = dialer.DialContext
	return nil
}
