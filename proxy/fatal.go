package proxy

import "github.com/jackc/pgx/v5/pgproto3"

// fatal is an error with which the proxy itself ends a session.
type fatal struct{ code, message, hint string }

var (
	errTooMany = &fatal{"53300", "too many connections to the proxy",
		"Close idle connections, or raise the proxy's connection limit and its limit on open files."}
	errTLSRequired = &fatal{"28000", "the proxy accepts only TLS connections",
		"Connect with sslmode=require or stronger."}
	errBadStartup = &fatal{"08P01", "invalid startup packet", ""}
	errProtocol   = &fatal{"0A000", "unsupported frontend protocol: the proxy relays version 3", ""}
	errNoALPN     = &fatal{"08P01", "direct TLS connection without the ALPN protocol \"postgresql\"", ""}
	errSlowStart  = &fatal{"57014", "the proxy's startup timeout passed before authentication was complete", ""}
	// 57P03 makes libpq try its next host, and pg_isready report the truth.
	errUnreachable = &fatal{"57P03", "the proxy cannot reach the PostgreSQL server",
		"Check that the server is running and that the proxy's upstream is right; the proxy's log has the cause."}
	errNoSuitableHost = &fatal{"57P03", "no upstream host matches the proxy's target_session_attrs",
		"Try again once a failover has finished."}
	errNoProxyHeader = &fatal{"08P01", "the proxy expects a PROXY protocol header from this address",
		"Turn the PROXY protocol on in the load balancer, or take its address off the proxy's list."}
	errUnlistedBalancer = &fatal{"08P01", "the proxy does not accept the PROXY protocol from this address",
		"Add the load balancer's address to the proxy's list."}
	errBadProxyHeader = &fatal{"08P01", "invalid PROXY protocol header", ""}
	errNotAccepting   = &fatal{"57P03", "the proxy is shutting down", ""}
	errShutdown       = &fatal{"57P01", "terminating connection because the proxy is shutting down", ""}
	errEditor         = &fatal{"XX000", "terminating connection because of an internal error in the proxy", ""}
	errChannelBinding = &fatal{"28000",
		"SCRAM channel binding cannot pass a proxy with another certificate than the server's: give the proxy the server's certificate and key, or connect with channel_binding=disable", ""}
)

func (f *fatal) Error() string { return f.message }

func (f *fatal) encode() []byte {
	response := pgproto3.ErrorResponse{Severity: "FATAL", SeverityUnlocalized: "FATAL", Code: f.code, Message: "pgfeedback: " + f.message, Hint: f.hint}
	encoded, _ := response.Encode(nil) // fails only for a gigabyte of text
	return encoded
}
