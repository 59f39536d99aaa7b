package demo

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/api"
	"github.com/pgfeedback/pgfeedback/internal/phrase"
	"github.com/pgfeedback/pgfeedback/internal/render"
	"github.com/pgfeedback/pgfeedback/internal/sqlscan"
)

const timedRuns = 3

// reading is how a finding's worst execution fares at one moment.
type reading struct{ estimate, ms float64 }

// fix applies the verified fixes, as a DBA would, and shows what they changed.
func (d *demo) fix(ctx context.Context, report *advisor.Report) error {
	detailed, err := d.client.Report(ctx, advisor.Request{Values: true})
	if err != nil {
		return err
	}
	var statements []string
	var mended []advisor.Finding
	for _, f := range report.Findings {
		if at := slices.IndexFunc(detailed.Findings, func(other advisor.Finding) bool { return other.ID == f.ID }); at >= 0 && f.Fix.Verified {
			mended, statements = append(mended, detailed.Findings[at]), append(statements, f.Fix.SQL...)
		}
	}
	d.say("Applying the verified fixes, and timing each query before and after")
	before, err := d.measure(ctx, mended)
	if err != nil {
		return err
	}
	if err := execute(ctx, d.direct(), statements...); err != nil {
		return fmt.Errorf("apply the fixes: %w", err)
	}
	after, err := d.measure(ctx, mended)
	if err == nil && d.Keep {
		err = d.drive(ctx, "Running the queries again, which resolves the findings")
	}
	if err != nil {
		return err
	}
	_, err = fmt.Fprint(d.Out, "\n", comparison(mended, before, after, d.Width))
	return err
}

// measure takes the best of a few runs, past the proxy.
func (d *demo) measure(ctx context.Context, findings []advisor.Finding) ([]reading, error) {
	request := api.EstimateRequest{Database: database}
	for _, f := range findings {
		request.Statements = append(request.Statements, withValues(f))
	}
	estimates, err := d.client.Estimate(ctx, request)
	if err != nil {
		return nil, err
	}
	readings := make([]reading, len(findings))
	return readings, connected(ctx, d.direct(), func(conn *pgx.Conn) error {
		for i, sql := range request.Statements {
			if estimates[i].Error != "" {
				return fmt.Errorf("estimate %s: %s", sql, estimates[i].Error)
			}
			var times []float64
			for range timedRuns {
				start := time.Now()
				if err := conn.PgConn().Exec(ctx, sql).Close(); err != nil {
					return err
				}
				times = append(times, 1000*time.Since(start).Seconds())
			}
			readings[i] = reading{estimates[i].PlannerRows, slices.Min(times)}
		}
		return nil
	})
}

// withValues spells a finding's worst execution as a statement.
func withValues(f advisor.Finding) string {
	var sql strings.Builder
	scanner, copied := sqlscan.New(f.Query, sqlscan.Options{}), 0
	for token := scanner.Next(); token.Kind != sqlscan.EOF; token = scanner.Next() {
		if token.Kind == sqlscan.Param && token.ParamNumber() <= len(f.Values) {
			sql.WriteString(f.Query[copied:token.Start] + f.Values[token.ParamNumber()-1])
			copied = token.End()
		}
	}
	return sql.String() + f.Query[copied:]
}

func comparison(findings []advisor.Finding, before, after []reading, width int) string {
	const row = "  %10s  %18s  %22s  %s"
	lines := []string{"BEFORE AND AFTER THE VERIFIED FIXES", "", fmt.Sprintf(row, "real rows", "planner's estimate", "run time", "")}
	for i, f := range findings {
		gain := ""
		if speedUp := before[i].ms / after[i].ms; speedUp >= 2 {
			gain = phrase.Whole(speedUp) + "× faster"
		}
		lines = append(lines, render.Abridge(f.Query, width), fmt.Sprintf(row, phrase.Whole(f.ActualRows),
			phrase.Whole(before[i].estimate)+" → "+phrase.Whole(after[i].estimate), phrase.Millis(before[i].ms)+" → "+phrase.Millis(after[i].ms), gain))
	}
	var text strings.Builder
	for _, line := range lines {
		text.WriteString(strings.TrimRight(line, " ") + "\n")
	}
	return text.String()
}
