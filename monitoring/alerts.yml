# Prometheus alerting rules for moe_placement, in a script or inside an engine.
# docs/operating.md says what to do about each.
groups:
  - name: moe_placement
    rules:
      - alert: MoePlacementFinished
        expr: moe_placement_status{state="finished"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.model }} on {{ $labels.instance }} will never serve again. Restart all ranks."

      - alert: MoePlacementGone
        expr: >-
          count by (job, instance) (max_over_time(moe_placement_status[15m]))
          unless count by (job, instance) (moe_placement_status)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has stopped reporting. Its process is down, or came back without moe_placement."

      - alert: MoePlacementDegraded
        expr: moe_placement_status{state="degraded"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.model }} on {{ $labels.instance }} has a slow rank, a long wait or repeated errors."

      - alert: MoePlacementSlowRank
        expr: moe_placement_rank_speed < 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Rank {{ $labels.rank }} of {{ $labels.model }} computes at {{ $value | humanizePercentage }} of the usual speed."

      - alert: MoePlacementErrors
        expr: increase(moe_placement_errors_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A pass, a plan, a move or a write of {{ $labels.model }} failed on {{ $labels.instance }}. See its log."

      - alert: MoePlacementCopyingTooMuch
        expr: >-
          rate(moe_placement_measured_copy_seconds_total[15m])
          > 0.1 * sum without (layer) (rate(moe_placement_measured_seconds_total[15m]))
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.model }} spends over a tenth of its experts' time on copies."
