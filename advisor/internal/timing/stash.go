package timing

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/parser"
)

// stashSetting names the stash from which pg_stash_advice advises a session.
const stashSetting = "pg_stash_advice.stash_name"

// Stash is a plan's advice for pg_stash_advice, which gives the plan to a query that stays as it is.
type Stash struct {
	Database, Name string
	// InUse says that the client's sessions have this stash already.
	InUse bool
	// QueryIDs differ where the recorded values differ in type.
	QueryIDs []int64
	Advice   string
}

// SQL returns the statements, each safe to run twice.
func (s *Stash) SQL() []string {
	name := parser.QuoteLiteral(s.Name)
	sql := append([]string{
		"CREATE EXTENSION IF NOT EXISTS pg_stash_advice",
		fmt.Sprintf("SELECT pg_create_advice_stash(%s) WHERE NOT EXISTS (SELECT FROM pg_get_advice_stashes() WHERE stash_name = %[1]s)", name),
	}, s.set(parser.QuoteLiteral(s.Advice))...)
	if !s.InUse {
		sql = append(sql, fmt.Sprintf("ALTER DATABASE %s SET %s = %s", parser.QuoteIdentifier(s.Database), stashSetting, name))
	}
	return sql
}

// Undo leaves the stash, in which other plans may be pinned.
func (s *Stash) Undo() []string { return s.set("NULL") }

func (s *Stash) set(advice string) (sql []string) {
	for _, id := range s.QueryIDs {
		sql = append(sql, fmt.Sprintf("SELECT pg_set_stashed_advice(%s, %d, %s)", parser.QuoteLiteral(s.Name), id, advice))
	}
	return sql
}

var plainName = regexp.MustCompile(`^\w{1,40}$`)

// stashName is a database's own, since stashes are shared by all of a server and queries in two may have one identifier.
func stashName(database string) string {
	if plainName.MatchString(database) {
		return "pgfeedback_" + database
	}
	return fmt.Sprintf("pgfeedback_%x", xxhash.Sum64String(database))
}

// stashed turns the pin into advice, if the server can stash that and it gives a plan as fast.
// Advice says nothing of JIT or memory, and cannot be tried on a statement that we may not run.
func (s *search) stashed(ctx context.Context) *contender {
	statement := s.upstream[0].statement
	if statement.Shape.Whole.Empty() {
		return nil
	}
	stash := s.findStash(ctx)
	if stash == nil {
		return nil
	}
	found := &contender{change: change{settings: s.pin.settings}, stash: stash}
	err := s.under(ctx, &found.change, func() error {
		planning, opts := s.options(s.target, &found.change)
		opts.Advice = true
		good, err := s.explainWith(ctx, planning, opts, &found.change)
		if err != nil || good.plan.Advice == "" {
			return err
		}
		found.advice = strings.ReplaceAll(good.plan.Advice, "\n", " ")
		found.run, err = s.runWarm(ctx, s.target, &found.change, s.before.ms/leastSpeedup)
		return err
	})
	if err != nil || found.plan == nil || !s.clearlyFaster(found.ms) {
		return nil
	}
	// The same plan twice differs only by noise, which must not decide against the pin that needs no change to the application.
	if found.plan.Outline() == s.pin.plan.Outline() {
		found.ms = min(found.ms, s.pin.ms)
	}
	stash.Advice = found.advice
	return found
}

func (s *search) findStash(ctx context.Context) *Stash {
	statement := s.upstream[0].statement
	// The setting exists if the library is loaded. The role's own value goes before the database's.
	inUse, err := catalog.Query[*string](ctx, statement.DB, `SELECT to_json(coalesce(
			(SELECT option_value FROM pg_db_role_setting, pg_options_to_table(setconfig)
			WHERE option_name = name AND setrole = (SELECT oid FROM pg_roles WHERE rolname = $2::text)
				AND setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
			ORDER BY setdatabase DESC LIMIT 1), setting))
		FROM pg_settings WHERE name = $1::text`, stashSetting, statement.Session.User)
	if err != nil || inUse == nil {
		return nil
	}
	stash := &Stash{Database: statement.DB.Name, Name: *inUse}
	for _, setting := range statement.Settings {
		if setting.Name == stashSetting {
			stash.Name = setting.Value
		}
	}
	stash.InUse = stash.Name != ""
	if !stash.InUse {
		stash.Name = stashName(stash.Database)
	}
	for _, e := range s.upstream {
		id, err := e.statement.QueryID(ctx)
		if err != nil || id == 0 {
			return nil
		}
		if !slices.Contains(stash.QueryIDs, id) {
			stash.QueryIDs = append(stash.QueryIDs, id)
		}
	}
	return stash
}
