// Package conninfo reads libpq's connection strings, for the relay and the observer alike.
// The driver knows only some of their keywords, and would send the rest to the server as
// settings. See https://www.postgresql.org/docs/current/libpq-connect.html#LIBPQ-PARAMKEYWORDS.
package conninfo

import (
	"cmp"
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

// Config is a connection string in which all that concerns the way to the server has been
// honoured. The keywords of the login are left in its RuntimeParams.
type Config struct {
	*pgx.ConnConfig
	// Dialer has the keepalives. What is not set is Go's default, which notices a dead peer
	// far sooner than the system's.
	Dialer *net.Dialer
}

// Keyword is one of libpq's that the driver does not know.
type Keyword struct {
	Name, Variable string
	// Apply is nil for a keyword that makes no difference here.
	Apply func(config *Config, value string) error
}

var transportKeywords = []Keyword{
	{"hostaddr", "PGHOSTADDR", Only("put the address in host")},
	{"gssencmode", "PGGSSENCMODE", Only("GSSAPI encryption is not supported: use TLS", "disable", "prefer")},
	{"requiressl", "PGREQUIRESSL", requireSSL},
	{"requirepeer", "PGREQUIREPEER", Only("leave it out, and protect the socket's directory")},
	{"sslcrl", "PGSSLCRL", Only("revocation lists are not read")},
	{"sslcrldir", "PGSSLCRLDIR", Only("revocation lists are not read")},
	{"ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION", tlsVersion(func(c *tls.Config, version uint16) { c.MinVersion = max(version, tls.VersionTLS12) })},
	{"ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION", tlsVersion(func(c *tls.Config, version uint16) { c.MaxVersion = version })},
	{"keepalives_idle", "", keepalive(func(d *net.Dialer, n int) { d.KeepAliveConfig.Idle = time.Duration(n) * time.Second })},
	{"keepalives_interval", "", keepalive(func(d *net.Dialer, n int) { d.KeepAliveConfig.Interval = time.Duration(n) * time.Second })},
	{"keepalives_count", "", keepalive(func(d *net.Dialer, n int) { d.KeepAliveConfig.Count = n })},
	{"keepalives", "", keepalive(func(d *net.Dialer, n int) { d.KeepAliveConfig.Enable = n != 0 })},
	// No server since PostgreSQL 14 compresses, and every exchange has a deadline of its own.
	{"sslcompression", "", nil}, {"tcp_user_timeout", "", nil},
	{"gsslib", "", nil}, {"gssdelegation", "", nil}, {"sslkeylogfile", "", nil},
}

// Parse reads a connection string as libpq does, or says which keyword it cannot honour.
// Its error never repeats the string.
func Parse(text string) (*Config, error) {
	parsed, err := pgx.ParseConfig(text)
	if err != nil {
		return nil, fmt.Errorf("not a valid connection string: %s", reason(err))
	}
	config := &Config{ConnConfig: parsed, Dialer: &net.Dialer{KeepAlive: -1, KeepAliveConfig: net.KeepAliveConfig{Enable: true}}}
	if err := config.Honour(transportKeywords); err != nil {
		return nil, err
	}
	for _, attempt := range Attempts(&config.Config) {
		if c := attempt.TLSConfig; c != nil && c.MaxVersion != 0 && c.MaxVersion < max(c.MinVersion, tls.VersionTLS12) {
			return nil, errors.New("ssl_max_protocol_version must be at least TLSv1.2 and ssl_min_protocol_version")
		}
	}
	return config, nil
}

// reason drops the driver's quote of the string, in which it cannot always find the password to mask it.
func reason(err error) string {
	const malformed = "write postgres://user:password@host:5432/database (percent-encode special characters), or host=… user=… (quote values with spaces)"
	parseErr, ok := errors.AsType[*pgconn.ParseConfigError](err)
	if !ok {
		return malformed
	}
	bare := *parseErr
	bare.ConnString = ""
	text := strings.TrimPrefix(bare.Error(), "cannot parse ``: ")
	if strings.HasPrefix(text, "failed to parse as") { // its details quote pieces of the string
		return malformed
	}
	return text
}

// Honour takes some keywords out of RuntimeParams, and applies them or their variables.
func (c *Config) Honour(keywords []Keyword) error {
	for _, keyword := range keywords {
		value := cmp.Or(c.RuntimeParams[keyword.Name], os.Getenv(keyword.Variable))
		delete(c.RuntimeParams, keyword.Name)
		if value == "" || keyword.Apply == nil {
			continue
		}
		if err := keyword.Apply(c, value); err != nil {
			return fmt.Errorf("the connection string's %s cannot be honoured: %w", keyword.Name, err)
		}
	}
	return nil
}

// Only refuses all values but some, with a remedy.
func Only(remedy string, accepted ...string) func(*Config, string) error {
	return func(_ *Config, value string) error {
		if slices.Contains(accepted, value) {
			return nil
		}
		return errors.New(remedy)
	}
}

// requireSSL passes where sslmode demands as much already.
func requireSSL(config *Config, value string) error {
	for _, attempt := range Attempts(&config.Config) {
		if network, _ := pgconn.NetworkAddress(attempt.Host, attempt.Port); value != "0" && network == "tcp" && attempt.TLSConfig == nil {
			return errors.New("write sslmode=require")
		}
	}
	return nil
}

func tlsVersion(set func(*tls.Config, uint16)) func(*Config, string) error {
	versions := map[string]uint16{"tlsv1": tls.VersionTLS10, "tlsv1.1": tls.VersionTLS11, "tlsv1.2": tls.VersionTLS12, "tlsv1.3": tls.VersionTLS13}
	return func(config *Config, name string) error {
		version, known := versions[strings.ToLower(name)]
		if !known {
			return errors.New("it must be TLSv1.2 or TLSv1.3")
		}
		for _, attempt := range Attempts(&config.Config) {
			if attempt.TLSConfig != nil {
				set(attempt.TLSConfig, version)
			}
		}
		return nil
	}
}

func keepalive(set func(*net.Dialer, int)) func(*Config, string) error {
	return func(config *Config, value string) error {
		number, err := strconv.ParseInt(strings.TrimSpace(value), 10, 32)
		if err != nil {
			return errors.New("it must be a whole number")
		}
		set(config.Dialer, int(number))
		return nil
	}
}

// Attempts lists each host with each way of using TLS, in the order in which they are tried.
func Attempts(config *pgconn.Config) []*pgconn.FallbackConfig {
	return append([]*pgconn.FallbackConfig{{Host: config.Host, Port: config.Port, TLSConfig: config.TLSConfig}}, config.Fallbacks...)
}
