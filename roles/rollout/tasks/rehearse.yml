---
- name: Rehearse the version that the host is given
  imagefleet.linux.rollout_step:
    step: rehearse
    directory: "{{ __rollout_run.directory }}"
  timeout: 0
