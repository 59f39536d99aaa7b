package remedy

import (
	"fmt"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
)

// Vacuum clears a table of dead rows. It cannot be tried: no transaction can take it back.
type Vacuum struct{ Table *facts.Table }

// Traits implements Step.
func (s Vacuum) Traits() Traits { return Traits{Key: fmt.Sprint("vacuum ", s.Table.OID)} }

// SQL implements Step.
func (s Vacuum) SQL(at Place) []string { return []string{"VACUUM " + at.Table(s.Table.Members[0])} }

// Undo implements Step.
func (Vacuum) Undo() []string { return nil }

// Words implements Step.
func (s Vacuum) Words() Words {
	return Words{Summary: "vacuum " + s.Table.String(), Notes: append(serverNeglects(s.Table), "If the dead rows stay, an old transaction or a replication slot holds them.")}
}
