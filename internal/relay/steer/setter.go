package steer

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
)

// setter is the statement that applies a rule's settings. Like rules share one.
type setter struct {
	setterKey
	// proven says that the server has run it without an error.
	proven atomic.Bool
	// wanted says that its rule has met its query, perhaps under a role that never logs in.
	wanted atomic.Bool
}

type setterKey struct{ database, role, sql string }

// setterSQL returns a query of two rows, for a portal that is read a row at a time.
// The first applies the settings, and the second puts back what was there, which the
// portal has kept meanwhile. Both are local to the transaction, so that an error
// undoes them and nothing reaches a pooler's next client.
//
// A value that is not the one to which RESET returns is the session's own, however
// it was set. If one is at odds with the rule, nothing changes, and the first column is false.
func setterSQL(settings map[string]string) string {
	var sets, agreements, owns []string
	for i, name := range slices.Sorted(maps.Keys(settings)) {
		own := fmt.Sprint("own", i)
		value := "'" + strings.ReplaceAll(settings[name], "'", "''") + "'"
		owns = append(owns, fmt.Sprintf("NULLIF(pg_catalog.current_setting('%s'), pg_catalog.set_config('%[1]s', NULL, true)) AS %s", name, own))
		agreements = append(agreements, fmt.Sprintf("(%s = %s) IS NOT FALSE", own, value))
		sets = append(sets, fmt.Sprintf("pg_catalog.set_config('%s', pg_catalog.unnest(ARRAY[CASE WHEN steered THEN %s ELSE %s END, %[3]s]), true)", name, value, own))
	}
	return fmt.Sprintf("/* pgfeedback */ SELECT steered, %s FROM (SELECT *, %s AS steered FROM (SELECT %s OFFSET 0) own) rule",
		strings.Join(sets, ", "), strings.Join(agreements, " AND "), strings.Join(owns, ", "))
}
