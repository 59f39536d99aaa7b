package doctor

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/parser"
)

// recorders are the settings under which the server records the observer's statements.
// Only a superuser may change them, so the observer cannot turn them off for itself.
var recorders = []struct {
	name string
	// quiet are the values that record nothing of ours; the first is the one to advise.
	quiet  []string
	effect string
}{
	{"pg_stat_statements.track", []string{"none"}, "each normalized query that is explained takes an entry, which may evict the application's"},
	{"log_statement", []string{"none"}, logsValues},
	{"log_min_duration_statement", []string{"-1"}, logsValues},
	{"log_min_duration_sample", []string{"-1"}, logsValues},
	{"log_transaction_sample_rate", []string{"0"}, logsValues},
	{"auto_explain.log_min_duration", []string{"-1"}, "replayed plans go to the server's log, with their values"},
	{"pgaudit.log", []string{"none", ""}, "the observer's statements go to the audit log"},
}

const logsValues = "the observer's statements can go to the server's log, with clients' values"

// traces checks what the observer leaves in the server's log and statistics.
func (e *examination) traces(ctx context.Context, db *catalog.Database, role string) {
	const name = "traces"
	names := []string{"log_min_messages"}
	for _, recorder := range recorders {
		names = append(names, recorder.name)
	}
	values, err := catalog.Query[[]*string](ctx, db,
		`SELECT json_agg((SELECT setting FROM pg_settings s WHERE s.name = w.name) ORDER BY n) FROM unnest($1::text[]) WITH ORDINALITY w(name, n)`, names)
	if err != nil {
		e.add(Warn, name, "the server's settings could not be read: "+err.Error(), "")
		return
	}
	before := len(e.checks)
	for i, recorder := range recorders {
		if value := values[i+1]; value != nil && !slices.Contains(recorder.quiet, *value) {
			e.add(Warn, name, fmt.Sprintf("%s is %s: %s", recorder.name, *value, recorder.effect), "as a superuser, turn it off for the observer alone",
				fmt.Sprintf("ALTER ROLE %s SET %s = '%s'", role, recorder.name, recorder.quiet[0]))
		}
	}
	logsErrors := !slices.Contains([]string{"log", "fatal", "panic"}, *values[0])
	if logsErrors && e.settings.Observe.HideValues {
		e.add(Warn, name, "an EXPLAIN that fails goes to the server's log, and the server's message may quote a value",
			"as a superuser, turn that off for the observer alone", "ALTER ROLE "+role+" SET log_min_messages = log")
	}
	if len(e.checks) == before {
		e.ok(name, "no setting makes the server record the observer's statements, unless they fail")
	}
}

// logins tries each application role's own login.
func (e *examination) logins(ctx context.Context, cluster *catalog.Cluster, db *catalog.Database) {
	const name = "logins"
	for _, role := range cluster.Logins() {
		results, err := db.Do(ctx, vet.Select(vet.Client{User: role}, "SELECT current_setting('is_superuser')"))
		if err == nil {
			err = results[0].Err
		}
		switch {
		case err != nil:
			e.add(Fail, name, err.Error(), "")
		case string(results[0].Value) == "on":
			e.add(Warn, name, fmt.Sprintf("role %q is a superuser, and its statements are planned as one", role), "give the application a role of its own")
		default:
			e.ok(name, "the statements of %s are planned as itself", parser.QuoteIdentifier(role))
		}
	}
}

// surroundingsSQL takes the roles that have a login of their own. Makers are the other
// roles that can log in and own a relation or create in a schema, so that they can change
// what a statement means between its vetting and its use.
const surroundingsSQL = `SELECT json_build_object(
	'makers', (SELECT json_agg(rolname ORDER BY rolname) FROM pg_roles r
		WHERE rolcanlogin AND NOT rolsuper AND rolname <> session_user AND rolname <> ALL ($1::name[])
			AND has_database_privilege(r.oid, current_database(), 'CONNECT')
			AND (EXISTS (SELECT FROM pg_namespace n WHERE nspname !~ '^pg_' AND has_schema_privilege(r.oid, n.oid, 'CREATE'))
				OR EXISTS (SELECT FROM unnest(ARRAY(SELECT DISTINCT relowner FROM pg_class WHERE relpersistence <> 't')) o WHERE pg_has_role(r.oid, o, 'MEMBER')))),
	'secured', (SELECT count(*) FROM pg_class WHERE relrowsecurity),
	'triggers', (SELECT json_agg(evtname) FROM pg_event_trigger WHERE evtenabled IN ('O', 'A') AND evtevent <> 'login'),
	'logins', (SELECT json_agg(evtname) FROM pg_event_trigger WHERE evtenabled IN ('O', 'A') AND evtevent = 'login'))`

// surroundings checks what in a database limits the observer, or makes it noticed.
func (e *examination) surroundings(ctx context.Context, cluster *catalog.Cluster, db *catalog.Database, server catalog.Server) {
	const mostNamed = 5
	found, err := catalog.Query[struct {
		Makers, Triggers, Logins []string
		Secured                  int
	}](ctx, db, surroundingsSQL, cluster.Logins())
	if err != nil {
		e.cannotRead(Warn, err, cluster.User())
		return
	}
	warn := func(name, remedy, format string, args ...any) {
		e.add(Warn, name, fmt.Sprintf("in database %q, ", db.Name)+fmt.Sprintf(format, args...), remedy)
	}
	if n := len(found.Makers); n > 0 && (server.ReadAll || server.Superuser) {
		warn("clients' code", "add them to --observer-logins, or grant the observer SELECT on chosen tables in place of pg_read_all_data",
			"%s can define objects (%s), and by timing that against the vetting could read what the observer may",
			phrase.Count(n, "role"), strings.Join(found.Makers[:min(n, mostNamed)], ", "))
	}
	if found.Secured > 0 && len(cluster.Logins()) == 0 {
		warn("row-level security", "add the application's role to --observer-logins",
			"row-level security is on for %s: a query gets no estimate unless the same policies bind its role and the observer", phrase.Count(found.Secured, "table"))
	}
	if len(found.Triggers) > 0 {
		warn("event triggers", "give report a --sandbox", "--verify makes no temporary sample if that would fire one of %q", found.Triggers)
	}
	if len(found.Logins) > 0 {
		warn("event triggers", "let them return at once for the observer's role", "each connection of the observer fires %q", found.Logins)
	}
	if slices.Contains(cluster.Crowded(), db.Name) {
		warn("connections", "raise max_connections or the CONNECTION LIMIT", "few connections are left, so the observer makes way for each new client and may miss estimates")
	}
}
