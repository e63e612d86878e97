---
groups:
  - name: imagefleet
    rules:
      - alert: RolloutHalted
        expr: imagefleet_rollout_halted == 1
        labels:
          severity: warning
        annotations:
          summary: "The last rollout of {{ $labels.fleet }} has halted. Its report says why."
      - alert: RolloutLeftHostsBehind
        expr: imagefleet_rollout_hosts{outcome=~"failed|unreachable"} > 0
        labels:
          severity: warning
        annotations:
          summary: "The last rollout of {{ $labels.fleet }} has {{ $value }} {{ $labels.outcome }} hosts."
      - alert: RolloutDoesNotEnd
        expr: >-
          imagefleet_rollout_running == 1
          and time() - imagefleet_rollout_start_timestamp_seconds - imagefleet_rollout_duration_seconds > 6 * 3600
        labels:
          severity: warning
        annotations:
          summary: A rollout has finished no wave for six hours. It may have been killed.
      - alert: SupportEndsSoon
        expr: imagefleet_host_support_end_timestamp_seconds - time() < 30 * 86400
        labels:
          severity: warning
        annotations:
          summary: "The version on {{ $labels.host }} has less than 30 days of support left."
