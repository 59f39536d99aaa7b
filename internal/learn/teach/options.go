package teach

import (
	"errors"
	"strings"
	"time"

	"github.com/pgfeedback/pgfeedback/observe"
)

// Options configure a Teacher. Start from DefaultOptions.
type Options struct {
	// Upstream is the libpq URL of the role that writes; without it nothing is written.
	Upstream string
	// MaxCommon and MaxBuckets bound a column's common values and its histogram.
	MaxCommon, MaxBuckets int
	// Continuous lists the tables that are taught automatically; see ParseTable.
	Continuous []string
	// Interval is the least time between two automatic updates for one table.
	Interval time.Duration
	// Slowdown is the factor by which a query must slow down for an update to be taken back.
	Slowdown float64
}

// DefaultOptions returns options under which nothing is written.
func DefaultOptions() Options {
	return Options{MaxCommon: 1000, MaxBuckets: 3200, Interval: 10 * time.Minute, Slowdown: 2}
}

// Validate checks what no single setting can.
func (o Options) Validate() error {
	if len(o.Continuous) > 0 && o.Upstream == "" {
		return errors.New("--teach-continuous needs --teach-upstream, the URL of a role with MAINTAIN on those tables")
	}
	return nil
}

// ParseTable reads database.schema.table, or database.table for that name in any schema.
func ParseTable(text string) (observe.Selection, error) {
	database, table, _ := strings.Cut(text, ".")
	if database == "" || table == "" {
		return observe.Selection{}, errors.New("use database.schema.table or database.table, without quotes")
	}
	return observe.Selection{Database: database, Table: table}, nil
}

// Setup says what writing takes.
const Setup = `Writing takes a role of its own, with MAINTAIN on the table and the right to read:

  CREATE ROLE pgfeedback_teacher LOGIN PASSWORD 'choose one';
  GRANT pg_read_all_data TO pgfeedback_teacher;
  GRANT MAINTAIN ON TABLE orders TO pgfeedback_teacher;

Start "pgfeedback serve" with --teach-upstream postgres://pgfeedback_teacher:PASSWORD@HOST:5432/
(or PGFEEDBACK_TEACH_UPSTREAM, or teach.upstream in the config file).`
