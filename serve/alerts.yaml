# Example rules for a Prometheus that scrapes pvray's /metrics as the job `pvray`. docs/operations.md says what each
# problem asks of you. Test changes with: promtool test rules serve/alerts.test.yaml
groups:
  - name: pvray
    rules:
      - alert: PvrayDown
        expr: up{job="pvray"} == 0 or absent(up{job="pvray"})
        for: 5m
        labels: {severity: page}
        annotations:
          summary: pvray does not answer.

      - alert: PvrayForecastOverdue
        expr: pvray_plant_problem{kind="forecast"} == 1
        for: 5m
        labels: {severity: page}
        annotations:
          summary: "The forecast of {{ $labels.plant }} has not been issued."

      - alert: PvrayStoreOrOutboxDown
        expr: pvray_run_problem{kind=~"store|outbox"} == 1
        for: 5m
        labels: {severity: page}
        annotations:
          summary: "The {{ $labels.kind }} of {{ $labels.run }} cannot be written."

      # Long enough for a file that was caught half written to be read again.
      - alert: PvrayForecastDegraded
        expr: pvray_plant_problem{kind=~"measurements|readings|files|database|weather|member"} == 1
        for: 2h
        labels: {severity: ticket}
        annotations:
          summary: "The forecasts of {{ $labels.plant }} are worse than they could be: see `{{ $labels.kind }}` in /v1/status."

      - alert: PvrayWorseThanItsBacktest
        expr: pvray_plant_problem{kind=~"drift|latency"} == 1
        for: 1d
        labels: {severity: ticket}
        annotations:
          summary: "{{ $labels.plant }} does worse than its backtest: see `{{ $labels.kind }}` in /v1/status."

      - alert: PvrayModelNotUpdated
        expr: pvray_run_problem{kind=~"retraining|release"} == 1
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: "The {{ $labels.kind }} of {{ $labels.run }} failed. The earlier bundle serves on."

      - alert: PvrayClockWrong
        expr: pvray_run_problem{kind="clock"} == 1
        for: 15m
        labels: {severity: page}
        annotations:
          summary: "The clock of the server of {{ $labels.run }} is wrong, or has been."
