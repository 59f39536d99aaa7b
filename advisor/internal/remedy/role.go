package remedy

import (
	"fmt"

	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/parser"
)

// The settings that may be advised for a whole role, since neither rules out a plan.
var (
	CustomPlans = probe.Setting{Name: "plan_cache_mode", Value: probe.CustomPlan}
	NoJIT       = probe.Setting{Name: "jit", Value: "off"}
)

// RoleSetting makes a Setting the default of a role in a database. Earlier is the value that
// the role has there now, if any.
type RoleSetting struct {
	Role, Database string
	Setting        probe.Setting
	Earlier        string
}

// Traits implements Step.
func (s RoleSetting) Traits() Traits {
	return Traits{Key: s.alter() + s.Setting.Name, Burden: ChangesRole, Settings: []probe.Setting{s.Setting}, Role: s.Role}
}

func (s RoleSetting) alter() string {
	return fmt.Sprintf("ALTER ROLE %s IN DATABASE %s ", parser.QuoteIdentifier(s.Role), parser.QuoteIdentifier(s.Database))
}

// SQL implements Step.
func (s RoleSetting) SQL(Place) []string {
	return when(s.Earlier != s.Setting.Value, s.alter()+"SET "+s.Setting.Name+" = "+s.Setting.Value)
}

// Undo implements Step.
func (s RoleSetting) Undo() []string {
	if s.Earlier == "" {
		return []string{s.alter() + "RESET " + s.Setting.Name}
	}
	return []string{s.alter() + "SET " + s.Setting.Name + " = " + parser.QuoteLiteral(s.Earlier)}
}

// Words implements Step.
func (s RoleSetting) Words() Words {
	if s.Setting == NoJIT {
		return Words{Summary: "turn JIT compilation off for role " + s.Role, Notes: []string{"It holds for new sessions."}}
	}
	return Words{
		Summary: fmt.Sprintf("plan the prepared statements of role %s for their values", s.Role),
		Notes:   []string{"It holds for new sessions, which then plan every execution."},
	}
}
