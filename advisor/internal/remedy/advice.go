package remedy

import (
	"fmt"

	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/parser"
)

// StashSetting names the stash from which pg_stash_advice advises a session.
const StashSetting = "pg_stash_advice.stash_name"

// PlanAdvice has pg_stash_advice, of PostgreSQL 19, give a query the plan that some Settings give it.
type PlanAdvice struct {
	Settings        Settings
	Database, Stash string
	// InUse says that the client's sessions have this stash already.
	InUse bool
	// QueryIDs differ where the recorded values differ in type.
	QueryIDs []int64
	Advice   string
}

// Traits implements Step.
func (s PlanAdvice) Traits() Traits {
	return Traits{Key: fmt.Sprint("advice ", s.QueryIDs), Burden: PinsOnServer, Settings: []probe.Setting{{Name: capture.AdviceParameter, Value: s.Advice}}}
}

// SQL implements Step.
func (s PlanAdvice) SQL(Place) []string {
	name := parser.QuoteLiteral(s.Stash)
	sql := append([]string{
		"CREATE EXTENSION IF NOT EXISTS pg_stash_advice",
		fmt.Sprintf("SELECT pg_create_advice_stash(%s) WHERE NOT EXISTS (SELECT FROM pg_get_advice_stashes() WHERE stash_name = %[1]s)", name),
	}, s.set(parser.QuoteLiteral(s.Advice))...)
	return append(sql, when(!s.InUse, fmt.Sprintf("ALTER DATABASE %s SET %s = %s", parser.QuoteIdentifier(s.Database), StashSetting, name))...)
}

// Undo implements Step. It leaves the stash, in which other plans may be pinned.
func (s PlanAdvice) Undo() []string { return s.set("NULL") }

func (s PlanAdvice) set(advice string) (sql []string) {
	for _, id := range s.QueryIDs {
		sql = append(sql, fmt.Sprintf("SELECT pg_set_stashed_advice(%s, %d, %s)", parser.QuoteLiteral(s.Stash), id, advice))
	}
	return sql
}

// Words implements Step.
func (s PlanAdvice) Words() Words {
	return Words{
		Summary:  "pin the plan that " + s.Settings.String() + " gives, with pg_stash_advice",
		Warnings: []string{pinWarning},
		Notes:    append([]string{"Run it as a superuser. A change to the query's text or types ends the pin."}, when(!s.InUse, "It holds for new sessions.")...),
	}
}
