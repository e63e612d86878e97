---
# Nothing runs on those hosts here. One whose connection cannot be worked out counts as down.
- name: Learn how to look at the hosts that the run leaves out # noqa: ignore-errors
  imagefleet.linux.rollout_step:
    step: meet_outsider
    directory: "{{ __rollout_run.directory }}"
  delegate_to: "{{ __rollout_outsider }}"
  loop: "{{ __rollout_next.outsiders }}"
  loop_control:
    loop_var: __rollout_outsider
  ignore_errors: true

- name: Go on with the run's own hosts
  imagefleet.linux.rollout_step:
    step: arrive
    directory: "{{ __rollout_run.directory }}"
