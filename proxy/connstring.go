package proxy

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

	"github.com/jackc/pgx/v5/pgconn"
)

// The keys of a connection string are listed in
// https://www.postgresql.org/docs/current/libpq-connect.html#LIBPQ-PARAMKEYWORDS.

const defaultConnectTimeout = 10 * time.Second

// parseUpstream returns the routes in libpq's order. chosen says that there is a HostChooser.
func parseUpstream(connString string, chosen bool) ([]route, error) {
	config, err := pgconn.ParseConfig(connString)
	if err != nil {
		return nil, fmt.Errorf("read upstream: %w", withoutConnString(err))
	}
	keys := libpqKeys(config.RuntimeParams)
	dialer, dialerErr := keys.dialer()
	oldest, oldestErr := keys.tlsVersion("ssl_min_protocol_version")
	newest, newestErr := keys.tlsVersion("ssl_max_protocol_version")
	first := &pgconn.FallbackConfig{Host: config.Host, Port: config.Port, TLSConfig: config.TLSConfig}
	var routes []route
	for _, target := range append([]*pgconn.FallbackConfig{first}, config.Fallbacks...) {
		r := route{timeout: cmp.Or(config.ConnectTimeout, defaultConnectTimeout), directTLS: config.SSLNegotiation == "direct", dialer: dialer}
		r.network, r.address = pgconn.NetworkAddress(target.Host, target.Port)
		if target.TLSConfig != nil {
			r.tls = target.TLSConfig.Clone()
			r.tls.MinVersion = max(oldest, tls.VersionTLS12)
			r.tls.MaxVersion = newest
			// The certificate is the observer's: with it, any client could log in as the observer.
			r.tls.Certificates = nil
			r.tls.GetClientCertificate = nil
		} else if last := len(routes) - 1; last >= 0 && routes[last].address == r.address {
			routes[last].plainToo = true
		}
		routes = append(routes, r)
	}
	if err := cmp.Or(dialerErr, oldestErr, newestErr, keys.refuseUnkeptPromises(), checkRoutes(config, routes, chosen)); err != nil {
		return nil, fmt.Errorf("read upstream: %w", err)
	}
	if newest != 0 && newest < max(oldest, tls.VersionTLS12) {
		return nil, errors.New("read upstream: ssl_max_protocol_version must be at least TLSv1.2 and ssl_min_protocol_version")
	}
	return routes, nil
}

// withoutConnString drops pgconn's quote of the string, in which it cannot
// always find the password to mask it.
func withoutConnString(err error) error {
	var parseErr *pgconn.ParseConfigError
	if !errors.As(err, &parseErr) {
		return err
	}
	bare := *parseErr
	bare.ConnString = ""
	reason := strings.TrimPrefix(bare.Error(), "cannot parse ``: ")
	if strings.HasPrefix(reason, "failed to parse as") { // its details quote pieces of the string
		reason = "it is neither a valid postgres:// URL (percent-encode special characters) nor key=value pairs (quote values with spaces)"
	}
	return errors.New(reason)
}

// libpqKeys are the keys that pgconn does not know, and takes for the server's settings.
type libpqKeys map[string]string

func libpqVariable(key string) string {
	return "PG" + strings.ToUpper(strings.ReplaceAll(key, "_", ""))
}

func (k libpqKeys) get(key string) string { return cmp.Or(k[key], os.Getenv(libpqVariable(key))) }

// tlsVersion is zero if the key is not set.
func (k libpqKeys) tlsVersion(key string) (uint16, error) {
	versions := map[string]uint16{"": 0, "tlsv1": tls.VersionTLS10, "tlsv1.1": tls.VersionTLS11, "tlsv1.2": tls.VersionTLS12, "tlsv1.3": tls.VersionTLS13}
	version, known := versions[strings.ToLower(k.get(key))]
	if !known {
		return 0, fmt.Errorf("%s must be TLSv1.2 or TLSv1.3", key)
	}
	return version, nil
}

// dialer leaves what is not set to Go's defaults, which notice a dead peer far
// sooner than the system's.
func (k libpqKeys) dialer() (*net.Dialer, error) {
	numbers := map[string]int{"keepalives": 1}
	for _, key := range []string{"keepalives", "keepalives_idle", "keepalives_interval", "keepalives_count"} {
		if k[key] == "" {
			continue
		}
		number, err := strconv.ParseInt(strings.TrimSpace(k[key]), 10, 32)
		if err != nil {
			return nil, fmt.Errorf("%s must be a whole number", key)
		}
		numbers[key] = int(number)
	}
	if numbers["keepalives"] == 0 {
		return &net.Dialer{KeepAlive: -1}, nil
	}
	return &net.Dialer{KeepAliveConfig: net.KeepAliveConfig{
		Enable:   true,
		Idle:     time.Duration(numbers["keepalives_idle"]) * time.Second,
		Interval: time.Duration(numbers["keepalives_interval"]) * time.Second,
		Count:    numbers["keepalives_count"],
	}}, nil
}

// refuseUnkeptPromises fails on settings that ask for a check which the relay
// cannot make, rather than connect without it.
func (k libpqKeys) refuseUnkeptPromises() error {
	for _, key := range []string{"sslcrl", "sslcrldir", "requirepeer", "hostaddr", "gssencmode"} {
		value := k.get(key)
		met := key == "gssencmode" && (value == "disable" || value == "prefer")
		if value != "" && !met {
			return fmt.Errorf("%s (or %s) is not supported: remove it", key, libpqVariable(key))
		}
	}
	return nil
}

func checkRoutes(config *pgconn.Config, routes []route, chosen bool) error {
	if !slices.Contains([]string{"", "postgres", "direct"}, config.SSLNegotiation) {
		return errors.New("sslnegotiation must be postgres or direct")
	}
	if slices.ContainsFunc(routes, func(r route) bool { return r.directTLS && r.tls == nil && r.network == "tcp" }) {
		return errors.New("sslnegotiation=direct needs sslmode=require or stronger")
	}
	several := slices.ContainsFunc(routes, func(r route) bool { return r.address != routes[0].address })
	if config.ValidateConnect != nil && several && !chosen {
		return errors.New("target_session_attrs cannot choose among hosts, since a client logs in only once: name one host, or set Options.Hosts")
	}
	return nil
}
