package catalog

import (
	"context"

	"github.com/jackc/pgx/v5/pgconn"
)

// TrustWarning says why Trusts matters when clients come from other machines.
const TrustWarning = "the server lets this machine in without a password, and every client arrives from this machine: " +
	"anybody who reaches the proxy is let in. Require scram-sha-256 in pg_hba.conf, or listen on loopback only"

// Trusts reports whether the server admits the URL's user from here with no
// credentials. It hangs up at a challenge, so no failed login is logged.
func Trusts(ctx context.Context, url string) bool {
	config, err := ParseURL(url)
	if err != nil {
		return false
	}
	config.RequireAuth = "none"
	if config.TLSConfig != nil {
		config.TLSConfig.Certificates = nil
	}
	conn, err := pgconn.ConnectConfig(ctx, &config.Config)
	if err != nil {
		// The database is looked up only after the client has been admitted.
		return (&ConnectError{Err: err}).OnlyThisDatabase()
	}
	_ = conn.Close(ctx)
	return true
}
