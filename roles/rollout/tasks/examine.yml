---
- name: Find out what the survey could not
  ansible.builtin.import_tasks: rounds.yml

- name: Plan the waves
  imagefleet.linux.rollout_step:
    step: plan
    directory: "{{ __rollout_run.directory }}"
  run_once: true # noqa: run-once[task]
  register: __rollout_next

- name: Carry out the plan
  ansible.builtin.include_tasks: "{{ __rollout_next.sequel | default('') }}"
  when: __rollout_next.sequel is not none
