---
- name: Download the new version
  imagefleet.linux.rollout_step:
    step: stage
    directory: "{{ __rollout_run.directory }}"
  timeout: 0
  throttle: "{{ __rollout_next.parallel_downloads }}"
  when: __rollout_next.stage

- name: Open the first wave
  imagefleet.linux.rollout_step:
    step: waves
    directory: "{{ __rollout_run.directory }}"
  timeout: 0
  run_once: true # noqa: run-once[task]
  register: __rollout_next

- name: Run the waves
  ansible.builtin.import_tasks: rounds.yml
