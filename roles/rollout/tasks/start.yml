---
- name: Give each host a process of its own
  imagefleet.linux.rollout_step:
    step: start
    directory: "{{ __rollout_run.directory }}"
