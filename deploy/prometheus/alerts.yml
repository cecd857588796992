groups:
  - name: scheduler
    rules:
      - alert: SchedulerMissesBudget
        expr: >
          sum by (instance) (rate(scheduler_budget_misses_total[1m]))
          / sum by (instance) (rate(scheduler_ttis_total[1m])) > 0.01
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} misses the budget in more than 1% of TTIs"

      - alert: SchedulerGapIsLarge
        expr: >
          sum by (instance) (rate(scheduler_gap_ratio_sum[1m]))
          / sum by (instance) (rate(scheduler_gap_ratio_count[1m])) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has a mean proven gap above 1%"

      # A dead replica either fails its scrapes, or drops out of DNS and has no series at all.
      - alert: SchedulerReplicaLost
        expr: >
          max_over_time(up{job="scheduler"}[15m]) unless up{job="scheduler"} == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
