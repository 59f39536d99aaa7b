# Example Prometheus rules, for a scrape job named pgfeedback.
groups:
  - name: pgfeedback-clients
    rules:
      - alert: PgfeedbackDown
        expr: up{job="pgfeedback"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: pgfeedback does not answer, so its clients may not reach PostgreSQL.
      - alert: PgfeedbackUpstreamUnreachable
        expr: increase(pgfeedback_upstream_errors_total[2m]) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Clients are turned away because PostgreSQL cannot be reached.
      - alert: PgfeedbackNearConnectionLimit
        expr: pgfeedback_connections / pgfeedback_connections_limit > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 80% of limits.connections are in use.
      - alert: PgfeedbackClientsWithoutPassword
        expr: increase(pgfeedback_connections_unchallenged_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: PostgreSQL trusts the proxy's address and admits remote clients without a password.

  - name: pgfeedback-learning
    rules:
      - alert: PgfeedbackDegraded
        expr: pgfeedback_problems > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Not all is being learned; /healthz says why.
      - alert: PgfeedbackLearnerRestarting
        expr: increase(pgfeedback_learner_restarts_total[30m]) > 2
        labels: {severity: warning}
        annotations:
          summary: The learner keeps dying; the log has the cause.
      - alert: PgfeedbackDroppingExecutions
        expr: sum by (instance) (rate(pgfeedback_relay_skipped_total{reason=~"queue_full|undelivered"}[10m])) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Executions are dropped before they reach the learner.
      - alert: PgfeedbackLearnerLagging
        expr: pgfeedback_fleet_lag_seconds > 300
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The learner is over five minutes behind its relays.

  - name: pgfeedback-regressions
    rules:
      - alert: PgfeedbackPlanRegression
        expr: pgfeedback_regressions{state="open"} > 0
        labels: {severity: critical}
        annotations:
          summary: A query has a new plan and is clearly slower; pgfeedback report has the cause and the way back.
      - alert: PgfeedbackRegressionStillSteered
        expr: pgfeedback_regressions{state="steered"} > 0
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: A query has been fast for a day only because the proxy steers it.
      - alert: PgfeedbackAlertsLost
        expr: increase(pgfeedback_alerts_total{outcome="lost"}[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The webhook did not take an alert; the log has the reason.

  - name: pgfeedback-findings
    rules:
      - alert: PgfeedbackNewFindings
        expr: delta(pgfeedback_findings{state="open"}[1h]) > 0
        labels: {severity: info}
        annotations:
          summary: The planner misestimates more queries than an hour ago.
      - alert: PgfeedbackFindingReturned
        expr: pgfeedback_findings{state="returned"} > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: A query that was fixed is misestimated again.
