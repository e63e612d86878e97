---
# Written by `make docs` from plugins/plugin_utils/_role_table. Change the table, not this file.
rollout_mode: rollout
rollout_apply: false
rollout_version: null
rollout_channel: null
rollout_min_age: 0
rollout_plan_file: null
rollout_approved_plan: null
rollout_may_be_off: false
rollout_fail_on_deferred: true
rollout_skip_unmanaged: false
rollout_via: []
rollout_with_components: []
rollout_component: null
rollout_root: '{{ sysupdate_root | default(''/'', true) }}'
rollout_transfer_options: '{{ sysupdate_download | default({}, true) }}'
rollout_retry_bad: false
rollout_tolerate:
  - no_guard
rollout_next_release: {}
rollout_parallel_downloads: 10
rollout_stage_timeout: 14400
rollout_progress_interval: 15
rollout_waves:
  - 1
  - 10%
  - 25%
rollout_priority: 0
rollout_stop_after_wave: null
rollout_max_down: null
rollout_max_failures: 0
rollout_failure_domain: null
rollout_max_down_per_domain: 1
rollout_look_beyond_limit: true
rollout_windows: []
rollout_timezone: UTC
rollout_soak: 0
rollout_pause: 0
rollout_revert_on_halt: false
rollout_drain_tasks: null
rollout_undrain_tasks: null
rollout_gate_tasks: null
rollout_notify_tasks: null
rollout_kubernetes: null
rollout_alerts: null
rollout_metrics_file: null
rollout_webhook: null
rollout_health_checks: []
rollout_health_retries: 5
rollout_health_delay: 5
rollout_log_command: null
rollout_reboot: '{{ not rollout_component }}'
rollout_reboot_command: systemctl reboot
rollout_reboot_tasks: null
rollout_reboot_timeout: 600
rollout_boot_tasks: null
rollout_guard: auto
rollout_guard_deadline: 600
rollout_refresh:
  - sysext
rollout_restart_units: []
rollout_report_dir: rollout-reports
