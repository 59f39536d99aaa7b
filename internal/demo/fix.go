package demo

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/internal/report/render"
	"github.com/pgfeedback/pgfeedback/parser"
)

const timedRuns = 3

// showing is one of the slow queries, with its fix and its times.
type showing struct {
	title string
	query
	fix advisor.Fix
	// rank is the fix's number in the report, and 0 if none was measured to be faster.
	rank int
	advisor.Speedup
}

// fix applies what was measured to be faster, as a DBA would, and times the slow queries itself.
func (d *demo) fix(ctx context.Context, report *advisor.Report) error {
	shown := []*showing{
		{title: "A lookup", query: lookup}, {title: "An aggregate", query: aggregate},
		{title: "A paged list", query: pagedList}, {title: "A queue", query: queue},
	}
	ranking := render.NewOutline(report).Useful
	var statements []string
	for _, s := range shown {
		normalized, err := parser.Normalize(s.sql, parser.Options{})
		if err != nil {
			return err
		}
		s.rank = 1 + slices.IndexFunc(ranking, func(a render.Advice) bool {
			return phrase.Gains(a.Fix) && a.Withheld == "" && a.Rewrite == nil && slices.ContainsFunc(a.For, func(q render.Subject) bool { return q.Query == normalized.Text })
		})
		if s.rank > 0 {
			s.fix = ranking[s.rank-1].Fix
			statements = append(statements, ranking[s.rank-1].Statements()...)
		}
	}
	d.say("Applying the fixes, and timing each query before and after")
	for _, s := range shown {
		if err := d.measure(ctx, s.query, nil, &s.BeforeMS); err != nil {
			return err
		}
	}
	if err := execute(ctx, d.direct(), statements...); err != nil {
		return fmt.Errorf("apply the fixes: %w", err)
	}
	for _, s := range shown {
		if err := d.measure(ctx, s.query, s.fix.Settings, &s.AfterMS); err != nil {
			return err
		}
	}
	if d.Keep {
		if err := d.drive(ctx, "Running the queries again, which resolves the findings"); err != nil {
			return err
		}
	}
	_, err := fmt.Fprint(d.Out, "\n", comparison(shown), "\n")
	return err
}

// measure takes the best of a few runs, in a new session past the proxy.
func (d *demo) measure(ctx context.Context, q query, settings map[string]string, bestMS *float64) error {
	return connected(ctx, d.direct(), func(conn *pgx.Conn) error {
		for name, value := range settings {
			if _, err := conn.Exec(ctx, "SELECT set_config($1, $2, false)", name, value); err != nil {
				return err
			}
		}
		for range timedRuns {
			start := time.Now()
			if err := q.run(ctx, conn, newShopper()); err != nil {
				return err
			}
			ms := 1000 * time.Since(start).Seconds()
			*bestMS = min(cmp.Or(*bestMS, ms), ms)
		}
		return nil
	})
}

func comparison(shown []*showing) string {
	var text strings.Builder
	text.WriteString("BEFORE AND AFTER THE FIXES\n\n")
	for _, s := range shown {
		outcome := "No fix was measured to be faster"
		if s.rank > 0 {
			outcome = fmt.Sprintf("%s, by fix %d", phrase.Faster(&s.Speedup), s.rank)
		}
		fmt.Fprintf(&text, "%-14s %-20s %s\n", s.title, phrase.Change(s.BeforeMS, s.AfterMS), outcome)
	}
	return text.String()
}
