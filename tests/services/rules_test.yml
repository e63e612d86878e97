---
rule_files: [../../docs/examples/prometheus/rules.yml]
evaluation_interval: 1h
tests:
  - interval: 1h
    input_series:
      - {series: 'imagefleet_rollout_halted{fleet="a"}', values: 0 1 0}
      - {series: 'imagefleet_rollout_hosts{outcome="failed",fleet="a"}', values: 0 2 0}
      - {series: 'imagefleet_rollout_hosts{outcome="updated"}', values: 5 5 5}
      - {series: imagefleet_rollout_running, values: 1+0x8 0}
      - {series: imagefleet_rollout_start_timestamp_seconds, values: 0+0x50}
      - {series: 'imagefleet_rollout_held_back{version="2",host="web1",file="devel_2.raw"}', values: _ 1}
      - {series: 'imagefleet_host_expiry_timestamp_seconds{host="web1",kind="key",url="U"}', values: _ 9000}
      - {series: 'imagefleet_host_expiry_timestamp_seconds{host="web2",kind="key",url="U"}', values: _ 9000}
      - {series: imagefleet_rollout_duration_seconds, values: 3600+0x9}
      - {series: 'imagefleet_host_support_end_timestamp_seconds{host="web1"}', values: 2595600+0x9}
    alert_rule_test:
      - {alertname: RolloutHalted, eval_time: 0h}
      - alertname: RolloutHalted
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: warning, fleet: a}
            exp_annotations: {summary: The last rollout of a has halted. Its report says why.}
      - {alertname: RolloutLeftHostsBehind, eval_time: 0h}
      - alertname: RolloutLeftHostsBehind
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: warning, outcome: failed, fleet: a}
            exp_annotations: {summary: The last rollout of a has 2 failed hosts.}
      - {alertname: RolloutDoesNotEnd, eval_time: 7h}
      - alertname: RolloutDoesNotEnd
        eval_time: 8h
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: A rollout has finished no wave for six hours. It may have been killed.}
      - {alertname: RolloutDoesNotEnd, eval_time: 9h}
      - {alertname: RolloutDoesNotRun, eval_time: 48h}
      - alertname: RolloutDoesNotRun
        eval_time: 49h
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: No rollout has got as far as its plan for two days. Drop this rule if you run none on a schedule.
      - {alertname: FleetIsHeldBack, eval_time: 0h}
      - alertname: FleetIsHeldBack
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: warning, version: "2", host: web1, file: devel_2.raw}
            exp_annotations: {summary: "web1 holds back 2, as it cannot get devel_2.raw."}
      - {alertname: RepositoryExpiresSoon, eval_time: 0h}
      - alertname: RepositoryExpiresSoon
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: warning, kind: key, url: U}
            exp_annotations: {summary: The key of U ends within a week.}
      - {alertname: SupportEndsSoon, eval_time: 1h}
      - alertname: SupportEndsSoon
        eval_time: 2h
        exp_alerts:
          - exp_labels: {severity: warning, host: web1}
            exp_annotations: {summary: The version on web1 has less than 30 days of support left.}
