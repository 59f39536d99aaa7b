package try

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
)

// Advice turns the settings of a fix into plan advice. It returns nil if the server cannot
// stash that, or we may not run the whole statement.
func (t *Trier) Advice(ctx context.Context, q *Query, pinned remedy.Fix) (advised remedy.Fix) {
	if q.Statement.Shape.Whole.Empty() {
		return nil
	}
	stash := q.findStash(ctx)
	if stash == nil {
		return nil
	}
	pins := pinned.Only(func(t remedy.Traits) bool { return t.Burden == remedy.PinsInApplication })
	stash.Settings = pins.Settings("")
	_ = t.under(ctx, q, pinned, func(s stage) error {
		good, err := s.explain(ctx, q.executions[0], probe.ExplainOptions{Advice: true})
		if err == nil && good.plan.Advice != "" {
			stash.Advice = strings.ReplaceAll(good.plan.Advice, "\n", " ")
			advised = pinned.Without(pins...).With(*stash)
		}
		return err
	})
	return advised
}

var plainName = regexp.MustCompile(`^\w{1,40}$`)

// stashName is a database's own, since stashes are shared by all of a server and queries in two may have one identifier.
func stashName(database string) string {
	if plainName.MatchString(database) {
		return "pgfeedback_" + database
	}
	return fmt.Sprintf("pgfeedback_%x", xxhash.Sum64String(database))
}

func (q *Query) findStash(ctx context.Context) *remedy.PlanAdvice {
	statement := q.Statement
	// The setting exists if the library is loaded. The role's own value goes before the database's.
	inUse, err := catalog.Query[*string](ctx, statement.DB, `SELECT to_json(coalesce(
			(SELECT option_value FROM pg_db_role_setting, pg_options_to_table(setconfig)
			WHERE option_name = name AND setrole = (SELECT oid FROM pg_roles WHERE rolname = $2::text)
				AND setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
			ORDER BY setdatabase DESC LIMIT 1), setting))
		FROM pg_settings WHERE name = $1::text`, remedy.StashSetting, statement.Session.User)
	if err != nil || inUse == nil {
		return nil
	}
	stash := &remedy.PlanAdvice{Database: statement.DB.Name, Stash: *inUse}
	for _, setting := range statement.Settings {
		if setting.Name == remedy.StashSetting {
			stash.Stash = setting.Value
		}
	}
	stash.InUse = stash.Stash != ""
	if !stash.InUse {
		stash.Stash = stashName(stash.Database)
	}
	for _, e := range q.executions {
		id, err := e.upstream.QueryID(ctx)
		if err != nil || id == 0 {
			return nil
		}
		if !slices.Contains(stash.QueryIDs, id) {
			stash.QueryIDs = append(stash.QueryIDs, id)
		}
	}
	return stash
}
