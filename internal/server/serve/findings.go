package serve

import (
	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
)

func findingSamples(out samples, status *api.Status) {
	for state, count := range map[advisor.State]int{
		advisor.StateOpen: status.Findings.Open, advisor.StateReturned: status.Findings.Returned,
		advisor.StateResolved: status.Findings.Resolved, advisor.StateMuted: status.Findings.Muted,
	} {
		out.gauge("findings", "Normalized queries that the planner misestimates, or did.", float64(count), "state", string(state))
	}
	const regressionsHelp, alertsHelp = "Queries whose plan has changed for the worse.", "Alerts that were meant for the webhook."
	out.gauge("regressions", regressionsHelp, float64(status.Regressions.Open), "state", string(advisor.RegressionOpen))
	out.gauge("regressions", regressionsHelp, float64(status.Regressions.Steered), "state", string(advisor.RegressionSteered))
	out.counter("alerts", alertsHelp, float64(status.Alerts.Delivered), "outcome", "delivered")
	out.counter("alerts", alertsHelp, float64(status.Alerts.Lost), "outcome", "lost")
	if status.Accuracy.Executions == 0 {
		return
	}
	for estimator, q := range map[string]advisor.Quantiles{"planner": status.Accuracy.Planner, "learned": status.Accuracy.Learned} {
		out.gauge("q_error_p50", "Median q-error of the scored executions.", q.P50, "estimator", estimator)
		out.gauge("q_error_p95", "95th percentile q-error of the scored executions.", q.P95, "estimator", estimator)
	}
}
