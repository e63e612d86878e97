---
- name: Heed the alerts
  imagefleet.linux.rollout_service:
    step: heed_alerts
    directory: "{{ __rollout_run.directory }}"
    event: "{{ rollout_context.event }}"
  timeout: 0
