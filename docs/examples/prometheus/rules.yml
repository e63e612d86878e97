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
      - alert: RolloutDoesNotRun
        expr: time() - imagefleet_rollout_start_timestamp_seconds > 2 * 86400
        labels:
          severity: warning
        annotations:
          summary: No rollout has got as far as its plan for two days. Drop this rule if you run none on a schedule.
      - alert: FleetIsHeldBack
        expr: imagefleet_rollout_held_back
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.host }} holds back {{ $labels.version }}, as it cannot get {{ $labels.file }}."
      - alert: RepositoryExpiresSoon
        expr: count by (fleet, kind, url) (imagefleet_host_expiry_timestamp_seconds)
        labels:
          severity: warning
        annotations:
          summary: "The {{ $labels.kind }} of {{ $labels.url }} ends within a week."
      - alert: SupportEndsSoon
        expr: imagefleet_host_support_end_timestamp_seconds - time() < 30 * 86400
        labels:
          severity: warning
        annotations:
          summary: "The version on {{ $labels.host }} has less than 30 days of support left."
