---
- name: Tell how the run is going
  imagefleet.linux.rollout_service:
    step: announce
    directory: "{{ __rollout_run.directory }}"
    event: "{{ rollout_context.event }}"
  timeout: 0
