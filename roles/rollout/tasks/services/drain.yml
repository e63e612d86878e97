---
- name: Drain the node
  imagefleet.linux.rollout_service:
    step: drain
    directory: "{{ __rollout_run.directory }}"
  timeout: 0
