---
- name: Uncordon the node
  imagefleet.linux.rollout_service:
    step: uncordon
    directory: "{{ __rollout_run.directory }}"
  timeout: 0
