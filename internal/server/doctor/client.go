package doctor

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/hosts"
	"github.com/pgfeedback/pgfeedback/internal/server/serve"
)

const (
	clientCheck  = "client"
	loginTimeout = 20 * time.Second
	// ownErrorPrefix starts the messages of the relay's own errors.
	ownErrorPrefix = "pgfeedback: "
)

// failover checks that one of several hosts can be chosen.
func (e *examination) failover(ctx context.Context) {
	const name = "hosts"
	url := e.settings.Observe.Upstream
	if hosts.Unguided(url) {
		e.add(Warn, name, hosts.UnguidedWarning, "")
	}
	answers := hosts.Survey(ctx, url)
	for _, answer := range answers {
		if answer.Fit == hosts.Unknown {
			e.add(Warn, name, answer.String(), "a failover to it would go unnoticed: check that it is up, and admits the user of --upstream")
		} else {
			e.ok(name, "%s", answer)
		}
	}
	if len(answers) > 0 && !slices.ContainsFunc(answers, func(a hosts.Answer) bool { return a.Fit <= hosts.Fallback }) {
		e.add(Fail, name, "no host is known to match target_session_attrs", "finish the failover, or fix the observer's login")
	}
}

// clientPath logs in as a client would, through a relay of its own with the same
// settings: whatever listens at the real address must not be handed a password.
func (e *examination) clientPath(ctx context.Context) {
	if slices.ContainsFunc(e.checks, func(c Check) bool { return c.Name == clientTLSCheck && c.Level == Fail }) {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, loginTimeout)
	defer cancel()
	settings := *e.settings
	settings.Proxy.ProxyProtocolFrom = ""
	relay, _, err := serve.NewProxy(&settings, nil)
	if err != nil {
		e.add(Fail, clientCheck, "serve would not start: "+err.Error(), "")
		return
	}
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		e.add(Fail, clientCheck, err.Error(), "")
		return
	}
	go func() { _ = relay.Serve(listener) }()
	defer func() { _ = relay.Shutdown(ctx) }()

	client, err := e.defaultClient(listener.Addr().(*net.TCPAddr))
	if err != nil {
		e.add(Fail, clientCheck, err.Error(), "")
		return
	}
	err = logIn(ctx, client)
	if refusal := ownRefusal(err); strings.Contains(refusal, "channel binding") {
		e.channelBinding()
		client.ChannelBinding = "disable"
		err = logIn(ctx, client)
	}
	e.judgeLogin(client, err)
}

// defaultClient has the observer's credentials and libpq's defaults.
func (e *examination) defaultClient(relay *net.TCPAddr) (*pgconn.Config, error) {
	observer, err := catalog.ParseURL(e.settings.Observe.Upstream)
	if err != nil {
		return nil, err
	}
	client := observer.Config.Copy()
	client.Host = relay.IP.String()
	client.Port = uint16(relay.Port)
	client.Fallbacks = nil
	client.ValidateConnect = nil
	client.SSLNegotiation = ""
	client.RequireAuth = ""
	client.SSLCertMode = "disable"
	client.ChannelBinding = "prefer"
	client.TLSConfig = nil
	if e.settings.Proxy.CertFile != "" {
		// This is sslmode=require; the peer is in this very process.
		client.TLSConfig = &tls.Config{InsecureSkipVerify: true}
	}
	return client, nil
}

func logIn(ctx context.Context, client *pgconn.Config) error {
	conn, err := pgconn.ConnectConfig(ctx, client)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close(ctx) }()
	return conn.Ping(ctx)
}

// ownRefusal returns the message of an error that the relay, and not the server, has sent.
func ownRefusal(err error) string {
	refusal, ok := errors.AsType[*pgconn.PgError](err)
	if !ok || !strings.HasPrefix(refusal.Message, ownErrorPrefix) {
		return ""
	}
	return refusal.Message
}

func (e *examination) channelBinding() {
	const (
		name   = "binding"
		cause  = "the server offers SCRAM channel binding, which cannot pass a proxy with another certificate: "
		remedy = "set channel_binding=disable (or PGCHANNELBINDING=disable) in every client"
	)
	if e.settings.Proxy.RequireTLS {
		e.add(Warn, name, cause+"libpq and pgx are refused at their defaults", remedy)
		return
	}
	e.add(Fail, name, cause+"sslmode=require is refused, and libpq's default falls back to plain text",
		"give the proxy the server's certificate and key; on a managed database, set tls.require, and "+remedy)
}

func (e *examination) judgeLogin(client *pgconn.Config, err error) {
	how := "without TLS (the proxy has no certificate, so sslmode=require is refused)"
	if client.TLSConfig != nil {
		how = "with sslmode=require channel_binding=" + client.ChannelBinding
	}
	refusal, answered := errors.AsType[*pgconn.PgError](err)
	switch {
	case err == nil:
		e.ok(clientCheck, "logs in through the relay and gets an answer, %s", how)
	case !answered || ownRefusal(err) != "":
		reason := (&catalog.ConnectError{Err: err}).Reason()
		e.add(Fail, clientCheck, "cannot get through the relay: "+reason, "check the host, sslmode and sslrootcert of --upstream")
	case client.Password == "":
		e.add(Warn, clientCheck, fmt.Sprintf("reaches the server %s, but no login was tested: --upstream has no password (%s)", how, refusal.Message),
			"run doctor once with an application's user and password in --upstream")
	default:
		e.add(Warn, clientCheck, fmt.Sprintf("reaches the server, which refuses role %q: %s", client.User, refusal.Message),
			"check the password and the database; in pg_hba.conf, the proxy's address needs a password rule, since client certificates cannot pass")
	}
}
