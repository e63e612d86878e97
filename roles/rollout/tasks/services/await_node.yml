---
- name: Wait for the node
  imagefleet.linux.rollout_service:
    step: await_node
    directory: "{{ __rollout_run.directory }}"
  timeout: 0
