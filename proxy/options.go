package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"
)

const (
	defaultMaxConnections    = 10_000
	defaultStartupTimeout    = time.Minute
	defaultMaxStatementBytes = 1 << 20
	largestStatementBytes    = 256 << 20
)

// Options configure a Server. Zero values stand for the defaults.
type Options struct {
	// Upstream is a libpq URL or keyword string; PG* variables fill its gaps.
	// The proxy uses its hosts (tried in order), ports, connect_timeout and the
	// settings that verify the server. It never uses the user, the password or
	// the client certificate.
	Upstream string
	// Hosts chooses among the hosts of Upstream. target_session_attrs with several
	// hosts needs it, since telling a primary from a standby takes a login.
	Hosts HostChooser
	// ProxyProtocolFrom lists the IP addresses and networks of load balancers, with
	// commas. A connection from one must begin with a header of the PROXY protocol,
	// version 1 or 2; no other may.
	ProxyProtocolFrom string
	// CertFile and KeyFile, in PEM, let clients use TLS.
	CertFile, KeyFile string
	// RequireTLS refuses TCP clients that do not use TLS.
	RequireTLS bool
	// MaxConnections limits the sessions; 10,000 by default. It is lowered to
	// what the process's limit on open files can serve.
	MaxConnections int
	// StartupTimeout limits the time from connecting to the end of
	// authentication; a minute by default.
	StartupTimeout time.Duration
	// MaxStatementBytes limits the text, and the parameters, that are kept for
	// the Observer; 1 MiB by default. Larger statements are relayed all the same.
	MaxStatementBytes int
	// Observer is told of sessions and their statements; nil only relays.
	Observer Observer
	// Logger never receives statements or credentials; nil logs nothing.
	Logger *slog.Logger
}

// HostChooser knows which of the upstream's hosts may take clients.
type HostChooser interface {
	// Choose is called for each new client, and returns the hosts to try, in order:
	// host:port as Upstream spells them, or the path of a Unix socket. With none
	// the client is refused.
	Choose(context.Context) []string
}

// Validate reports the first option that cannot work. It opens no file.
func (o Options) Validate() error {
	switch {
	case (o.CertFile == "") != (o.KeyFile == ""):
		return errors.New("TLS for clients needs both a certificate file and a key file")
	case o.RequireTLS && o.CertFile == "":
		return errors.New("TLS is required of clients but there is no certificate: set a certificate file and a key file")
	case o.MaxConnections < 0:
		return fmt.Errorf("the connection limit is %d: it must not be negative", o.MaxConnections)
	case o.StartupTimeout < 0:
		return fmt.Errorf("the startup timeout is %s: it must not be negative", o.StartupTimeout)
	case o.MaxStatementBytes < 0 || o.MaxStatementBytes > largestStatementBytes:
		return fmt.Errorf("the statement size limit is %d: it must be between 0 and %d bytes", o.MaxStatementBytes, largestStatementBytes)
	}
	_, err := parseNetworks(o.ProxyProtocolFrom)
	return err
}

func (o Options) withDefaults() Options {
	o.MaxConnections = cmp.Or(o.MaxConnections, defaultMaxConnections)
	o.StartupTimeout = cmp.Or(o.StartupTimeout, defaultStartupTimeout)
	o.MaxStatementBytes = cmp.Or(o.MaxStatementBytes, defaultMaxStatementBytes)
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	return o
}
