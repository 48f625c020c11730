groups:
  - name: penstock
    rules:
      - alert: PenstockRequestsFailing
        expr: |
          sum by (namespace) (rate(penstock_requests_total{status=~"5.."}[5m]))
            / sum by (namespace) (rate(penstock_requests_total[5m])) > 0.05
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: More than 5% of the requests in {{ $labels.namespace }} get a 5xx.
      - alert: PenstockProviderFailing
        expr: sum by (namespace, provider) (rate(penstock_failed_attempts_total{status=~"429|5.."}[5m])) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Attempts at Provider {{ $labels.provider }} keep failing.
      - alert: PenstockBudgetNearlySpent
        expr: |
          max by (namespace, scope, name, limit) (penstock_budget{part="used"})
            / max by (namespace, scope, name, limit) (penstock_budget{part="limit"}) > 0.9
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.scope }} {{ $labels.name }} has used 90% of its {{ $labels.limit }}.
      - alert: PenstockRedisDown
        expr: penstock_redis_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Proxy {{ $labels.pod }} cannot use Redis, so its limits are not shared.
      - alert: PenstockBackgroundJobFailed
        expr: penstock_background_job_failed == 1
        labels: {severity: warning}
        annotations:
          summary: The job {{ $labels.name }} of proxy {{ $labels.pod }} has failed. Read its log, and restart the pod.
      - alert: PenstockLogBehind
        expr: penstock_log_spool_bytes > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Proxy {{ $labels.pod }} is spooling its request log to disk.
      - alert: PenstockLogLosingRecords
        expr: increase(penstock_log_dropped_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: Proxy {{ $labels.pod }} has lost records, for the reason {{ $labels.reason }}.
      - alert: PenstockOperatorFailing
        expr: rate(penstock_operator_reconciles_total{result="error"}[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The operator cannot publish a Gateway; its status says why.
