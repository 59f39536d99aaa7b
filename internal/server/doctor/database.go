package doctor

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/conninfo"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
	"github.com/pgfeedback/pgfeedback/parser"
)

const (
	oldestVersion  = 130000
	readAllVersion = 140000
	maxDatabases   = 100
)

// upstream reports whether the server can be reached at all.
func (e *examination) upstream(ctx context.Context) bool {
	const name = "upstream"
	url := e.settings.Observe.Upstream
	parsed, err := catalog.ParseURL(url)
	if err != nil {
		e.add(Fail, name, err.Error(), "")
		return false
	}
	var failures []error
	for _, host := range conninfo.Attempts(&parsed.Config) {
		network, addr := pgconn.NetworkAddress(host.Host, host.Port)
		conn, err := (&net.Dialer{Timeout: parsed.ConnectTimeout}).DialContext(ctx, network, addr)
		if err != nil {
			failures = append(failures, err)
			continue
		}
		_ = conn.Close()
		e.ok(name, "%s accepts connections", addr)
		verified := parsed.TLSConfig != nil && (!parsed.TLSConfig.InsecureSkipVerify || parsed.TLSConfig.VerifyPeerCertificate != nil)
		if !verified && !config.IsLoopback(addr) {
			e.add(Warn, "server TLS", "the server's certificate is not verified, whatever the clients ask for", "add sslmode=verify-full and sslrootcert to the upstream URL")
		}
		if e.settings.Role != config.Learner && e.exposed() && catalog.Trusts(ctx, url) {
			e.add(Fail, "trust", catalog.TrustWarning, "")
		}
		return true
	}
	e.add(Fail, name, failures[0].Error(), "check that PostgreSQL is up, and the host and port of --upstream")
	return false
}

func (e *examination) observer(ctx context.Context) {
	const name = "observer"
	opts := catalog.DefaultOptions(e.settings.Observe.Upstream)
	opts.Logins = catalog.SplitLogins(e.settings.Observe.Logins)
	cluster, err := catalog.Open(opts)
	if err != nil {
		e.add(Fail, name, err.Error(), "")
		return
	}
	defer cluster.Close()
	home := cluster.Database(cluster.DefaultDatabase())
	server, err := home.Server(ctx)
	if err != nil {
		e.cannotRead(Fail, err, cluster.User())
		return
	}
	role := parser.QuoteIdentifier(cluster.User())
	e.ok(name, "logs in as %s to PostgreSQL %d.%d", role, server.Version/10000, server.Version%10000)
	if server.Version < oldestVersion {
		e.add(Warn, name, "versions before 13 are not tested", "upgrade PostgreSQL")
	}
	if server.Superuser {
		e.add(Warn, name, "the observer is a superuser, which it does not need to be", "give it a role of its own",
			"CREATE ROLE pgfeedback LOGIN PASSWORD 'choose one'", "GRANT pg_read_all_data, pg_monitor TO pgfeedback")
	}
	if !server.Monitor {
		e.add(Warn, name, "the observer lacks pg_monitor, so some evidence may be hidden from it, and on a standby it cannot see recovery wait for its snapshot", "", "GRANT pg_monitor TO "+role)
	}
	if server.Standby || !server.Temp {
		e.add(Warn, name, "report --verify needs a temporary table, which a standby or a role without TEMP cannot make",
			"ask a primary, with this privilege", "GRANT TEMP ON DATABASE "+parser.QuoteIdentifier(home.Name)+" TO "+role)
	}
	e.logins(ctx, cluster, home)
	e.traces(ctx, home, role)
	e.tables(ctx, cluster, home, server, Fail)
	others, _ := catalog.Query[[]string](ctx, home, `SELECT json_agg(datname) FROM (SELECT datname FROM pg_database
		WHERE datallowconn AND NOT datistemplate AND datname <> current_database() ORDER BY 1 LIMIT $1) d`, maxDatabases)
	for _, other := range others {
		// Clients may never use the others.
		e.tables(ctx, cluster, cluster.Database(other), server, Warn)
	}
}

func (e *examination) cannotRead(level Level, err error, user string) {
	message, sql := err.Error(), []string(nil)
	if lost, ok := errors.AsType[*catalog.ConnectError](err); ok {
		message, sql = lost.Remedy(user)
	}
	e.add(level, "observer", message, "", sql...)
}

type tablePrivileges struct {
	Tables     int      `json:"tables"`
	Unreadable int      `json:"unreadable"`
	Schemas    []string `json:"schemas"`
}

const privilegesSQL = `SELECT json_build_object('tables', count(*), 'unreadable', count(*) FILTER (WHERE NOT readable),
	'schemas', json_agg(DISTINCT nspname) FILTER (WHERE NOT readable))
FROM (SELECT nspname, has_table_privilege(c.oid, 'SELECT') AND has_schema_privilege(n.oid, 'USAGE') AS readable
	FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
	WHERE c.oid >= 16384 AND relkind IN ('r', 'p', 'm', 'v') AND relpersistence <> 't') t`

func (e *examination) tables(ctx context.Context, cluster *catalog.Cluster, db *catalog.Database, server catalog.Server, level Level) {
	privileges, err := catalog.Query[tablePrivileges](ctx, db, privilegesSQL)
	if err != nil {
		e.cannotRead(level, err, cluster.User())
		return
	}
	defer e.surroundings(ctx, cluster, db, server)
	defer e.uncheckedTables(ctx, cluster, db)
	if privileges.Unreadable == 0 {
		e.ok("rights", "may read all %d tables and views of database %q", privileges.Tables, db.Name)
		return
	}
	role := parser.QuoteIdentifier(cluster.User())
	grants := []string{"GRANT pg_read_all_data TO " + role}
	if server.Version < readAllVersion {
		for i, schema := range privileges.Schemas {
			privileges.Schemas[i] = parser.QuoteIdentifier(schema)
		}
		schemas := strings.Join(privileges.Schemas, ", ")
		grants = []string{"GRANT USAGE ON SCHEMA " + schemas + " TO " + role, "GRANT SELECT ON ALL TABLES IN SCHEMA " + schemas + " TO " + role}
	}
	e.add(level, "rights", fmt.Sprintf("may not read %d of the %d tables and views of database %q, and gets no estimates for them",
		privileges.Unreadable, privileges.Tables, db.Name), "in that database, run", grants...)
}
