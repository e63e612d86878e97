---
- name: Narrow the rounds to the hosts that come next
  imagefleet.linux.rollout_step:
    step: wait
    directory: "{{ __rollout_run.directory }}"
    entering: true
  timeout: 0
  run_once: true # noqa: run-once[task]
  register: __rollout_next

- name: Run their rounds
  ansible.builtin.include_tasks: rounds.yml
  when: __rollout_next.goes_on
