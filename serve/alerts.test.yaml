rule_files: [alerts.yaml]
evaluation_interval: 5m
tests:
  - name: a server that stops answering
    interval: 5m
    input_series:
      - {series: 'up{job="pvray"}', values: 1 1 0 0 0}
    alert_rule_test:
      - {alertname: PvrayDown, eval_time: 10m, exp_alerts: []}
      - alertname: PvrayDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: pvray, severity: page}
            exp_annotations: {summary: pvray does not answer.}

  - name: a half-written file passes, and a dead logger does not
    interval: 5m
    input_series:
      - {series: 'pvray_plant_problem{run="day", plant="roof", kind="files"}', values: 1x3 0x40}
      - {series: 'pvray_plant_problem{run="day", plant="barn", kind="measurements"}', values: 1x44}
    alert_rule_test:
      - {alertname: PvrayForecastDegraded, eval_time: 15m, exp_alerts: []}
      - alertname: PvrayForecastDegraded
        eval_time: 3h
        exp_alerts:
          - exp_labels: {run: day, plant: barn, kind: measurements, severity: ticket}
            exp_annotations:
              summary: "The forecasts of barn are worse than they could be: see `measurements` in /v1/status."

  - name: each other problem has its alert
    interval: 5m
    input_series:
      - {series: 'pvray_plant_problem{run="day", plant="roof", kind="forecast"}', values: 1x300}
      - {series: 'pvray_plant_problem{run="day", plant="roof", kind="drift"}', values: 1x300}
      - {series: 'pvray_run_problem{run="day", kind="outbox"}', values: 1x300}
      - {series: 'pvray_run_problem{run="day", kind="store"}', values: 0x300}
      - {series: 'pvray_run_problem{run="day", kind="retraining"}', values: 1x300}
    alert_rule_test:
      - alertname: PvrayForecastOverdue
        eval_time: 10m
        exp_alerts:
          - exp_labels: {run: day, plant: roof, kind: forecast, severity: page}
            exp_annotations: {summary: The forecast of roof has not been issued.}
      - alertname: PvrayStoreOrOutboxDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {run: day, kind: outbox, severity: page}
            exp_annotations: {summary: The outbox of day cannot be written.}
      - alertname: PvrayModelNotUpdated
        eval_time: 20m
        exp_alerts:
          - exp_labels: {run: day, kind: retraining, severity: ticket}
            exp_annotations: {summary: The retraining of day failed. The earlier bundle serves on.}
      - {alertname: PvrayWorseThanItsBacktest, eval_time: 12h, exp_alerts: []}
      - alertname: PvrayWorseThanItsBacktest
        eval_time: 24h30m
        exp_alerts:
          - exp_labels: {run: day, plant: roof, kind: drift, severity: ticket}
            exp_annotations: {summary: "roof does worse than its backtest: see `drift` in /v1/status."}
