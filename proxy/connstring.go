package proxy

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgfeedback/pgfeedback/internal/pg/conninfo"
)

const defaultConnectTimeout = 10 * time.Second

// parseUpstream returns the routes in libpq's order. chosen says that there is a HostChooser.
func parseUpstream(connString string, chosen bool) ([]route, error) {
	config, err := conninfo.Parse(connString)
	if err != nil {
		return nil, fmt.Errorf("read upstream: %w", err)
	}
	var routes []route
	for _, target := range conninfo.Attempts(&config.Config) {
		r := route{timeout: cmp.Or(config.ConnectTimeout, defaultConnectTimeout), directTLS: config.SSLNegotiation == "direct", dialer: config.Dialer}
		r.network, r.address = pgconn.NetworkAddress(target.Host, target.Port)
		if target.TLSConfig != nil {
			r.tls = target.TLSConfig.Clone()
			r.tls.MinVersion = max(r.tls.MinVersion, tls.VersionTLS12)
			// The certificate is the observer's: with it, any client could log in as the observer.
			r.tls.Certificates = nil
			r.tls.GetClientCertificate = nil
		} else if last := len(routes) - 1; last >= 0 && routes[last].address == r.address {
			routes[last].plainToo = true
		}
		routes = append(routes, r)
	}
	if err := checkRoutes(&config.Config, routes, chosen); err != nil {
		return nil, fmt.Errorf("read upstream: %w", err)
	}
	return routes, nil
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
