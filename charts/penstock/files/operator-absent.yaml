groups:
  - name: penstock-operator-absent
    rules:
      - alert: PenstockOperatorAbsent
        expr: |
          count by (namespace) (penstock_snapshot_revision)
            unless on () penstock_operator_leading == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Proxies run in {{ $labels.namespace }} and no operator does, so changes and revoked keys have no effect.
