package config

import (
	"time"

	"github.com/spf13/pflag"

	"github.com/pgfeedback/pgfeedback/internal/learn/teach"
)

func (s *Settings) teachFlags(flags *pflag.FlagSet) {
	opts := &s.Teach
	checkTable := func(text string) error {
		_, err := teach.ParseTable(text)
		return err
	}
	flags.Var(checked(&opts.Upstream, "URL", checkUpstream), "teach-upstream", "libpq URL of a role with MAINTAIN, through which \"teach --apply\" writes statistics")
	flags.Var(Number(&opts.MaxCommon, 10, 10_000), "teach-max-common", "most common values taught for a column")
	flags.Var(Number(&opts.MaxBuckets, 10, 10_000), "teach-max-buckets", "most histogram buckets taught for a column")
	flags.Var(List(&opts.Continuous, "DB.TABLE", checkTable), "teach-continuous", "tables that are taught automatically; may be repeated")
	flags.Var(duration(&opts.Interval, 100*time.Millisecond, 30*24*time.Hour), "teach-interval", "least time between two automatic updates for a table")
	flags.Var(Number(&opts.Slowdown, 1.1, 1000), "teach-slowdown", "factor by which a query must slow for a listed table's updates to be taken back")
}
